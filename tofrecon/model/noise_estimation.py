"""Estimating a raw frame's noise from the frame alone, for reconstruction, motion and calibration.

The noise is what the phases scatter by, unless a residual that is blind to geometry shows less. The phasors'
lengths are not used: vendors filter them, scale them by the distance, and share them between frequencies.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute import Table, fused, resident
from tofrecon.model import _noise_residuals as residuals
from tofrecon.model._filters import box_mean, extremes, from_cells, in_cells, mean_of_present, sample_median
from tofrecon.model._phasors import phasor_parts, squared, unit_phasor
from tofrecon.model._robust_variance import CELL, FEWEST, cell_variances, narrowest_variance, significant
from tofrecon.model.noise import NoiseModel
from tofrecon.model.sensor import Sensor

# The estimate uses a sample of about so many pixels.
_PIXELS = 4200
# The bins of brightness end at these quantiles. Dark pixels' noise matters most, and bright ones may be few.
_BIN_EDGES, _FEWEST_IN_BIN = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95), 100
# Residuals whose variances are within this factor, beside chance, show the same noise.
_SAME = 1.2
# Below this share of the amplitude, a residual shows only that its samples were computed from each other.
_EXACT = 1e-4
# Phases that repeat at steps up to this size were rounded. Larger ones are the scene's.
_COARSEST_PHASE_RAD = 0.05


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """A sample's variance is `model.variance(level) × scale`.

    Attributes:
        model: None without any noise.
        scale: (H, W), for what the level does not show, such as daylight on a sensor that subtracts its taps,
            or a vendor's gain; 1 if there is nothing of the kind.
        correlation: how much more noise the mean of many pixels has than if theirs were independent.
        by_light: the variance as a line over the amplitude, where that shows it better than the level.
        ratios: (h, w), each cell's variance over the line's, which `scale` includes; None if they are equal.
    """

    model: NoiseModel | None
    scale: np.ndarray | float = 1.0
    correlation: float = 1.0
    by_light: NoiseModel | None = None
    ratios: np.ndarray | None = None

    def in_frame(self, sensor: Sensor, samples: np.ndarray) -> "NoiseEstimate":
        """The same camera's noise in a frame (F, N, H, W) whose light lies elsewhere."""
        if self.by_light is None or self.model is None:
            return self
        lines = np.array([[each.floor, each.gain] for each in (self.by_light, self.model)])
        ratios = Table(np.ones((1, 1)) if self.ratios is None else self.ratios)
        least = 0.01 * float(np.abs(lines[:, 0]).max())
        return replace(self, scale=_scale_by_light(samples, sensor.demodulation, lines, least, ratios))

    def variance(self, level: np.ndarray) -> np.ndarray:
        """(H, W), from each pixel's mean sample."""
        return np.zeros_like(level) if self.model is None else self.model.variance(level) * self.scale


def noise_variance(
    level: np.ndarray, floor: np.ndarray | float, gain: float, scale: np.ndarray | float
) -> np.ndarray:
    """Give a sample's variance from read and shot noise, in a form that fused functions can trace."""
    return np.maximum(floor + gain * level, 0) * scale


