"""Two estimates of each pixel's own offset, beyond the smooth pattern, and their combination.

One is the pixel's mean residual on the board's plane. The other serves pixels that never saw the plane: most
surfaces are smooth, so a pixel's phase should agree with its neighbours'.
"""

import numpy as np

from tofrecon.calibration._board.views import angle_of, box
from tofrecon.calibration._shrinkage import shrink_offsets
from tofrecon.calibration._weights import directions, ratio, robust_weight
from tofrecon.model._phasors import unit_phasor

# The side of the window of neighbours, and of the wider one whose mean is removed as the scene's curvature.
_WINDOW_PX, _SMOOTH_PX = 7, 21
# The factor on a window's mean χ², over the median one, before its robust weight. Edges count half at 2.5.
_EDGE_SHARPNESS = 10.0
# Where the pattern's smooth power exceeds this multiple of its lower quartile, a surface that stayed in view
# is taken to cause it. The excess times the second factor is added to the variance.
_SMOOTH_TIMES, _SCENE_VARIANCE_FACTOR = 5.0, 30.0
# A floor on a phase's standard error, so that no bright pixel of an exact view dominates.
_LEAST_ERROR_RAD = 1e-3
# Beyond this error, a phase is mostly noise.
_MOST_ERROR_RAD = 0.5
# The estimate on the plane is preferred down to half of the other's precision, since a comparison with
# neighbours misses the offset that they have in common.
_PLANE_PREFERENCE = 2.0


def fine_pattern(
    phasors: np.ndarray, noise: np.ndarray, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each pixel's offset against its neighbours, and its inverse variance, at one frequency.

    Args:
        phasors, noise: (V, H, W), the phasors and the variance of their components.
        start: an earlier estimate to improve on.
    """
    pull, precision = np.zeros((2, *phasors.shape[1:]), np.float32)
    correction = 1 if start is None else unit_phasor(-start)
    for image, level in zip(phasors, noise, strict=True):
        own = np.maximum(level / np.maximum(np.abs(image) ** 2, level), _LEAST_ERROR_RAD**2)
        variance, residual = (
            own + box(own, _WINDOW_PX) / _WINDOW_PX**2,
            against_neighbours(image * correction),
        )
        rough = np.maximum(box(residual**2 / variance, _WINDOW_PX), 1)
        weight = (variance < _MOST_ERROR_RAD**2) / (variance * rough)
        # Once the `start` has removed the fixed pattern, a window that is still rough holds an edge.
        if start is not None and (usual := rough[::3, ::3][weight[::3, ::3] > 0]).size:
            weight *= robust_weight(_EDGE_SHARPNESS * rough / np.median(usual))
        pull += weight * residual
        precision += weight
    pattern = pull / (precision + _MOST_ERROR_RAD**-2) + (0 if start is None else start)
    # A bend or an edge that stays in place through all views looks like a patch of similar offsets.
    smooth = box(box(pattern, _WINDOW_PX - 2) ** 2, _WINDOW_PX)
    scene_variance = _SCENE_VARIANCE_FACTOR * np.maximum(
        smooth - _SMOOTH_TIMES * np.percentile(smooth, 25), 0
    )
    precision = precision / (1 + scene_variance * precision)
    # A comparison with neighbours cannot show smooth offsets, so any smooth rest is the scene's curvature.
    return pattern - ratio(box(precision * pattern, _SMOOTH_PX), box(precision, _SMOOTH_PX)), precision


def shrunk(pattern: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Shrink the pattern towards 0 by a Wiener gain, with its variance taken from the better half."""
    reliable = precision >= np.median(precision)
    size = max(np.mean(pattern[reliable] ** 2 - ratio(1, precision[reliable])), 0)
    return pattern * size * precision / (1 + size * precision)


def against_neighbours(image: np.ndarray) -> np.ndarray:
    """The phase of each phasor less that of the window around it, in which a slope cancels."""
    unit, reach = directions(image), _WINDOW_PX // 2
    # Beyond the border, the phase goes on with the same slope.
    padded = np.pad(unit, reach, "edge") ** 2 * np.pad(unit, reach, "reflect").conj()
    return angle_of(unit * box(padded, _WINDOW_PX)[reach:-reach, reach:-reach].conj())


class PlaneOffsets:
    """Each pixel's weighted mean phase error, (F, H, W), over the views in which it is on the plane."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sums = np.zeros((4, *shape))

    def add(self, seen: np.ndarray, errors: np.ndarray) -> None:
        """Add a view. `errors` (F, P) are its phasors at `seen`, over the noise, less the predicted phase."""
        residuals = angle_of(errors)
        weights = np.minimum(np.abs(errors), 1 / _LEAST_ERROR_RAD) ** 2 * (np.abs(residuals) < np.pi / 2)
        self._sums[..., seen] += [weights > 0, weights, weights * residuals, weights * residuals**2]

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and their precisions, which fall as far as the views disagree beyond their noise."""
        counts, weights, firsts, seconds = self._sums
        means = ratio(firsts, weights)
        scatter, freedom = (a.sum(axis=(1, 2)) for a in (seconds - means * firsts, np.maximum(counts - 1, 0)))
        return means, weights / np.maximum(ratio(scatter, freedom), 1)[:, None, None]


def fine_offsets(
    on_plane: tuple[np.ndarray, np.ndarray], by_neighbours: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Take each pixel's more precise estimate, and give shrunk (F, H, W) offsets and standard errors."""
    direct = _PLANE_PREFERENCE * on_plane[1] > by_neighbours[1]
    offsets, precisions = np.where(direct, on_plane, by_neighbours)
    variances = 1 / np.maximum(precisions, _MOST_ERROR_RAD**-2)
    spread = variances.sum(axis=0)
    return shrink_offsets(offsets, variances, has_surface=False, reliable=spread <= np.median(spread))
