"""Each pixel's offset beyond the smooth pattern, also of those that never saw the board's plane.

That needs no known distance: most surfaces are smooth, so neighbours should agree.
"""

import numpy as np

from tofrecon.calibration._board.views import angle_of, box
from tofrecon.calibration._shrinkage import shrink_offsets
from tofrecon.calibration._weights import directions, ratio, trust
from tofrecon.model._phasors import turns

WINDOW_PX, _EDGE_SHARPNESS = 7, 10.0
_SMOOTH_PX, _SMOOTH_TIMES, _SCENE_DOUBT = 21, 5.0, 30.0
_LEAST_ERROR_RAD = 1e-3
# Beyond this error, a phase is mostly noise.
_MOST_ERROR_RAD = 0.5
# Which way a pixel's offset is measured depends on the variances; neighbours miss what they have in common.
_PLANE_PREFERENCE = 2.0


def fine_pattern(
    phasors: np.ndarray, noise: np.ndarray, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's offset against its neighbours, and its precision. A `start` is improved on.

    From one frequency's phasors (V, H, W), and the variance of their components.
    """
    pull, precision = np.zeros((2, *phasors.shape[1:]), np.float32)
    evening = 1 if start is None else turns(-start)
    for image, level in zip(phasors, noise, strict=True):
        own = np.maximum(level / np.maximum(np.abs(image) ** 2, level), _LEAST_ERROR_RAD**2)
        variance, miss = own + box(own, WINDOW_PX) / WINDOW_PX**2, against_neighbours(image * evening)
        rough = np.maximum(box(miss**2 / variance, WINDOW_PX), 1)
        weight = (variance < _MOST_ERROR_RAD**2) / (variance * rough)
        # At first the pattern itself is rough. After that, what is rougher than usual is an edge.
        if start is not None and (usual := rough[::3, ::3][weight[::3, ::3] > 0]).size:
            weight *= trust(_EDGE_SHARPNESS * rough / np.median(usual))
        pull += weight * miss
        precision += weight
    pattern = pull / (precision + _MOST_ERROR_RAD**-2) + (0 if start is None else start)
    # A bend or an edge that stays in place through all views passes for offsets, but for smooth ones.
    smooth = box(box(pattern, WINDOW_PX - 2) ** 2, WINDOW_PX)
    doubt = _SCENE_DOUBT * np.maximum(smooth - _SMOOTH_TIMES * np.percentile(smooth, 25), 0)
    # What is left of a smooth part is the scene's curvature, since neighbours cannot show the offsets'.
    precision = precision / (1 + doubt * precision)
    return pattern - ratio(box(precision * pattern, _SMOOTH_PX), box(precision, _SMOOTH_PX)), precision


def believed(pattern: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """As much of the pattern as stands out from its errors."""
    sure = precision >= np.median(precision)
    size = max(np.mean(pattern[sure] ** 2 - ratio(1, precision[sure])), 0)
    return pattern * size * precision / (1 + size * precision)


def against_neighbours(image: np.ndarray) -> np.ndarray:
    """The phase of each phasor less that of the window around it, in which a slope cancels."""
    unit, reach = directions(image), WINDOW_PX // 2
    # Beyond the border, the phase goes on with the same slope.
    padded = np.pad(unit, reach, "edge") ** 2 * np.pad(unit, reach, "reflect").conj()
    return angle_of(unit * box(padded, WINDOW_PX)[reach:-reach, reach:-reach].conj())


class PlaneOffsets:
    """Each pixel's weighted mean phase error, (F, H, W), over the views in which it is on the plane."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sums = np.zeros((4, *shape))

    def add(self, seen: np.ndarray, errors: np.ndarray) -> None:
        """`errors` (F, P) are the phasors at the pixels `seen`, with noise 1 and an expected phase of 0."""
        misses = angle_of(errors)
        weights = np.minimum(np.abs(errors), 1 / _LEAST_ERROR_RAD) ** 2 * (np.abs(misses) < np.pi / 2)
        self._sums[..., seen] += [weights > 0, weights, weights * misses, weights * misses**2]

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and their precisions, which fall as far as the views disagree beyond their noise."""
        counts, weights, firsts, seconds = self._sums
        means = ratio(firsts, weights)
        scatter, freedom = (a.sum(axis=(1, 2)) for a in (seconds - means * firsts, np.maximum(counts - 1, 0)))
        return means, weights / np.maximum(ratio(scatter, freedom), 1)[:, None, None]


def fine_offsets(
    on_plane: tuple[np.ndarray, np.ndarray], by_neighbours: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(F, H, W) offsets and their standard errors, from two estimates with their precisions."""
    direct = _PLANE_PREFERENCE * on_plane[1] > by_neighbours[1]
    offsets, precisions = np.where(direct, on_plane, by_neighbours)
    variances = 1 / np.maximum(precisions, _MOST_ERROR_RAD**-2)
    spread = variances.sum(axis=0)
    return shrink_offsets(offsets, variances, has_surface=False, sure=spread <= np.median(spread))
