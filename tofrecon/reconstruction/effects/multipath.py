"""Removing the fitted multipath interference from a frame, or counting it in the uncertainty if it stays.

The fit gives the indirect light at cells. Here that is upsampled to the pixels, and raw phasors are divided
by it, or a depth camera's bias is subtracted. The error of `intensity_error.py` is removed along with it. The
result is a changed copy of the job, with the correction's standard error as a finding.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon._compute import Table, fused
from tofrecon.model import Cosine
from tofrecon.model._filters import in_cells, wide_mean
from tofrecon.model._phasors import squared
from tofrecon.model.camera import ASSUMED_VIEW_DEGREES
from tofrecon.model.effects import Grid, Harmonics, Multipath
from tofrecon.model.sensor import fundamentals, without_wiggling
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.effects.cell_model import LEAST_LIGHT
from tofrecon.reconstruction.effects.correction import corrected, shifted
from tofrecon.reconstruction.effects.fit import EffectsFit
from tofrecon.reconstruction.effects.indirect import Indirect
from tofrecon.reconstruction.effects.intensity_error import intensity_error_of, without_intensity_error
from tofrecon.reconstruction.effects.upsampling import CellImages
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges

# A pixel with a larger standard error gets the status POOR_FIT: its depth may be that of a reflection.
_LOST_M = 0.5
# Phase unwrapping allows for an error in a corrected phasor: this share of the amplitude around it, and this
# multiple of what the depth's standard error implies. Without them, glossy faces get wrong wraps.
_SURROUNDING_SHARE, _WRAP_CAUTION = 0.1, 1.6


@dataclass(frozen=True, eq=False)
class Interference:
    """A frame's multipath interference. Later frames of the same view reuse it.

    Attributes:
        parameters: what the result reports of it.
        chance: the probability that the frame has any.
        strength: the indirect light over a usual room's, and at most 1.
        at_cells: the correction, if there is one, and then the standard error that it leaves. For raw data,
            the correction is the real and the imaginary parts of the direct light over all light, less 1. For
            a depth camera, it is the bias.
        coherence: that of `Harmonics`.
        has_intensity_error: whether the first image is that of `intensity_error_of`.
    """

    parameters: dict[str, Any]
    chance: float
    strength: float
    at_cells: CellImages
    coherence: float = 0.0
    has_intensity_error: bool = False

    @classmethod
    def removing(cls, fit: EffectsFit, indirect: Indirect) -> "Interference":
        """Prepare to remove the fit's indirect light."""
        if fit.cells.depth_m is None:
            inverse = indirect.multipath_factor.conj() / np.maximum(
                squared(indirect.multipath_factor), LEAST_LIGHT**2
            )
            inverse = np.exp(1j * np.angle(inverse)) if fit.cells.one_amplitude else inverse
            correction = np.concatenate([inverse.real - 1, inverse.imag])
        else:
            correction = (indirect.bias_m * fit.cells.cosines)[None]
        mean, most = _millimetres(fit, indirect)
        notes = [f"removed multipath of {mean:.0f} mm on average, and up to {most:.0f} mm"]
        if fit.unknowns.lens is None:
            notes.append(
                f"that assumes a view of {ASSUMED_VIEW_DEGREES:g}°; the lens's intrinsics would do better"
            )
        parameters = {"multipath_removed_mm": mean, "multipath_removed_most_mm": most, "notes": notes}
        if source := fit.source_in_capture:
            parameters |= {
                "source_white_amplitude": source.white_amplitude,
                "source_falloff": list(source.falloff),
            }
        return cls._of(fit, parameters, indirect.bias_m, [*correction, indirect.error_m])

    @classmethod
    def leaving(cls, fit: EffectsFit, indirect: Indirect, note: str | None) -> "Interference":
        """Prepare to leave the indirect light in, so that its bias counts in the standard error."""
        parameters: dict[str, Any] = {"notes": [note]} if note else {}
        if fit.multipath_chance > 0.5:
            parameters["multipath_left_mm"] = _millimetres(fit, indirect)[0]
        return cls._of(fit, parameters, 0 * indirect.bias_m, [np.hypot(indirect.bias_m, indirect.error_m)])

    @classmethod
    def _of(
        cls, fit: EffectsFit, parameters: dict[str, Any], bias_m: np.ndarray, images: list[np.ndarray]
    ) -> "Interference":
        model, has_intensity_error = fit.model, fit.unknowns.has_intensity_error
        measured = fit.geometry.distances(model.depth + model.bias_m)
        if has_intensity_error:
            coefficient = intensity_error_of(fit.cells, measured, model.depth_variance)
            images = [coefficient, *images]
        at_cells = CellImages.of(
            fit.cells,
            model.returned * np.sqrt(model.gains),
            measured,
            np.sqrt(model.depth_variance),
            bias_m,
            np.array(images),
        )
        return cls(
            parameters,
            fit.multipath_chance,
            fit.multipath_strength,
            at_cells,
            model.camera.waveform.coherence,
            has_intensity_error,
        )

    def removed_from(self, job: Job) -> Job:
        """Apply the correction, if there is one, to a frame of this view, and record what error is left."""
        signal = job.signal
        images = self.at_cells.at_pixels(signal)
        if self.has_intensity_error:
            (signal, error), images = without_intensity_error(signal, images[0]), images[1:]
            job = replace(job, signal=signal).with_finding(Finding({}, error, cause="stray_light"))
        error, removes = images[-1], len(images) > 1
        lost = _is_lost(error) if removes else None
        job = job.with_finding(Finding(self.parameters, error, lost, cause="multipath"))
        if isinstance(signal, Ranges):
            return replace(job, signal=shifted(signal, images[0])) if removes else job
        sensor = signal.sensor
        variance = _with_error(
            signal.amplitude,
            *wide_mean(signal.amplitude),
            self.strength * _SURROUNDING_SHARE,
            error,
            self.chance * _WRAP_CAUTION**2 * float(np.mean(sensor.wavenumbers**2)),
            signal.correction_variance,
        )
        if removes:
            change, ratio, variance_factor = _inverted(images[:-1])
            is_linear = all(isinstance(g, Cosine) for g in sensor.waveforms)
            change = change if is_linear else self._with_harmonics(signal, change)
            signal = corrected(signal, change, variance_factor, is_relative=is_linear)
            job = replace(job, removed=(Multipath(np.ones(1), components=ratio[None]), *job.removed))
        return replace(job, signal=replace(signal, correction_variance=variance))

    def _with_harmonics(self, signal: Signal, change: np.ndarray) -> np.ndarray:
        """Give the change of the measured phasors where the harmonics mostly follow the direct light."""
        sensor, phasors = signal.sensor, signal.filled_phasors
        waveform, grid = Harmonics(np.zeros(0), self.coherence), Grid(sensor, signal.shape)
        total, first = (
            without_wiggling(sensor, phasors),
            fundamentals(sensor).astype(np.complex64)[:, None, None],
        )
        direct = total * (1 + change)
        coherent = waveform.coherent(total, direct)
        return waveform(direct, grid) - waveform(coherent, grid) - first * (total - coherent)


@fused
def _is_lost(error_m: np.ndarray) -> np.ndarray:
    return error_m > _LOST_M


@fused
def _inverted(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the phasors' relative change, the multipath ratio, and the factor on the noise's variance."""
    change = parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]
    return change, -change / (1 + change + 1e-12), squared(1 + change).mean(axis=0)


@fused
def _with_error(
    amplitude: np.ndarray,
    around: Table,
    side: float,
    share: float,
    error_m: np.ndarray,
    turn: float,
    variance: np.ndarray | float,
) -> np.ndarray:
    """Add the correction's error to the variance of a phasor's parts, for phase unwrapping."""
    return variance + ((share * in_cells(amplitude, around, side)) ** 2 + turn * (error_m * amplitude) ** 2)


def _millimetres(fit: EffectsFit, indirect: Indirect) -> tuple[float, float]:
    """Give the mean and the 99th percentile of the bias's size."""
    sizes = np.sort(1e3 * np.abs(indirect.bias_m[fit.cells.usable]))
    return float(sizes.mean()), float(sizes[99 * len(sizes) // 100])
