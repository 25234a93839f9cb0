"""Taking the fitted indirect light out of a frame, or saying how much of it is left in."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model import Camera, Cosine, Status
from tofrecon.model._phasors import squared, turns
from tofrecon.model.sensor import fundamentals, offset_images
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.effects.cells import plain_phasors
from tofrecon.reconstruction.effects.correction import corrected
from tofrecon.reconstruction.effects.fitting.indirect import Indirect
from tofrecon.reconstruction.effects.fitting.joint import JointFit

# Across the image's longer side.
_ASSUMED_VIEW_DEGREES = 65.0
# With more doubt than this, a depth is that of a reflection as likely as that of the surface.
_LOST_M = 0.5


def assumed_lens(shape: tuple[int, int]) -> Camera:
    """A usual lens, for a capture that states none. The fit makes up for much of its error."""
    focal = max(shape) / 2 / math.tan(math.radians(_ASSUMED_VIEW_DEGREES / 2))
    return Camera.pinhole(focal, focal, (shape[1] - 1) / 2, (shape[0] - 1) / 2)


@dataclass(frozen=True, eq=False)
class Multipath:
    """A frame's indirect light, at its pixels.

    Attributes:
        change: (F, H, W), the direct light's phasors over the measured ones, less 1; None to leave it in.
        variance_factor: what that change does to the noise.
    """

    effect: Finding
    change: np.ndarray | None = None
    variance_factor: np.ndarray | float = 1.0

    def removed_from(self, job: Job) -> Job:
        signal, sensor = job.signal, job.signal.sensor
        if self.change is None:
            return job.with_finding(self.effect)
        if all(isinstance(g, Cosine) for g in sensor.waveforms):
            change = self.change * (np.nan_to_num(signal.phasors) if signal.flags.any() else signal.phasors)
        else:
            change = self.change * plain_phasors(signal)
            change *= fundamentals(sensor).astype(np.complex64)[:, None, None]
            if sensor.phase_offset_rad.any():
                change *= turns(offset_images(sensor))
        return replace(job, signal=corrected(signal, change, self.variance_factor)).with_finding(self.effect)


def to_remove(fit: JointFit, indirect: Indirect, has_lens: bool) -> Multipath:
    cells, inverse = fit.cells, 1 / indirect.excess
    if cells.one_amplitude:
        inverse /= np.abs(inverse)
    fields = cells.to_pixels(np.concatenate([inverse - 1, indirect.error_m[None]]))
    change, doubt = fields[:-1], np.ascontiguousarray(fields[-1].real)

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
    effect = Finding(parameters, doubt, lost * np.uint8(Status.POOR_FIT))
    return Multipath(effect, change, squared(1 + change).mean(axis=0))


def to_leave(fit: JointFit, indirect: Indirect, advise: bool) -> Multipath:
    """The bias then counts among the doubts."""
    mean = _millimetres(fit, indirect)[0]
    notes = [
        f"one frequency cannot show multipath; indoors it would add about {mean:.0f} mm: see --multipath on"
    ]
    doubt = fit.cells.to_pixels(np.abs(indirect.bias_m) + indirect.error_m)
    return Multipath(Finding({"multipath_left_mm": mean, "notes": notes if advise else []}, doubt))


def _millimetres(fit: JointFit, indirect: Indirect) -> tuple[float, float]:
    """The bias's mean size, and that which a hundredth of the cells exceed."""
    sizes = 1e3 * np.abs(indirect.bias_m.ravel()[fit.usable])
    return float(sizes.mean()), float(np.quantile(sizes, 0.99))
