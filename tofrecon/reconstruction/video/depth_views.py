"""Comparing a depth camera's successive frames on cells: for a change of view, noise and interference.

`DepthNoiseTracker` keeps one earlier view. It may rescale a frame's variance or add a finding, and never
moves a depth.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_mean, cell_means, interpolated, sample_median
from tofrecon.model.noise import chi_squared_median
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.damage.report import INTERFERED, damage_parameters
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame
from tofrecon.reconstruction.motion.flow import CELL, SAME, ZERO_FLOW, Look, Match, matched
from tofrecon.reconstruction.motion.views import SAME_AMPLITUDE
from tofrecon.reconstruction.signal.ranges import Ranges

# A cell has changed beyond so many standard deviations, and a noise estimate needs so many cells.
_SIGMAS, _FEWEST_CELLS = 4.0, 30
# This share of the cells counts as steep. Motion changes them more than others, by this factor at least.
_STEEPEST, _MOVED = 0.15, 2.0
# The scatter between frames overrules a frame's own estimate of its noise from this factor on.
_OTHER_NOISE = 2.0
# A frame is disturbed if it is this many times rougher than the one before, in the same view.
_DISTURBED = 8.0
# Two frames show one view if the first share of their cells differ by under the second share of the depth.
_SAME_VIEW, _ALIKE = 0.8, 0.2


@dataclass(frozen=True, eq=False)
class DepthView:
    """A depth frame's means over cells, (h, w). They are NaN in a cell with a large hole."""

    shape: tuple[int, int]
    depth_m: np.ndarray
    variance: np.ndarray
    amplitude: np.ndarray

    @classmethod
    def of(cls, ranges: Ranges) -> "DepthView":
        depth, variance, amplitude = np.asarray(cell_means(_stacked(ranges.bridged, ranges.amplitude), CELL))
        return cls(ranges.shape, depth, variance / CELL**2, amplitude)

    @property
    def layout(self) -> tuple[int, ...]:
        """The cells' shape. Only views of one layout can be compared."""
        return self.depth_m.shape

    @cached_property
    def noise_level(self) -> float:
        """A typical cell's variance."""
        return sample_median(self.variance)

    def changed_cells(self, earlier: "DepthView", share: float) -> np.ndarray:
        """Find the cells that differ by more than their noise and this share, or a tenth of it in depth."""
        tolerance = _SIGMAS**2 * (self.variance + earlier.variance) + (share * self.depth_m / 10) ** 2
        moved = (self.depth_m - earlier.depth_m) ** 2 > tolerance
        return (
            moved
            | (np.abs(self.amplitude - earlier.amplitude) > 3 * share * self.amplitude)
            | (np.isnan(self.depth_m) != np.isnan(earlier.depth_m))
        )

    def matched(self, earlier: "DepthView", start: np.ndarray = ZERO_FLOW) -> Match:
        """Fit the flow from this view to an earlier one."""
        return matched(self._look, earlier._look, self.shape, start)

    @cached_property
    def _look(self) -> Look:
        known = ~np.isnan(self.depth_m)
        logs = np.log([self.depth_m, self.amplitude + 0.01]) * np.reshape(
            [1, SAME / SAME_AMPLITUDE], (2, 1, 1)
        )
        return Look(
            np.where(known, logs, -1),
            np.where(known, _SIGMAS * self.variance / self.depth_m**2, 1),
            known * 1.0,
        )


class DepthNoiseTracker:
    """Measures temporal noise, and another camera's interference, between depth frames of one view."""

    def __init__(self) -> None:
        self._last: DepthView | None = None
        self._was_disturbed = False

    def checked(self, aligned: AlignedFrame, view: DepthView) -> AlignedFrame:
        """Correct a frame's variance by its change from the frame before, or report interference."""
        last, self._last, ranges = self._last, view, aligned.ranges
        was_disturbed, self._was_disturbed = self._was_disturbed, False
        assert ranges is not None
        if last is None or last.depth_m.shape != view.depth_m.shape or min(view.depth_m.shape) < 3:
            return aligned
        change, variance = view.depth_m - last.depth_m, view.variance + last.variance
        # Second differences leave out what a movement does to a plane.
        scatter = _bends(change) ** 2 / variance[1:-1, 1:-1]
        known = np.isfinite(scatter)
        alike = np.abs(change[1:-1, 1:-1][known]) < _ALIKE * view.depth_m[1:-1, 1:-1][known]
        if alike.size < _FEWEST_CELLS or alike.mean() < _SAME_VIEW or not (ratio := _typical(scatter)):
            return aligned
        roughness = [_bends(each.depth_m) ** 2 / each.variance[1:-1, 1:-1] for each in (last, view)]
        steep = known & (roughness[0] >= np.quantile(roughness[0][known], 1 - _STEEPEST))
        is_static = _typical(scatter[steep]) < _MOVED * ratio
        if _typical(roughness[1]) > _DISTURBED * max(_typical(roughness[0]), 1):
            # One more frame is compared with the sound one, in case the disturbance is over by then.
            self._last, self._was_disturbed = view if was_disturbed else last, True
            error = interpolated(np.sqrt(2 * box_mean(np.nan_to_num(change) ** 2, 1)), CELL, ranges.shape)
            return aligned.with_finding(
                Finding(damage_parameters(INTERFERED, slice(None), aligned.capture), error)
            )
        if not (is_static and ratio > _OTHER_NOISE):
            # A fixed pattern does not change, so the white part of the noise stays whatever the frames show.
            ratio = min(max(_OTHER_NOISE * ratio, 1 / ranges.law.correlation), 1)
        return (
            aligned
            if ratio == 1
            else replace(aligned, ranges=ranges.with_noise(float(ratio), ratio * ranges.law.correlation))
        )


def _bends(cells: np.ndarray) -> np.ndarray:
    """Compute the discrete Laplacian, scaled to have the variance of one cell."""
    return (
        cells[:-2, 1:-1] + cells[2:, 1:-1] + cells[1:-1, :-2] + cells[1:-1, 2:] - 4 * cells[1:-1, 1:-1]
    ) / 20**0.5


def _typical(squares: np.ndarray) -> float:
    """Estimate a variance from the median of squared normal deviates."""
    return sample_median(squares) / chi_squared_median(1)


@fused
def _stacked(bridged: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
    return np.stack([*bridged, 0 * bridged[0] if amplitude is None else amplitude])
