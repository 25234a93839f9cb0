"""Bayesian model averaging over which effects are present, for one linearized step of the fit.

Each effect has a few alternative Gaussian priors, the first of which says that it is absent. Each combination
is a hypothesis, weighted by its marginal likelihood (MacKay, 1992). The covariance includes the spread
between the hypotheses. This is linear algebra on `Evidence`: it knows no image, and changes nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from tofrecon.model.effects import Prior
from tofrecon.model.posterior import Evidence
from tofrecon.reconstruction.effects import fitted

# Hypotheses below this share of the best one's weight are dropped, which saves their solution.
_NEGLIGIBLE = 0.01
# The log odds from which Kass and Raftery (1995) call evidence strong.
_STRONG = 3.0
# Prior log odds above this mean that the user has stated multipath.
_CERTAIN = 100.0
# The camera's hypotheses are solved in so many batches of similar rank, for speed.
_GROUPS = 6


@dataclass(frozen=True, eq=False)
class ModelAverage:
    """The posterior of the scene's parameters, followed by the camera's.

    Attributes:
        estimate: the average over the hypotheses whose effects have enough evidence to be corrected.
        covariance: that of all hypotheses, about the `estimate`.
        scene_chances: for each of the scene's blocks, the probabilities of its alternatives.
        camera_log_odds: for each of the camera's blocks, the log odds against its first alternative.
        on_camera: the evidence on the camera's parameters alone, under the likeliest scene.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    scene_chances: list[np.ndarray]
    camera_log_odds: list[float]
    on_camera: Evidence


def weighed(
    sharp: Evidence,
    data: Evidence,
    scene: Sequence[Sequence[Prior]],
    camera: Sequence[Sequence[Prior]],
    sharp_kinds: bool,
) -> ModelAverage:
    """Average over the hypotheses, for blocks of parameters that each have alternative priors.

    The scene's parameters, which are many, are eliminated first. Its last block is the multipath, and the one
    before is the surfaces. Either may explain the same residuals, so no hypothesis departs from the first
    alternative of both.

    The `sharp` evidence tells whether there is any multipath, and with `sharp_kinds` of which kind. `data`
    does all else.
    """
    *scenes, scene_choices = hypotheses(scene)
    is_allowed = ~scene_choices[:, -2:].all(axis=1)
    scenes, scene_choices = [each[is_allowed] for each in scenes], scene_choices[is_allowed]
    *cameras, camera_choices = hypotheses(camera)
    size, full = scenes[1].shape[1], data.curvature
    own, groups = Evidence(full[:size, :size], data.pull[:size]).convex(), _by_rank(cameras[2])
    scores, by_data, parts, (any_mean, any_root) = [], [], [], widest(camera)
    for log_chance, mean, root in zip(*scenes, strict=True):
        root = root[:, root.any(axis=0)]
        whole = np.zeros(np.add(root.shape, any_root.shape))
        whole[:size, : root.shape[1]], whole[size:, root.shape[1] :] = root, any_root
        (score,) = sharp.log_evidence(np.r_[mean, any_mean][None], whole[None])
        best, covariance = own.integrated(mean, root)
        # The scene's best values follow the camera's by this matrix.
        following = -covariance @ full[:size, size:]
        rest = Evidence(
            full[size:, size:] + full[size:, :size] @ following, data.pull[size:] - full[size:, :size] @ best
        ).convex()
        joint = cameras[0].copy()
        for members, roots in groups:
            joint[members] += rest.log_evidence(cameras[1][members], roots)
        overall = np.logaddexp.reduce(joint)
        scores.append(log_chance + score + joint - overall)
        if not sharp_kinds:
            by_data.append(log_chance + own.log_evidence(mean[None], root[None])[0] + overall)
        parts.append((best, covariance, following, rest))
    logs, bounces = np.array(scores), scene_choices[:, -1] > 0
    weights = _shares(logs)
    log_odds = [_log_odds(logs, (slice(None), each > 0)) for each in camera_choices.T]
    odds, before = _log_odds(logs, bounces), _log_odds(scenes[0], bounces)
    if not sharp_kinds:
        kinds, by_sharp = np.array(by_data)[bounces], logs[bounces]
        shifts = kinds - _log_sum(kinds) + _log_sum(by_sharp) - np.logaddexp.reduce(by_sharp, axis=1)
        logs[bounces] += shifts[:, None]
    # A correction that is not needed does harm, so an effect enters the estimate only with strong evidence.
    for each, its_odds in zip(camera_choices.T, log_odds, strict=True):
        logs[:, each > 0] += _log_gate(its_odds - _STRONG)
    # Multipath is likely beforehand, which counts in the uncertainty. A correction needs evidence.
    if before < _CERTAIN:
        logs[bounces] += _log_gate(odds - max(before, 0) - fitted.LEAST_EVIDENCE)
    gated = _shares(logs)

    first, second, estimate = np.zeros(len(full)), np.zeros(full.shape), np.zeros(len(full))
    for shares, gated_shares, part in zip(weights, gated, parts, strict=True):
        if not (kept := (shares > 0) | (gated_shares > 0)).any():
            continue
        (best, covariance, following, rest), shares, gated_shares = part, shares[kept], gated_shares[kept]
        means, covariances = rest.integrated(cameras[1][kept], cameras[2][kept])
        mapping = np.vstack([following, np.eye(len(full) - size)])
        joint = np.r_[best, 0 * means[0]] + means @ mapping.T
        first, estimate = first + shares @ joint, estimate + gated_shares @ joint
        second += (joint.T * shares) @ joint
        second += mapping @ np.tensordot(shares, covariances, 1) @ mapping.T
        second[:size, :size] += shares.sum() * covariance
    about_estimate = second - np.outer(first, first) + np.outer(first - estimate, first - estimate)
    chances = [np.bincount(each, gated.sum(axis=1)) for each in scene_choices.T]
    return ModelAverage(
        estimate, about_estimate, chances, log_odds, parts[int(weights.sum(axis=1).argmax())][-1]
    )


