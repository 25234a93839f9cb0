"""Each cell's final multipath and standard error, from the finished fit and the cell's own residual.

The fit is only read; `multipath.py` corrects the frame.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon.model._phasors import squared
from tofrecon.reconstruction.effects import fitted
from tofrecon.reconstruction.effects.disagreement import cholesky, whitened
from tofrecon.reconstruction.effects.fit import EffectsFit
from tofrecon.reconstruction.effects.surfaces import along_surfaces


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
    size = fitted.BIAS**2 * squared(multipath_factor - 1).mean(axis=0) / (k**2).mean()
    own = fit.misfit * fit.linear.own_variance.reshape(shape) + size
    error = np.sqrt(fitted.WIDER**2 * fit.shared_variance + own + unexplained + np.median(size))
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
