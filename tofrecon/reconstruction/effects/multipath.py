"""Taking the fitted indirect light out of a frame, or saying how much of it is left in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon.model import Cosine
from tofrecon.model._filters import from_cells, in_cells, wide_mean
from tofrecon.model._phasors import squared
from tofrecon.model.camera import ASSUMED_VIEW_DEGREES
from tofrecon.model.effects import Grid, Harmonics, Multipath
from tofrecon.model.sensor import fundamentals, straightened
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.effects.cell_model import LEAST_LIGHT, MULTIPATH
from tofrecon.reconstruction.effects.correction import corrected
from tofrecon.reconstruction.effects.fit import Fit
from tofrecon.reconstruction.effects.indirect import Indirect
from tofrecon.reconstruction.effects.upsampling import CellImages, at_quarters
from tofrecon.reconstruction.motion.views import Flow
from tofrecon.reconstruction.signal.analysis import Signal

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
        at_cells: the change, if any, and the error, for other frames.
        spread_m: how much the bias varies over the scene.
    """

    finding: Finding
    strength: float
    at_cells: CellImages
    spread_m: float
    change: np.ndarray | None = None
    coherence: float = 0.0

    def seen_in(self, signal: Signal, flow: Flow) -> "Interference":
        """In a later frame. A surface that is new there could have the bias of any other."""
        images, unlike, side = self.at_cells.seen_in(signal, flow)
        error, lost, *change = _seen(Blank(signal.shape), Table(images), Table(unlike), side, self.spread_m)
        if self.change is None:
            return replace(self, finding=replace(self.finding, error_m=error))
        return replace(self, finding=Finding(self.finding.parameters, error, lost), change=change[0])

    @cached_property
    def _removal(self) -> tuple[Multipath, np.ndarray]:
        """The effect, and the factor on the noise's variance. A keyframe's serve many frames."""
        assert self.change is not None
        excess, variance_factor = _inverted(self.change)
        return Multipath(np.ones(1), components=excess[None]), variance_factor

    def removed_from(self, job: Job) -> Job:
        signal, sensor = job.signal, job.signal.sensor
        assert self.finding.error_m is not None
        variance = _with_doubt(
            signal.amplitude,
            *wide_mean(signal.amplitude),
            self.strength * _SURROUNDING_SHARE,
            self.finding.error_m,
            _WRAP_CAUTION**2 * float(np.mean(sensor.wavenumbers**2)),
            signal.correction_variance,
        )
        if self.change is not None:
            effect, variance_factor = self._removal
            is_linear = all(isinstance(g, Cosine) for g in sensor.waveforms)
            change = self.change if is_linear else self._with_harmonics(signal, self.change)
            signal = corrected(signal, change, variance_factor, is_relative=is_linear)
            job = replace(job, removed=(effect, *job.removed))
        return replace(job, signal=replace(signal, correction_variance=variance)).with_finding(self.finding)

    def _with_harmonics(self, signal: Signal, change: np.ndarray) -> np.ndarray:
        """What to add to the measured phasors."""
        sensor, phasors = (
            signal.sensor,
            signal.filled_phasors,
        )
        waveform, grid = Harmonics(np.zeros(0), self.coherence), Grid(sensor, signal.shape)
        total, first = straightened(sensor, phasors), fundamentals(sensor).astype(np.complex64)[:, None, None]
        direct = total * (1 + change)
        coherent = waveform.coherent(total, direct)
        return waveform(direct, grid) - waveform(coherent, grid) - first * (total - coherent)


@fused
def _inverted(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return -change / (1 + change + 1e-12), squared(1 + change).mean(axis=0)


@fused
def _seen(grid: Blank, images: Table, unlike: Table, side: float, spread_m: float) -> tuple[np.ndarray, ...]:
    """At the pixels: the error, where that is too large, and the change if there is one."""
    fields = in_cells(grid, images, side)
    error = np.sqrt(fields[-1].real ** 2 + (in_cells(grid, unlike, side) * spread_m) ** 2)
    return error, error > _LOST_M, *([fields[:-1]] * (len(fields) > 1))


@fused
def _with_doubt(
    amplitude: np.ndarray,
    around: Table,
    side: float,
    share: float,
    error_m: np.ndarray,
    turn: float,
    variance: np.ndarray | float,
) -> np.ndarray:
    return variance + ((share * in_cells(amplitude, around, side)) ** 2 + turn * (error_m * amplitude) ** 2)


def to_remove(fit: Fit, indirect: Indirect, signal: Signal) -> Interference:
    inverse = indirect.excess.conj() / np.maximum(squared(indirect.excess), LEAST_LIGHT**2)
    if fit.cells.one_amplitude:
        inverse = np.exp(1j * np.angle(inverse))
    images = np.concatenate([inverse - 1, indirect.error_m[None]]).astype(np.complex64)
    (fields, side), (mean, most) = at_quarters(fit.cells, images), _millimetres(fit, indirect)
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
    error, lost, change = _seen(Blank(signal.shape), Table(fields), Table(np.zeros((1, 1))), side, 0.0)
    finding = Finding(parameters, error, lost)
    left = _interference(finding, fit, indirect, CellImages.of(fit.cells, signal, images))
    return replace(left, change=change, coherence=fit.model.waveform.coherence)


def to_leave(fit: Fit, indirect: Indirect, signal: Signal, note: str | None) -> Interference:
    """The bias then counts in the error. `note` may ask for its mean, as {mm}."""
    mean = _millimetres(fit, indirect)[0]
    parameters = {"multipath_left_mm": mean} if fit.multipath_chance > 0.5 else {}
    notes = {"notes": [note.format(mm=round(mean))]} if note else {}
    error = np.hypot(indirect.bias_m, indirect.error_m)[None]
    fields, side = at_quarters(fit.cells, error)
    finding = Finding(parameters | notes, from_cells(fields[0], int(side), signal.shape))
    return _interference(finding, fit, indirect, CellImages.of(fit.cells, signal, error))


def _interference(finding: Finding, fit: Fit, indirect: Indirect, at_cells: CellImages) -> Interference:
    return Interference(
        finding, fit.multipath_strength, at_cells, float(indirect.bias_m[fit.cells.usable].std())
    )


def _millimetres(fit: Fit, indirect: Indirect) -> tuple[float, float]:
    """The bias's mean size, and that which a hundredth of the cells exceed."""
    sizes = 1e3 * np.abs(indirect.bias_m[fit.cells.usable])
    return float(sizes.mean()), float(np.quantile(sizes, 0.99))