def _by_rank(roots: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group priors of about the same rank, and give their indices and roots without most empty columns."""
    used = roots.any(axis=1)
    ranks, columns = used.sum(axis=1), np.argsort(~used, axis=1, kind="stable")
    return [
        (members, np.take_along_axis(roots[members], columns[members, None, : ranks[members].max()], 2))
        for members in np.array_split(np.argsort(ranks, kind="stable"), min(_GROUPS, len(ranks)))
    ]


def _shares(logs: np.ndarray) -> np.ndarray:
    """Turn log weights into probabilities, without the negligible ones."""
    weights = np.maximum(np.exp(logs - logs.max()) - _NEGLIGIBLE, 0)
    return weights / weights.sum()


def _log_gate(excess_log_odds: float) -> float:
    """Give the logarithm of a factor on a weight, which rises from 0 to 1 as log odds pass a threshold."""
    return float(np.log(max(-np.expm1(-max(excess_log_odds, 0)), 1e-300)))


def _log_odds(logs: np.ndarray, chosen: Any) -> float:
    """Give the log odds of the hypotheses at the index `chosen` against all others."""
    others = np.ones(logs.shape, bool)
    others[chosen] = False
    return _log_sum(logs[chosen]) - _log_sum(logs[others])


def _log_sum(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs, axis=None, initial=-1e9))


def root_of(prior: Prior) -> np.ndarray:
    """The square matrix R whose R Rᵀ is the prior's covariance."""
    deviation, size = np.asarray(prior.deviation, float), np.size(prior.mean)
    if deviation.ndim < 2:
        return np.diag(np.broadcast_to(deviation, size))
    if deviation.shape == (size, size):
        return deviation
    variances, directions = np.linalg.eigh(deviation @ deviation.T)
    return directions * np.sqrt(np.where(variances > 1e-12 * variances.max(initial=0), variances, 0))


def hypotheses(blocks: Sequence[Sequence[Prior]]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """List all combinations of the blocks' alternatives: log priors, means, covariance roots and choices."""
    choices = np.array(list(product(*(range(len(block)) for block in blocks))), int)
    size = sum(np.size(block[0].mean) for block in blocks)
    logs, means, roots = (
        np.zeros(len(choices)),
        np.zeros((len(choices), size)),
        np.zeros((len(choices), size, size)),
    )
    start = 0
    for block, chosen in zip(blocks, choices.T, strict=True):
        own = slice(start, start := start + np.size(block[0].mean))
        logs += np.log([prior.chance + 1e-300 for prior in block])[chosen]
        means[:, own] = np.array([np.ravel(prior.mean) for prior in block])[chosen]
        roots[:, own, own] = np.array([root_of(prior) for prior in block])[chosen]
    return logs, means, roots[..., roots.any(axis=(0, 1))], choices


def widest(blocks: Sequence[Sequence[Prior]]) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and covariance root of the prior in which every plausible effect is present."""
    likely = ([each for each in block if each.chance > 1e-3] for block in blocks)
    chosen = [[max(block, key=lambda each: float(np.abs(each.deviation).sum()))] for block in likely]
    _, means, roots, _ = hypotheses(chosen)
    return means[0], roots[0]


def without_negative(average: ModelAverage, chosen: np.ndarray) -> np.ndarray:
    """Condition the estimate on those of the `chosen` values being 0 that would be negative."""
    estimate, covariance = average.estimate, average.covariance
    for _ in chosen:
        if estimate[worst := chosen[estimate[chosen].argmin()]] > -1e-6:
            break
        following = covariance[worst] / covariance[worst, worst]
        estimate, covariance = (
            estimate - following * estimate[worst],
            covariance - np.outer(following, covariance[worst]),
        )
    return estimate
