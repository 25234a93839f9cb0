"""Compiling, before a stream's first result, the kernels that only its later frames would need.

Copies of the first frame are shifted and given holes and camera flaws, and then reconstructed in a `Video` of
their own. The results are discarded, so only the kernel cache changes. That happens once for each machine,
kind of camera and choice of options. Later processes only load what a fast stream needs for a pan.
"""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tofrecon._compute import Blank, frozen, is_large
from tofrecon._compute.code_cache import once
from tofrecon.errors import InputError
from tofrecon.model import Capture, ForwardModel, Glare, Trapezoid
from tofrecon.model.effects import Scattering
from tofrecon.reconstruction._pipeline import Reused
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._video import Task, Video

_LOADED: set[object] = set()


def precompile(frame: Capture, settings: Settings, device: str) -> None:
    """Fill the kernel cache for frames like this one. Small frames are skipped, since NumPy runs those."""
    if settings.method != "auto" or not is_large(Blank(frame.shape)):
        return
    image = frame.depth_image
    kind = (frame.samples.shape, frame.samples.dtype) if image is None else image.amplitude is None
    options = settings.fast, settings.temporal, settings.upsample, settings.motion
    recipe = kind, frame.shape, options, device
    with once(recipe) as is_due, warnings.catch_warnings(action="ignore"):
        if is_due:
            # A later view may show multipath where the first has none, or the other way round.
            for multipath in "on", "off":
                _play(_later_frames(frame), replace(settings, multipath=multipath), device)
        elif settings.fast and recipe not in _LOADED:
            # Even loading the kernels for a moving view takes as long as three fast frames.
            _play([frame, _panned(frame, 8, 1, False)], settings, device)
    _LOADED.add(recipe)


def _play(frames: Iterable[Capture], settings: Settings, device: str) -> None:
    """Reconstruct a short made-up recording, and discard the results."""
    video = Video(settings, device)
    for later in frames:
        # A fault of the frame itself is reported when the stream reconstructs it.
        with contextlib.suppress(InputError):
            task = video.task(later)
            for reused in task.reused, *_with_flaws(task):
                replace(task, reused=reused).result(settings, device)


def _later_frames(frame: Capture) -> Iterator[Capture]:
    """Make up frames in which the camera rests and pans, and then the same with a hole and a dark corner."""
    for has_holes in False, True:
        for step, speed in enumerate((0, 0, 1, 1)):
            yield _panned(frame, 8 * speed * step, speed, has_holes)


def _panned(frame: Capture, shift: int, speed: int, has_holes: bool) -> Capture:
    """Shift a frame sideways by `shift` pixels, and by `speed` more pixels with each exposure."""
    corner = np.s_[..., : frame.shape[0] // 4 * has_holes, : frame.shape[1] // 4]
    if (image := frame.depth_image) is not None:
        depth = np.roll(image.depth_m, shift, -1)
        depth[corner] = np.nan
        amplitude = None if image.amplitude is None else np.roll(image.amplitude, shift, -1)
        return frame.with_depth(replace(image, depth_m=depth, amplitude=amplitude))
    exposures = frame.samples.reshape(-1, *frame.shape)
    samples = np.array([np.roll(each, shift + speed * at, -1) for at, each in enumerate(exposures)])
    samples[corner] = samples[corner][:1]
    if has_holes:
        samples = samples.astype(np.float32)
        samples[0, -1, -1] = np.nan
    return replace(frame, samples=samples.reshape(frame.samples.shape))


def _with_flaws(task: Task) -> Iterator[Reused]:
    """Give what the task would reuse if the recording had shown a fixed pattern, and then other flaws too."""
    frame = task.capture
    reused = replace(task.reused, pattern_m=frozen(np.zeros(frame.shape)))
    yield reused
    if correction := reused.correction:
        sensor = correction.camera.sensor
        count = len(sensor.frequencies_hz)
        sensor = replace(sensor, waveforms=(Trapezoid(0.4),) * count, phase_offset_rad=np.full(count, 0.01))
        camera = ForwardModel(sensor, frame.shape).with_effects(
            Scattering.of(Glare.typical(0.01, frame.shape))
        )
        yield replace(reused, correction=replace(correction, camera=camera))