def estimate_noise(sensor: Sensor, samples: np.ndarray, inflation: np.ndarray | None = None) -> NoiseEstimate:
    """Estimate the noise of one frame's samples (F, N, H, W), in which the unusable ones are NaN.

    Args:
        inflation: (H, W), the factor on the variance where samples stand in for missing ones.
    """
    quantum = quantum_of(samples if inflation is None else samples[..., inflation == 1])
    samples = samples.astype(np.result_type(samples.dtype, np.float32), copy=False)
    level = mean_of_present(samples.reshape(-1, *samples.shape[2:]))
    level = np.where(np.isnan(level), sample_median(level), level)
    centred = samples - level
    # In units of a typical swing, float32 suits any scale of samples.
    swings = np.abs(centred.reshape(-1, level.size)[:, :: level.size // _PIXELS | 1]).max(axis=0)
    unit = sample_median(np.where(swings > 0, swings, np.nan), 1.0)
    centred, level = ((image / unit).astype(np.float32, copy=False) for image in (centred, level))
    phasors = sensor.phasors(centred)
    amplitude = np.sqrt(squared(phasors).mean(axis=0))
    # A constant pixel is dead, masked or clipped, and knows nothing of the noise.
    np.copyto(phasors, np.nan, where=amplitude == 0)
    if not (amplitude > 0).any():
        return NoiseEstimate(None)
    spare = residuals.null_space(sensor, centred, level, phasors)
    if inflation is not None:
        spare[:, inflation > 1] = np.nan
    deviates, floor = _deviates(sensor, spare, level, phasors, (quantum / unit) ** 2 / 12)
    deviates = deviates if inflation is None else [each / np.sqrt(inflation) for each in deviates]
    squares = [np.maximum(each * each, floor) for each in deviates]
    if not squares or not (typical := _least(squares, _sites(amplitude))[0]) > 0:
        return NoiseEstimate(None)

    # Shot noise follows the level, or the amplitude where the level is not stored.
    model, explained = _line(squares, level, amplitude) or (NoiseModel(typical), 0.0)
    expected = stated = np.maximum(model.variance(level), np.float32(0.01 * typical))
    light, by_light = box_mean(np.nan_to_num(amplitude), 1), None
    if (rival := _line(squares, light, amplitude)) and rival[1] > 2 * explained:
        expected, by_light = np.maximum(rival[0].variance(light), np.float32(0.01 * typical)), rival[0]
    # Where the noise changes within a cell, too much is safer than too little.
    ratios = extremes(significant(np.fmin.reduce([cell_variances(each / expected) for each in squares])))[1]
    scale = from_cells(ratios, CELL, level.shape) * expected / stated
    return NoiseEstimate(
        NoiseModel(model.floor * unit**2, model.gain * unit),
        1.0 if (scale == 1).all() else resident(scale),
        _correlation(deviates[0] / np.sqrt(scale * stated)),
        by_light and NoiseModel(by_light.floor * unit**2, by_light.gain * unit),
        None if (ratios == 1).all() else ratios,
    )


@fused
def _scale_by_light(
    samples: np.ndarray, demodulation: np.ndarray, lines: np.ndarray, least: float, ratios: Table
) -> np.ndarray:
    """Compute `NoiseEstimate.scale`. `lines` are the floor and the gain by the light, and by the level."""
    samples = np.where(abs(samples) < np.inf, samples, 0)
    parts = phasor_parts(demodulation, samples)
    light, level = box_mean(np.sqrt(np.square(parts).sum(axis=0).mean(axis=0)), 1), samples.mean(axis=(0, 1))
    by_light, by_level = (
        np.maximum(line[0] + line[1] * each, least) for line, each in zip(lines, (light, level), strict=True)
    )
    return in_cells(light, ratios, float(CELL)) * by_light / by_level


def quantum_of(samples: np.ndarray) -> float:
    """The step between the values of digitized samples; 0 if they show none."""
    values = np.unique(samples.ravel()[:: samples.size // 2000 | 1])
    gaps = np.diff(values[np.isfinite(values)].astype(float))
    if len(gaps) < 5:
        return float(samples.dtype.kind in "iu")
    steps = gaps / gaps.min()
    regular = np.abs(steps - np.rint(steps)).max() < 0.05 and np.mean(steps < 1.5) > 0.1
    return float(gaps.min()) if regular else float(samples.dtype.kind in "iu")


def _deviates(
    sensor: Sensor,
    spare: np.ndarray,
    level: np.ndarray,
    phasors: np.ndarray,
    rounding: float,
) -> tuple[list[np.ndarray], np.ndarray | float]:
    """The residuals (count, H, W) that show this frame's noise, and the variance that rounding gives them."""
    strength = squared(phasors).mean(axis=0)
    sites = _sites(strength)

    def variance(deviates: np.ndarray, floor: np.ndarray | float = rounding) -> float:
        return _least([np.maximum(deviates * deviates, floor)], sites)[0]

    exact = _EXACT**2 + (1e-6 * float(np.abs(level).max())) ** 2 + 3 * rounding
    if sensor.phase_offset_rad.ndim == 3:
        phasors = phasors * unit_phasor(-sensor.phase_offset_rad)
    bends, lengths = residuals.curvature(sensor, phasors)
    several, shape = len(phasors) > 1, (-1, *level.shape)
    angles = bends.imag.reshape(shape)
    blind = residuals.without_shape(sensor, bends.imag, lengths).reshape(shape) if several else angles
    # Samples are computed from a phasor at three or four steps only.
    if variance(spare) > exact or len(sensor.phase_steps_rad) > 4:
        return [spare, blind], rounding

    # Exact samples over a background were most likely simulated, and may have no noise at all.
    simulated = sample_median(np.abs(level)) > 0.1
    step_rad = 0.0 if simulated else _phase_step(phasors)
    floor = rounding + np.float32(step_rad**2 / 12 / sensor.phasor_spread) * strength
    if not several:
        noisy = not simulated or _looks_like_noise(sensor, bends, sites)
        return [angles] * noisy, floor
    # Between dense jumps, no three pixels share a surface. Bright pixels' frequencies still agree.
    gaps, limits = residuals.closure(sensor, phasors)
    limit = np.quantile(np.nan_to_num(limits.reshape(len(limits), -1)[:, sites]), 0.75)
    gaps[~(limits >= limit)] = np.nan
    closed = variance(gaps, floor)
    chosen = gaps if closed < min(variance(blind, floor) / 2, limit) else blind
    # Frequencies that agree exactly were computed from one depth.
    return [chosen if simulated or variance(chosen, 0) > exact else angles], floor


def _phase_step(phasors: np.ndarray) -> float:
    """The step to which the phases were rounded, in radians; 0 if they hardly repeat."""
    angles = np.angle(phasors[0].ravel()[:: phasors[0].size // _PIXELS | 1])
    gaps = np.diff(np.sort(angles[np.isfinite(angles)]))
    steps = gaps[gaps > _EXACT / 10]
    step = float(np.median(steps)) if 0 < steps.size < gaps.size / 4 else 0.0
    return step if step < _COARSEST_PHASE_RAD else 0.0


def _looks_like_noise(sensor: Sensor, bends: np.ndarray, sites: np.ndarray) -> bool:
    """Whether the phasors' curvature is noise, and not the scene's.

    Noise is the same in angle and length, or else faint, the same everywhere and not far below the texture.
    """
    (angle, support), (length, _) = (_least([part[:, 0] ** 2], sites) for part in (bends.imag, bends.real))
    everywhere = support > 0.8 * np.isfinite(bends.reshape(2, -1)[:, sites]).sum()
    faint = everywhere and sensor.phasor_spread * angle < 0.15**2
    return support >= 100 and angle / 1.3 < length < (10 if faint else 1.3) * angle


def _sites(image: np.ndarray) -> np.ndarray:
    """Some flat indices at which an image is positive. The golden ratio is in step with no pattern."""
    pixels = np.flatnonzero(image > 0)
    spots = np.arange(_PIXELS) * ((5**0.5 - 1) / 2) % 1
    return pixels[(spots * len(pixels)).astype(int)] if len(pixels) > _PIXELS else pixels


def _least(squares: list[np.ndarray], pixels: np.ndarray) -> tuple[float, int]:
    """The variance of the first residual that shows no more than chance explains, and its count of values."""
    readings = [
        narrowest_variance(each.reshape(len(each), -1).take(pixels, axis=1).ravel()) for each in squares
    ]
    found = [(float(variance), int(count)) for variance, count in readings if count]
    if not found:
        return 0.0, 0
    ceiling = min(variance * (_SAME + 4 / math.sqrt(count)) for variance, count in found)
    return next(each for each in found if each[0] <= ceiling)


def _line(
    squares: list[np.ndarray], brightness: np.ndarray, amplitude: np.ndarray
) -> tuple[NoiseModel, float] | None:
    """The variance as a line over the brightness, and the χ² that it explains; None unless it rises."""
    sites = _sites(amplitude)
    sites = sites[np.argsort(brightness.take(sites))]
    bins = []
    for members in np.split(sites, (len(sites) * np.array(_BIN_EDGES)).astype(int)):
        variance, count = _least(squares, members)
        if count >= _FEWEST_IN_BIN and variance > 0:
            # In a bin that mixes dark and lit pixels, the variance is that of the dark ones.
            own = members[~(squares[0][0].take(members) > variance)]
            bins.append((np.median(brightness.take(own if len(own) >= FEWEST else members)), variance, count))
    # Where a camera has subtracted its background, the levels differ only by rounding.
    if len(bins) < 4 or bins[-1][0] - bins[0][0] < _EXACT:
        return None
    levels, variances, counts = np.array(bins, float).T
    # A variance from n values has a relative variance of about 2.5 / n.
    weights = counts / 2.5 / np.maximum(variances, 0.03 * variances.mean()) ** 2
    mean_level, mean_variance = (np.average(values, weights=weights) for values in (levels, variances))
    scatter = weights @ (levels - mean_level) ** 2
    rise = weights @ ((levels - mean_level) * (variances - mean_variance))
    if rise <= 4 * np.sqrt(scatter):
        return None
    return NoiseModel(
        float(mean_variance - rise / scatter * mean_level), float(rise / scatter)
    ), rise**2 / scatter


def _correlation(deviates: np.ndarray) -> float:
    """Give the product over both axes of 1 + 2ρ, for the correlation ρ of neighbouring unit deviates."""
    values = np.where(np.abs(deviates) < 3, deviates, 0)
    # The first images may hold second differences along the rows, and the last along the columns.
    factor = 1.0
    for image in values[0], values[-1].T:
        products, squares = np.einsum("ij,ij->", image[1:], image[:-1]), np.einsum("ij,ij->", image, image)
        chance = 0.03 + 4 / math.sqrt(image.size)
        if (shared := float(products / (squares + 1e-12))) > chance:
            factor *= 1 + 2 * min(shared - chance**2 / shared, 0.5)
    return factor
