"""Taking the fitted indirect light out of a frame, or saying how much of it is left in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon.model import Status
from tofrecon.model._filters import wide_mean
from tofrecon.model._phasors import squared
from tofrecon.model.camera import ASSUMED_VIEW_DEGREES
from tofrecon.model.effects import Grid, Harmonics, Multipath
from tofrecon.model.sensor import fundamentals, straightened
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.effects.cell_model import LEAST_LIGHT, MULTIPATH
from tofrecon.reconstruction.effects.correction import corrected
from tofrecon.reconstruction.effects.fit import Fit
from tofrecon.reconstruction.effects.indirect import Indirect

# With more doubt than this, a depth is that of a reflection as likely as that of the surface.
_LOST_M = 0.5
# For the choice of wraps, a pixel's phasors are off by this share of the light around it, and by this
# multiple of what its depth's error implies.
_SURROUNDING_SHARE, _WRAP_CAUTION = 0.1, 1.6


@dataclass(frozen=True, eq=False)
class Interference:
    """A frame's indirect light, at its pixels.

    Attributes:
        strength: over that in a usual room, and at most 1.
        change: (F, H, W), the direct light's phasors over the measured ones, less 1; None to leave it in.
    """

    finding: Finding
    strength: float
    change: np.ndarray | None = None
    coherence: float = 0.0

    @cached_property
    def _removal(self) -> tuple[Multipath, np.ndarray]:
        """The effect, and the factor on the noise's variance. A keyframe's serve many frames."""
        assert self.change is not None
        return Multipath.of_change(self.change), squared(1 + self.change).mean(axis=0)

    def removed_from(self, job: Job) -> Job:
        signal, sensor = job.signal, job.signal.sensor
        turn = _WRAP_CAUTION**2 * float(np.mean(sensor.wavenumbers**2)) * self.finding.error_m**2  # type: ignore[operator]
        doubt = (
            self.strength * _SURROUNDING_SHARE * wide_mean(signal.amplitude)
        ) ** 2 + turn * signal.amplitude**2
        if self.change is not None:
            waveform, grid = Harmonics(np.zeros(0), self.coherence), Grid(sensor, signal.shape)
            total = straightened(sensor, np.nan_to_num(signal.phasors))
            direct = total * (1 + self.change)
            coherent, first = (
                waveform.coherent(total, direct),
                fundamentals(sensor).astype(np.complex64)[:, None, None],
            )
            change = waveform(direct, grid) - waveform(coherent, grid) - first * (total - coherent)
            effect, variance_factor = self._removal
            signal = corrected(signal, change, variance_factor)
            job = replace(job, removed=(effect, *job.removed))
        signal = replace(signal, correction_variance=signal.correction_variance + doubt)
        return replace(job, signal=signal).with_finding(self.finding)


def to_remove(fit: Fit, indirect: Indirect) -> Interference:
    inverse = indirect.excess.conj() / np.maximum(squared(indirect.excess), LEAST_LIGHT**2)
    if fit.cells.one_amplitude:
        inverse = np.exp(1j * np.angle(inverse))
    fields = fit.cells.to_pixels(np.concatenate([inverse - 1, indirect.error_m[None]]))
    error, (mean, most) = np.ascontiguousarray(fields[-1].real), _millimetres(fit, indirect)
    notes = [f"removed multipath of {mean:.0f} mm on average, and up to {most:.0f} mm"]
    if fit.unknowns.lens is None:
        notes.append(
            f"that assumes a view of {ASSUMED_VIEW_DEGREES:g}°; the lens's intrinsics would do better"
        )
    source = fit.light.source_at(fit.model.values(MULTIPATH))
    parameters = {
        "multipath_removed_mm": mean,
        "multipath_removed_most_mm": most,
        "source_white_amplitude": (source.white_amplitude or 0) * fit.unknowns.unit,
        "source_falloff": list(source.falloff),
        "notes": notes,
    }
    finding = Finding(parameters, error, (error > _LOST_M) * np.uint8(Status.POOR_FIT))
    return Interference(finding, fit.multipath_strength, fields[:-1], fit.model.waveform.coherence)


def to_leave(fit: Fit, indirect: Indirect, note: str | None) -> Interference:
    """The bias then counts in the error. `note` may ask for its mean, as {mm}."""
    mean = _millimetres(fit, indirect)[0]
    parameters = {"multipath_left_mm": mean} if fit.multipath_chance > 0.5 else {}
    notes = {"notes": [note.format(mm=round(mean))]} if note else {}
    error = fit.cells.to_pixels(np.hypot(indirect.bias_m, indirect.error_m))
    return Interference(Finding(parameters | notes, error), fit.multipath_strength)


def _millimetres(fit: Fit, indirect: Indirect) -> tuple[float, float]:
    """The bias's mean size, and that which a hundredth of the cells exceed."""
    sizes = 1e3 * np.abs(indirect.bias_m[fit.cells.usable])
    return float(sizes.mean()), float(np.quantile(sizes, 0.99))
