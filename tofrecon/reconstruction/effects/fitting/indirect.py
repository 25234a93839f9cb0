"""The outer iteration on indirect light: wraps, surfaces, gathering, fitting, and again."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model import Source
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import squared, turns
from tofrecon.model.multipath import Patches
from tofrecon.reconstruction.effects.fitting.bounces import Bounces
from tofrecon.reconstruction.effects.fitting.disagreement import cholesky, whitened
from tofrecon.reconstruction.effects.fitting.echoes import direct_returns
from tofrecon.reconstruction.effects.fitting.flatness import flattest_factor
from tofrecon.reconstruction.effects.fitting.joint import ALL, JointFit
from tofrecon.reconstruction.effects.fitting.relief import along_surfaces, smooth_patches
from tofrecon.reconstruction.effects.fitting.wraps import joint_depths, refined

# For the normals, a depth counts as this share of itself and of its bias off. Less would let an error in a
# normal grow from round to round.
_RELIEF_ERROR, _RELIEF_SHARE = 2e-3, 0.3
# The depth error that is left, as shares of the prediction and of the disagreement that it does not explain.
_PREDICTION_DOUBT, _DISAGREEMENT_DOUBT = 0.17, 0.55
_GUESS_DOUBT = 0.3
# A cell is swamped by an echo from this disagreement, beyond this many standard deviations of the noise.
_ECHO, _ECHO_SIGMAS = 0.2, 2.5
# It counts if this share of the cells within this radius are swamped too.
_SWAMPED_AREA, _SWAMPED_RADIUS = 0.25, 3


@dataclass(frozen=True, eq=False)
class Indirect:
    """What indirect light has done to the cells.

    Attributes:
        excess: (F, h, w), the phasors over those of the direct light.
        bias_m, error_m: (h, w), what that adds to the depth, and the root mean square error of that.
    """

    excess: np.ndarray
    bias_m: np.ndarray
    error_m: np.ndarray
    source: Source


def fit_indirect(
    backend: Backend,
    fit: JointFit,
    bounces: Bounces,
    rays: np.ndarray,
    bounds: tuple[float, float],
    rounds: int,
) -> Indirect | None:
    """None if the frequencies do not bear the prediction out."""
    several, unexplained = len(fit.k) > 1, np.zeros_like(fit.depth)
    for _ in range(rounds):
        _unwrap(backend, fit, bounds)
        bias = (_RELIEF_SHARE**2 * squared(fit.excess - 1)).mean(axis=0) / (fit.k**2).mean()
        patches = _patches(backend, fit, rays, bias + (_RELIEF_ERROR * fit.depth) ** 2)
        bounces.gather(patches, fit.seen * turns(-fit.k * fit.depth), fit.amplitude, fit.usable)
        fit.bounces, fit.remainder = bounces, np.zeros_like(fit.remainder)
        fit.update()
        if several:
            if not fit.step():
                fit.step()
            if not bounces.kept:
                return None
            unexplained = _take_up_remainder(fit, bounces, patches)

    factor = 1.0
    if not several and not bounces.measured:
        apparent, predicted = refined(fit.seen, fit.k, fit.depth), fit.excess - 1
        images = apparent.reshape(fit.shape), predicted.reshape(fit.shape)
        factor = flattest_factor(patches, *images, float(fit.k[0, 0]))
        bounces.values[:4] *= factor
        fit.update()

    shares = fit.k**2 / (fit.k**2).sum()
    predicted = (shares * squared(fit.excess - 1 - fit.remainder)).sum(axis=0)
    unexplained += (shares * squared(fit.remainder)).sum(axis=0)
    squares = _PREDICTION_DOUBT**2 * (predicted + np.median(predicted)) + _DISAGREEMENT_DOUBT**2 * unexplained
    if not several:
        # Nothing has checked the source's strength, nor taken up any of the remainder.
        # Hidden light can fake flat walls, so a weaker source is no reason for less doubt.
        squares += (0 if bounces.measured else _GUESS_DOUBT**2) * predicted / min(factor, 1) ** 4
        squares += squared(bounces.remainders(ALL)).sum(axis=0)[0]
    doubt = np.sqrt(squares / (fit.k**2).mean())
    apparent = refined(fit.seen, fit.k, fit.depth)
    if several and not fit.cells.one_amplitude:
        _resolve_echoes(fit, apparent, doubt)
    _lean_on_planes(backend, fit, rays, doubt)
    bias, doubt = (apparent - fit.depth).reshape(fit.shape), doubt.reshape(fit.shape)
    return Indirect(fit.excess.reshape(-1, *fit.shape), bias, doubt, bounces.source())


def _unwrap(backend: Backend, fit: JointFit, bounds: tuple[float, float]) -> None:
    direct, variance = fit.seen / fit.excess, fit.variance + 0.1 * squared(fit.excess - 1)
    direct, variance = direct.reshape(-1, *fit.shape), variance.reshape(-1, *fit.shape)
    fit.depth = joint_depths(backend, direct, variance, fit.cells.wavenumbers, bounds).ravel()


def _depth_variance(fit: JointFit) -> np.ndarray:
    return 1 / (fit.k**2 / fit.variance).sum(axis=0)


def _patches(backend: Backend, fit: JointFit, rays: np.ndarray, variance: np.ndarray) -> Patches:
    deviation = np.sqrt(_depth_variance(fit) + variance)
    return smooth_patches(backend, fit.depth.reshape(fit.shape), deviation.reshape(fit.shape), rays)


def _take_up_remainder(fit: JointFit, bounces: Bounces, patches: Patches) -> np.ndarray:
    """Explain what still disagrees, smoothed along each surface, by the likeliest light; its square."""
    variance = fit.variance + fit.mixing
    own = 1 / variance.mean(axis=0)
    residual, pooled = along_surfaces(patches, fit.residual().reshape(-1, *fit.shape), own.reshape(fit.shape))
    residual, remainders = residual.reshape(len(residual), -1), bounces.remainders(ALL)
    directions = fit.disagreement(remainders * (1 / fit.excess))
    covariance = fit.disagreement.covariance(variance * np.minimum(1.5 * own / pooled.ravel(), 1))
    lower = cholesky(covariance + np.einsum("min,mjn->ijn", directions, directions))
    amounts = (whitened(lower, directions) * whitened(lower, residual)).sum(axis=1)
    fit.remainder = (amounts[:, None] * remainders).sum(axis=0)
    fit.update()
    # A cell on an edge disagrees with itself, which says nothing of the pixels in it.
    return np.maximum((residual**2).mean(axis=0) - np.trace(covariance) / len(lower), 0)


def _resolve_echoes(fit: JointFit, apparent: np.ndarray, doubt: np.ndarray) -> None:
    """Where the frequencies disagree more than any small remainder explains, look for a second return."""

    def miss(phasors: np.ndarray) -> np.ndarray:
        count = len(phasors)
        explained = phasors.real.sum(axis=0) ** 2 / (count * squared(phasors).sum(axis=0) + 1e-30)
        return (1 - explained) * count / (2 * count - 2)

    seen, direct = fit.seen * turns(-fit.k * apparent), fit.seen / (fit.excess - fit.remainder + 1e-6)
    direct *= turns(-fit.k * refined(direct, fit.k, fit.depth))
    variance = (fit.variance * squared(fit.excess)).sum(axis=0) / squared(fit.excess).sum(axis=0)
    limit = _ECHO**2 + _ECHO_SIGMAS**2 * (variance + fit.mixing.mean(axis=0))
    swamped = (fit.usable & (miss(seen) > limit) & (miss(direct) > limit)).reshape(fit.shape)
    # A line of such cells is an outline, with two surfaces in its pixels, and a speck is chance.
    at = np.flatnonzero(swamped & (box_mean(swamped.astype(np.float32), _SWAMPED_RADIUS) > _SWAMPED_AREA))
    if at.size:
        places, scene_m = np.array(np.unravel_index(at, fit.shape)), float(np.median(fit.depth[fit.usable]))
        found = direct_returns(seen[:, at], variance[at], apparent[at], places, fit.k, max(scene_m, 0.1))
        fit.depth[at], doubt[at] = found
        excess = fit.seen[:, at] * turns(-fit.k * fit.depth[at])
        fit.excess[:, at] = excess / np.sqrt(squared(excess).mean(axis=0))


def _lean_on_planes(backend: Backend, fit: JointFit, rays: np.ndarray, doubt: np.ndarray) -> None:
    """The prediction's own roughness is no relief of the scene. Within its doubt, smoothness decides."""
    rough = fit.depth - _patches(backend, fit, rays, doubt**2).distance_m.ravel()
    shift = (rough * doubt**2 / (doubt**2 + _depth_variance(fit))).clip(-2 * doubt, 2 * doubt)
    fit.excess, fit.depth = fit.excess * turns(fit.k * shift), fit.depth - shift
