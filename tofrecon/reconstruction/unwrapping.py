"""Multi-frequency phase unwrapping, for the default method's pixels and for the cells of the effects' fit.

Phasors are first averaged with similar neighbours. On a coarse grid, functional lifting (Pock et al., 2010)
then minimizes χ² plus total variation over the whole depth range, which gives a guide. Last, each pixel
chooses its own wrap, given its phasors and the guide around it. That gives a rough depth, and
changes no sample.
"""

import math
from typing import Any

import numpy as np

from tofrecon._compute import Blank, Table, filled, fused
from tofrecon.model._filters import in_cells
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted
from tofrecon.optim.lifting.costs import tilt
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.intervals import label_grid
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm

# The lifting splits the shortest wrap into so many intervals.
INTERVALS_PER_WRAP = 4
# Each pass of averaging: its stride in pixels, and the squared distance at which a neighbour stops counting,
# in units of the noise and of the signal's power.
_POOLINGS = (1, 6.0, 0.1), (2, 4.0, 0.1), (4, 4.0, 0.0)
# The last pooling follows where a typical pixel's phase is uncertain by more than this.
_WEAK_RAD = 0.2
# The factor on an average's variance, since overlapping windows share their noise; and the error of a pixel
# that straddles an edge, as a share of its amplitude.
_SHARED_NOISE, _MIXING_ERROR = 4.0, 0.15
# Even a pixel that fits one wrap exactly keeps this share of the systematic variance.
_LEAST_SYSTEMATIC = 0.03
# The coarse grid's spacing in pixels, and the lifting's iterations.
CELL, _ITERATIONS = 4, 30
# The χ² of a jump by one wrap, its share where the phasors jump too, and the contrast at which they do.
_JUMPS = 3.0, 0.15, 0.5
# The pull towards the camera on a row of cells as long as the image, relative to one edge's TV weight.
_TILT = 0.3
# The surface lies within so many standard deviations of each pixel's own depth, which would otherwise pass
# for an outlier. Its slopes span so many pixels.
_SIGMAS, _SLOPE_STRIDE = 2.5, 4


