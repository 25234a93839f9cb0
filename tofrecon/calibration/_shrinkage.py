"""Less noise in the offsets, by learning what they have in common (empirical Bayes)."""

import numpy as np

from tofrecon.calibration._weights import ratio
from tofrecon.model.effects._offsets import TERMS, OffsetPolynomial

# A pixel unlike the others stays within this many standard errors of its own measurement.
_FARTHEST_SIGMAS = 3.0


def shrink_offsets(
    offsets: np.ndarray, variances: np.ndarray, *, has_surface: bool = True, sure: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means of the (F, H, W) offsets, and their remaining standard errors.

    The prior is an `OffsetPolynomial` if it `has_surface`, plus a pattern of columns and one of rows, plus
    each pixel's own part, which the frequencies may share. The sizes of all parts come from the data. A pixel
    of infinite variance gets the prior. Where only some pixels are `sure`, they alone size the own parts.
    """
    alive = np.isfinite(variances).all(axis=0)
    sure = alive if sure is None else sure
    centre = np.angle(np.exp(1j * offsets[:, alive]).sum(axis=1))[:, None, None]
    offsets = centre + np.angle(np.exp(1j * (offsets - centre)))
    variances = np.maximum(variances, 1e-14)
    terms = np.ones((1, *alive.shape))
    if has_surface:
        terms = np.vstack([terms, OffsetPolynomial.at_pixels(np.eye(len(TERMS)), alive.shape)])
    shared = np.array(
        [
            _structure(image, noise, alive, sure, terms)
            for image, noise in zip(offsets, variances, strict=True)
        ]
    )
    own, noise = (offsets - shared)[:, alive].T, variances[:, alive].T
    weights = sure[alive] / (noise.mean(axis=1) + np.mean((offsets - shared)[:, sure].T ** 2))
    moments = (own.T * weights) @ own - np.diag(weights @ noise)
    sizes, directions = np.linalg.eigh(moments / weights.sum())
    prior = (directions * np.maximum(sizes, 0)) @ directions.T
    gain = prior @ np.linalg.inv(prior + noise[:, :, None] * np.eye(len(prior)))
    reach = np.where(sure[alive, None], _FARTHEST_SIGMAS * np.sqrt(noise), np.inf)
    shared[:, alive] += np.clip((gain @ own[..., None])[..., 0], own - reach, own + reach).T
    # Own parts below the standard error of their estimated size may be there, although the data show none.
    hidden = np.sqrt(2 * weights**2 @ noise**2) / weights.sum()
    unknown = np.empty_like(shared)
    unknown[:] = np.diag(prior)[:, None, None]
    unknown[:, alive] = np.einsum("pff->fp", prior - gain @ prior)
    return shared, np.sqrt(np.maximum(unknown, hidden[:, None, None]))


def _structure(
    image: np.ndarray, noise: np.ndarray, alive: np.ndarray, sure: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    weights = alive / (noise + image[sure].var())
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
