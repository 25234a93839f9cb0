"""Denoising the pixels' offsets by empirical Bayes shrinkage towards what they have in common.

The shrinkage of a single pixel is limited (Efron and Morris, "Limiting the Risk of Bayes and Empirical Bayes
Estimators", 1972), so that a pixel unlike the others keeps its offset.
"""

import numpy as np

from tofrecon.calibration._weights import ratio
from tofrecon.model.effects._offsets import TERMS, OffsetPolynomial

# No pixel is moved by more than this many standard errors from its own measurement.
_FARTHEST_SIGMAS = 3.0


def shrink_offsets(
    offsets: np.ndarray,
    variances: np.ndarray,
    *,
    has_surface: bool = True,
    reliable: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means of the (F, H, W) offsets, and their remaining standard errors.

    The prior is an `OffsetPolynomial` if it `has_surface`, plus a pattern of columns and one of rows, plus
    each pixel's own part, which the frequencies may share. The sizes of all parts come from the data. A pixel
    of infinite variance gets the prior. Only the `reliable` pixels, by default all, count for the sizes.
    """
    alive = np.isfinite(variances).all(axis=0)
    reliable = alive if reliable is None else reliable
    centre = np.angle(np.exp(1j * offsets[:, alive]).sum(axis=1))[:, None, None]
    offsets = centre + np.angle(np.exp(1j * (offsets - centre)))
    variances = np.maximum(variances, 1e-14)
    terms = np.ones((1, *alive.shape))
    if has_surface:
        terms = np.vstack([terms, OffsetPolynomial.at_pixels(np.eye(len(TERMS)), alive.shape)])
    shared = np.array(
        [
            _structure(image, noise, alive, reliable, terms)
            for image, noise in zip(offsets, variances, strict=True)
        ]
    )
    own, noise = (offsets - shared)[:, alive].T, variances[:, alive].T
    weights = reliable[alive] / (noise.mean(axis=1) + np.mean((offsets - shared)[:, reliable].T ** 2))
    moments = (own.T * weights) @ own - np.diag(weights @ noise)
    sizes, directions = np.linalg.eigh(moments / weights.sum())
    prior = (directions * np.maximum(sizes, 0)) @ directions.T
    gain = prior @ np.linalg.inv(prior + noise[:, :, None] * np.eye(len(prior)))
    reach = np.where(reliable[alive, None], _FARTHEST_SIGMAS * np.sqrt(noise), np.inf)
    shared[:, alive] += np.clip((gain @ own[..., None])[..., 0], own - reach, own + reach).T
    # The estimated variance of the own parts has a standard error, below which none can be ruled out.
    hidden = np.sqrt(2 * weights**2 @ noise**2) / weights.sum()
    unknown = np.empty_like(shared)
    unknown[:] = np.diag(prior)[:, None, None]
    unknown[:, alive] = np.einsum("pff->fp", prior - gain @ prior)
    return shared, np.sqrt(np.maximum(unknown, hidden[:, None, None]))


def _structure(
    image: np.ndarray, noise: np.ndarray, alive: np.ndarray, reliable: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Fit the smooth `terms` to an image, and add its shrunk column and row means."""
    weights = alive / (noise + image[reliable].var())
    rows = terms.reshape(len(terms), -1)
    weighted = rows * weights.ravel()
    structure = np.tensordot(
        np.linalg.lstsq(weighted @ rows.T, weighted @ image.ravel(), rcond=None)[0], terms, 1
    )
    for axis in (0, 1):
        rest, total = image - structure, weights.sum(axis=axis, keepdims=True)
        means = ratio((weights * rest).sum(axis=axis, keepdims=True), total)
        errors = ratio((weights**2 * rest**2).sum(axis=axis, keepdims=True), total**2)
        size = max(np.mean(means**2 - errors), 0)
        structure = structure + means * ratio(size, size + errors)
    return structure
