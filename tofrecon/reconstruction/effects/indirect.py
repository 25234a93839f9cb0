"""Each cell's final multipath and standard error, from the finished fit and the cell's own residual.

Cells that a mirror's echo swamps go to `two_path.py`. The fit is only read; `multipath.py` corrects the
frame.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.reconstruction.effects import fitted
from tofrecon.reconstruction.effects.disagreement import cholesky, whitened
from tofrecon.reconstruction.effects.fit import EffectsFit
from tofrecon.reconstruction.effects.surfaces import along_surfaces
from tofrecon.reconstruction.effects.two_path import direct_returns

# A cell is swamped by an echo if the model misses it by this share of its light, beyond so many deviations,
# and so it does with this share of the cells within the radius.
_ECHO, _ECHO_SIGMAS, _SWAMPED_AREA, _SWAMPED_RADIUS = 0.2, 2.5, 0.25, 3


@dataclass(frozen=True, eq=False)
class Indirect:
    """The multipath at the cells, and the error that is left after removing it.

    Attributes:
        multipath_factor: (F, h, w), all light over the direct light.
        bias_m: what the indirect light adds to the depth.
        error_m: the root mean square error of the corrected depth, from all effects but noise.
    """

    multipath_factor: np.ndarray
    bias_m: np.ndarray
    error_m: np.ndarray


def indirect_of(fit: EffectsFit) -> Indirect:
    """Add each cell's local indirect light to the fit's, and estimate the standard error."""
    model, k, shape = fit.model, fit.cells.wavenumbers, fit.model.depth.shape
    remainder, unexplained = _own_remainder(fit)
    multipath_factor = model.multipath_factor * (1 + remainder)
    depth = model.depth - (model.depth_weights * np.angle(1 + remainder)).sum(axis=0)
    size = fitted.BIAS**2 * squared(multipath_factor - 1).mean(axis=0) / (k**2).mean()
    own = fit.misfit * fit.linear.own_variance.reshape(shape) + size
    error = np.sqrt(fitted.WIDER**2 * fit.shared_variance + own + unexplained + np.median(size))
    if fit.multipath_chance and len(k) > 1 and not fit.cells.one_amplitude:
        _separate_echoes(fit, multipath_factor, depth, error)
    return Indirect(multipath_factor, (model.depth_weights * np.angle(multipath_factor)).sum(axis=0), error)


def _own_remainder(fit: EffectsFit) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each cell's indirect light beyond the fit's, and the depth variance that the rest implies."""
    model, disagreement, k = fit.model, fit.cells.disagreement, fit.cells.wavenumbers
    if not disagreement.count:
        return np.zeros_like(model.multipath_factor), np.zeros_like(model.depth)
    variance = (model.variance + fit.cells.mixing_variance).reshape(len(k), -1)
    shape, weights = model.depth.shape, 1 / variance.mean(axis=0)
    residual = disagreement(model.logs.reshape(len(k), -1)).reshape(-1, *shape)
    residual, pooled = along_surfaces(fit.patches, residual, weights.reshape(shape))
    residual, spectra = residual.reshape(len(residual), -1), fit.linear.own_spectra * fit.misfit**0.5
    directions = disagreement(spectra)
    noise = disagreement.covariance(variance * np.minimum(1.5 * weights / pooled.ravel(), 1))
    lower = cholesky(noise + np.einsum("min,mjn->ijn", directions, directions))
    amounts = (whitened(lower, directions) * whitened(lower, residual)).sum(axis=1)
    beyond = np.maximum((residual**2).mean(axis=0) - 2 * np.trace(noise) / len(noise), 0)
    remainder = (amounts[:, None] * spectra).sum(axis=0).reshape(-1, *shape)
    return remainder, fitted.UNEXPLAINED**2 * beyond.reshape(shape) / (k**2).mean()


def _separate_echoes(
    fit: EffectsFit, multipath_factor: np.ndarray, depth: np.ndarray, error: np.ndarray
) -> None:
    """Overwrite the three arrays with a two-path model's results where an echo swamps the direct light."""
    model, cells, k = fit.model, fit.cells, fit.cells.wavenumbers
    returned = model.returned
    weights = k * np.abs(returned)
    turned = (weights * np.angle(returned * unit_phasor(-k * depth))).sum(axis=0)
    apparent = depth + turned / ((weights * k).sum(axis=0) + 1e-20)
    seen, noise = returned * unit_phasor(-k * apparent), model.variance.mean(axis=0)
    limit = _ECHO**2 + _ECHO_SIGMAS**2 * (noise + cells.mixing_variance.mean(axis=0))
    swamped = cells.usable & (
        np.minimum(_miss(seen), _miss(model.direct * unit_phasor(-k * model.depth))) > limit
    )
    at = np.nonzero(swamped & (box_mean(swamped.astype(np.float32), _SWAMPED_RADIUS) > _SWAMPED_AREA))
    if not at[0].size:
        return
    distance = fit.geometry.distances(apparent)
    scene_m = max(float(np.median(distance[cells.usable])), 0.1)
    found, error[at] = direct_returns(seen[:, *at], noise[at], distance[at], np.array(at), k[:, 0], scene_m)
    depth[at] = apparent[at] + found - distance[at]
    light = returned[:, at[0], at[1]] * unit_phasor(-k[:, 0] * depth[at])
    multipath_factor[:, at[0], at[1]] = light / np.sqrt(squared(light).mean(axis=0))


def _miss(phasors: np.ndarray) -> np.ndarray:
    """Give the share of the power that one real amplitude leaves unexplained, per degree of freedom."""
    count = len(phasors)
    explained = phasors.real.sum(axis=0) ** 2 / (count * squared(phasors).sum(axis=0) + 1e-30)
    return (1 - explained) * count / (2 * count - 2)