class Unwrapping:
    """The phase unwrapping of one frame's phasors.

    Args:
        systematic: (H, W), the variance of the errors in a phasor's parts that neighbours share: stray light,
            and what a correction gets wrong. Pooling does not lower it.
        phase_noise_rad: the standard deviation of a typical pixel's phase.
        cell: the lifting's spacing in pixels.
    """

    def __init__(
        self,
        data: PhasorTerm,
        systematic: np.ndarray,
        bounds: tuple[float, float],
        phase_noise_rad: float,
        smoothness: float = 1.0,
        cell: int = CELL,
    ) -> None:
        self._data, self._bounds, self._smoothness = data, bounds, smoothness
        self._pooled = data.waves if cell > 1 else data.waves.copy()
        for pooling in _POOLINGS[: (2 + (phase_noise_rad > _WEAK_RAD)) * (cell > 1)]:
            self._pooled = data.pooled(self._pooled, *pooling)
        self._aliased = bounds[1] - bounds[0] > data.sensor.unambiguous_range_m * (1 + 1e-6)
        # Only a region's whole outline decides among exact aliases, and thin things are part of it.
        self._cell = 1 if self._aliased else cell
        self._variance = filled(data.planes, 1, _variance, data.planes.view(self._pooled), systematic)

    def guide(self) -> Any:
        """Give a plane of each pixel's depth, in the wrap that suits the pixel and the cells around it."""
        planes, cell = self._data.planes, self._cell
        guide = filled(planes, 1, _at_pixels, Blank(planes.shape), Table(self._cells()), float(cell))
        if cell == 1:
            return self._chosen(guide, self._variance, 0)
        # A thin thing has no cell of its own. It keeps a wrap that fits it far better than expected.
        data, alone = self._data, self._chosen(guide, self._variance, 0, trust=0.0)
        images = planes.view(self._pooled), planes.view(self._variance)[0], planes.view(alone)[0]
        tones = (each[:, None, None] for each in (data.sensor.wavenumbers, data.gains))
        return self._chosen(guide, filled(planes, 1, _as_it_fits, *images, *tones), cell)

    def depth(self, guide: Any = None) -> Any:
        """Give a plane of rough unwrapped depths.

        The `guide` may be reused from a frame whose samples differ only by noise.
        """
        depth = self.guide() if guide is None else self._data.backend.operand(guide)
        # The guide has followed the cells. This second pass follows the neighbouring pixels.
        if self._cell > 1 or guide is not None:
            depth = self._chosen(depth, self._variance, CELL // 2 if self._cell > 1 else 0)
        return depth

    def surface(self, data: PhasorTerm, depth: Any) -> Any:
        """Give the planes of a starting surface at this depth. `data` has the phasors' whole noise."""
        return data.surface(depth, self._pooled, self._bounds, _SIGMAS, _SLOPE_STRIDE)

    def _chosen(self, guide: Any, variance: Any, stride: int, trust: float = 1.0) -> Any:
        """Choose each pixel's wrap. `trust` scales the cost of a jump from the guide at its neighbours."""
        cost, *edges = _JUMPS
        cost *= trust * self._smoothness**0.5
        return self._data.chosen(self._pooled, variance, guide, self._bounds, stride, cost, *edges)

    def _cells(self) -> np.ndarray:
        """Unwrap the coarse grid by lifting, and give its depths."""
        data, cell = self._data, self._cell
        centres = ..., *(slice(min(cell // 2, (side - 1) % cell), None, cell) for side in data.planes.shape)
        stacks = (self._pooled, None), (data.waves, 1), (self._variance, 1)
        pooled, (own,), (total,) = data.backend.to_host_together(
            *(data.planes.view(planes)[:count][centres] for planes, count in stacks)
        )
        # However wide its window, a cell counts for only its own pixels.
        variance = total - (_SHARED_NOISE - 1) * pooled[layout.WAVE_VARIANCE] + own / _SHARED_NOISE
        # A larger cell has more pixels for the length of its edges.
        variance *= min(CELL / cell, 1)
        return _lifted(
            data, pooled[layout.WAVE_PARTS :], variance, self._bounds, self._smoothness, self._aliased
        )


@fused
def _variance(pooled: np.ndarray, systematic: np.ndarray) -> np.ndarray:
    """Give the variance of the averaged phasors' parts: noise, systematic error and mixing at edges."""
    mixing = _MIXING_ERROR**2 * np.square(pooled[layout.WAVE_PARTS :]).mean(axis=0)
    return (_SHARED_NOISE * pooled[layout.WAVE_VARIANCE] + systematic + mixing)[None]


@fused
def _as_it_fits(
    pooled: np.ndarray, variance: np.ndarray, depth: np.ndarray, k: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Limit the variance to the systematic error that the misfit at the pixel's best depth shows."""
    real, imaginary = pooled[layout.WAVE_PARTS :: 2], pooled[layout.WAVE_PARTS + 1 :: 2]
    cos, sin = gains * np.cos(k * depth), gains * np.sin(k * depth)
    amplitude = np.maximum((real * cos + imaginary * sin).sum(axis=0), 0) / (gains**2).sum(axis=0)
    # The power less the explained part would cancel to rounding in a bright pixel.
    misfit = ((real - amplitude * cos) ** 2 + (imaginary - amplitude * sin) ** 2).sum(axis=0)
    noise = _SHARED_NOISE * pooled[layout.WAVE_VARIANCE]
    return np.fmin(variance, noise + _LEAST_SYSTEMATIC * (variance - noise) + misfit)[None]


@fused
def _at_pixels(grid: Blank, cells: Table, side: float) -> np.ndarray:
    return in_cells(grid, cells, side)[None]


def _lifted(
    data: PhasorTerm,
    parts: np.ndarray,
    variance: np.ndarray,
    bounds: tuple[float, float],
    smoothness: float,
    aliased: bool,
) -> np.ndarray:
    """Find the depths that minimize χ² plus weighted TV, from phasor parts (2 F, h, w) and their variance."""
    sensor, gains = data.sensor, data.gains
    bounds, intervals = label_grid(sensor, bounds, INTERVALS_PER_WRAP)
    phases = np.linspace(*bounds, 2 * intervals + 1)[:, None] * sensor.wavenumbers
    models = np.stack([gains * np.cos(phases), gains * np.sin(phases)], axis=-1).reshape(len(phases), -1)
    models = (models / math.hypot(*gains)).astype(np.float32)
    power = (parts * parts).sum(axis=0) + 1e-20
    volume = np.einsum("dp,phw->dhw", models, parts * (-2 * np.sqrt(power) / variance))
    cost = IntervalQuadratics.from_samples(data.backend.to_device(volume), bounds)

    # Where the phasors jump, the depth does whatever the wrap. Plain TV would rather cut a smooth surface.
    jump, discount, contrast = _JUMPS
    units = parts / np.sqrt(power)
    steps = np.diff(units, axis=2, append=units[..., -1:]), np.diff(units, axis=1, append=units[:, -1:])
    unlike = np.array([(step * step).sum(axis=0) for step in steps])
    unlike *= power / (contrast * (power + len(parts) * variance))
    weight = discount + (1 - discount) / (1 + unlike**2)
    weight *= jump * smoothness**0.5 / float(sensor.wrap_lengths_m.min())
    if aliased:
        # If the whole scene fits the range twice, the relaxation would blend the two.
        tilt(cost, _TILT * float(weight.mean()) / max(power.shape))
    solution = solve_lifted(
        cost,
        weight,
        isotropic=False,
        max_iterations=50 if aliased else _ITERATIONS,
        coarse_iterations=160 if aliased else _ITERATIONS,
        polish=False,
    )
    depth = data.backend.to_host(solution.x)
    return _nearest_alias(depth, bounds[0], sensor.unambiguous_range_m) if aliased else depth


def _nearest_alias(depth: np.ndarray, near: float, period: float) -> np.ndarray:
    """Move the whole scene nearer by as many periods as there is room for, which changes no energy."""
    room = float(np.quantile(depth[::2, ::2], 0.005)) - near
    return depth if room < period else np.maximum(depth - np.float32(room // period * period), near)
