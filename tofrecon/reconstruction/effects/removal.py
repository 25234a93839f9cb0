"""The order in which effects are found and taken out of a frame."""

from dataclasses import dataclass, replace

from tofrecon.model import Capture, Downsampling
from tofrecon.reconstruction._job import Effect, Job
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.blur import estimate_blur


@dataclass(frozen=True)
class CameraEffects:
    """What a frame shows of its camera, beyond what the capture states.

    Attributes:
        blur_px: the lens's Gaussian blur, in sensor pixels.
    """

    blur_px: float = 0.0


def learn_camera(job: Job, frame: Capture, settings: Settings) -> CameraEffects:
    if settings.method != "auto" or settings.self_calibrate == "off" or frame.blur_px:
        return CameraEffects()
    return CameraEffects(estimate_blur(job))


def remove_effects(job: Job, frame: Capture, settings: Settings, camera: CameraEffects | None) -> Job:
    """The job as an ideal camera would have given it. Only the method "auto" asks for any change."""
    camera = camera or learn_camera(job, frame, settings)
    if camera.blur_px:
        imaging = Downsampling(job.factor, camera.blur_px * job.factor)
        job = replace(job, imaging=imaging).with_effect(Effect({"blur_px": camera.blur_px}))
    return job
