"""Taking the fitted indirect light out of a frame, or saying how much of it is left in."""

import math
from dataclasses import replace

import numpy as np

from tofrecon.model import Camera, Status
from tofrecon.model._phasors import power, turns
from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction._job import Effect, Job
from tofrecon.reconstruction.effects.cells import plain_phasors
from tofrecon.reconstruction.effects.correction import corrected
from tofrecon.reconstruction.effects.fitting.indirect import Indirect
from tofrecon.reconstruction.effects.fitting.joint import JointFit
from tofrecon.reconstruction.signal.frequencies import offset_images

# Across the image's longer side.
_ASSUMED_VIEW_DEGREES = 65.0
# With more doubt than this, a depth is that of a reflection as likely as that of the surface.
_LOST_M = 0.5


def assumed_lens(shape: tuple[int, int]) -> Camera:
    """A usual lens, for a capture that states none. The fit makes up for much of its error."""
    focal = max(shape) / 2 / math.tan(math.radians(_ASSUMED_VIEW_DEGREES / 2))
    return Camera.pinhole(focal, focal, (shape[1] - 1) / 2, (shape[0] - 1) / 2)


def without_multipath(job: Job, fit: JointFit, indirect: Indirect, has_lens: bool) -> Job:
    signal, cells, sensor = job.signal, fit.cells, job.signal.sensor
    inverse = 1 / indirect.excess
    if cells.one_amplitude:
        inverse /= np.abs(inverse)
    fields = cells.to_pixels(np.concatenate([inverse - 1, indirect.doubt_m[None]]))
    change, doubt = fields[:-1], fields[-1].real
    variance_factor = power(1 + change).mean(axis=0)
    change *= plain_phasors(signal) * fundamentals(sensor).astype(np.complex64)[:, None, None]
    if sensor.phase_offset_rad.any():
        change *= turns(offset_images(sensor))

    mean, most = _millimetres(fit, indirect)
    notes = [f"removed multipath of {mean:.0f} mm on average, and up to {most:.0f} mm"]
    if not has_lens:
        notes.append(
            f"that assumes a view of {_ASSUMED_VIEW_DEGREES:g}°; the lens's intrinsics would do better"
        )
    parameters = {
        "multipath_removed_mm": mean,
        "multipath_removed_most_mm": most,
        "source_white_amplitude": indirect.source.white_amplitude,
        "source_falloff": list(indirect.source.falloff),
        "notes": notes,
    }
    lost = doubt > _LOST_M
    effect = Effect(parameters, doubt, lost * np.uint8(Status.POOR_FIT), lost)
    return replace(job, signal=corrected(signal, change, variance_factor)).with_effect(effect)


def with_multipath(job: Job, fit: JointFit, indirect: Indirect, advise: bool) -> Job:
    """The job as it is, with the bias among its doubts."""
    mean = _millimetres(fit, indirect)[0]
    notes = [
        f"one frequency cannot show multipath; indoors it would add about {mean:.0f} mm: see --multipath on"
    ]
    doubt = fit.cells.to_pixels(np.hypot(indirect.bias_m, indirect.doubt_m))
    return job.with_effect(Effect({"multipath_left_mm": mean, "notes": notes if advise else []}, doubt))


def _millimetres(fit: JointFit, indirect: Indirect) -> tuple[float, float]:
    """The bias's mean size, and that which a hundredth of the cells exceed."""
    sizes = 1e3 * np.abs(indirect.bias_m.ravel()[fit.usable])
    return float(sizes.mean()), float(np.quantile(sizes, 0.99))
