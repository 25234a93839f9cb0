"""The noise of a calibrated distance, against the amplitude and the distance."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._sweep import Sweep
from tofrecon.calibration._weights import robust_mean
from tofrecon.model.sensor import without_wiggling

# The number of 3×3 patches from a whole sweep, and the least from one frame.
_PATCHES, _FEWEST_IN_FRAME = 8000, 1000
# The rows of a table, and the fewest patches in one, which give a standard deviation to 7%.
_MOST_BINS, _FEWEST_IN_BIN = 24, 100
# This 3×3 filter keeps the variance of white noise and removes any quadric (Immerkær, "Fast Noise Variance
# Estimation", 1996).
_KERNEL = np.outer([1, -2, 1], [1, -2, 1]).ravel() / 6


@dataclass(frozen=True, eq=False)
class Precision:
    """The standard deviation of the distance that one pixel measures at one frequency, in one frame.

    It comes from the scatter between neighbours, so it includes what is left of their fixed pattern, and
    misses noise that they share. Each table has a row for each group of pixels, and may be empty.

    Attributes:
        by_amplitude: rows of the amplitude in the samples' unit, and the noise in metres.
        by_distance: rows of the radial distance and the noise, both in metres.
    """

    by_amplitude: np.ndarray
    by_distance: np.ndarray


def measure_precision(sweeps: Iterable[Sweep], fitted_m: np.ndarray | None = None) -> tuple[Precision, ...]:
    """Measure each frequency's noise in frames that state the calibrated sensor, at rough distances.

    Args:
        fitted_m: (F, H, W), the standard errors of each pixel's own offset if it was fitted to these frames,
            and NaN for dead pixels. The fit has taken that much noise out of them.
    """
    patches = np.concatenate([_patches(sweep, fitted_m) for sweep in sweeps], axis=-1)
    return tuple(Precision(*(_grouped(each, squares) for each in places)) for squares, *places in patches)


def _patches(sweep: Sweep, fitted_m: np.ndarray | None) -> np.ndarray:
    """(F, 3, patches): the squared filter response in m² (NaN if unusable), amplitude and distance."""
    sensor, (height, width) = sweep.capture.sensor, sweep.capture.shape
    inner = np.arange(sweep.pixel_count).reshape(height, width)[1:-1, 1:-1].ravel()
    inner = inner[np.isfinite(sweep.distances_m(inner)).any(axis=0)]
    count = min(inner.size, max(_PATCHES // len(sweep.frames), _FEWEST_IN_FRAME))
    centres = np.random.default_rng(0).choice(inner, count, replace=False)
    pixels = np.add.outer(centres, np.add.outer([-width, 0, width], [-1, 0, 1])).ravel()
    wavenumbers = sensor.wavenumbers[:, None]
    phasors = without_wiggling(
        sensor, sensor.phasors([sweep.observe(i, pixels).samples for i in range(len(wavenumbers))])
    )
    if sensor.phase_offset_rad.ndim == 3:
        phasors = phasors * np.exp(-1j * sensor.phase_offset_rad.reshape(len(phasors), 1, -1)[..., pixels])
    phasors = np.where(phasors == 0, np.nan, phasors).astype(complex).reshape(len(phasors), -1, _KERNEL.size)
    squares = (np.angle(phasors * phasors.sum(axis=-1, keepdims=True).conj()) @ _KERNEL / wavenumbers) ** 2
    if fitted_m is not None:
        absorbed = fitted_m.reshape(len(squares), -1)[:, pixels.reshape(-1, _KERNEL.size)] ** 2 @ _KERNEL**2
        squares += np.tile(absorbed, len(sweep.frames))
    # Each pixel adds noise in inverse proportion to its amplitude, so a patch's dark pixels count most.
    amplitudes = (np.abs(phasors) ** -2 @ _KERNEL**2) ** -0.5
    return np.stack(np.broadcast_arrays(squares, amplitudes, sweep.distances_m(centres).ravel()), axis=1)


def _grouped(places: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Bin the patches by amplitude or distance, and give each bin's median place and robust RMS noise.

    The bins are logarithmic, since the noise follows a power law. Patches across an edge count as outliers.
    """
    usable = np.isfinite(squares) & (places > 0)
    places, squares = places[usable], squares[usable]
    if not places.size:
        return np.zeros((0, 2))
    # Patches overlap, so four are worth about one that is independent.
    count = np.clip(places.size // (4 * _FEWEST_IN_BIN), 1, _MOST_BINS)
    low, high = np.percentile(places, (0.5, 99.5))
    groups = np.geomspace(low, high, count + 1)[1:-1].searchsorted(places)
    members = [groups == group for group in np.flatnonzero(np.bincount(groups) >= _FEWEST_IN_BIN)]
    rows = [(np.median(places[each]), robust_mean(squares[each]) ** 0.5) for each in members]
    return np.reshape(rows, (-1, 2))
