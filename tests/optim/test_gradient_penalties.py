"""`minimize` with the lifting solver, against a convex solver and dynamic programming."""

import cvxpy as cp
import numpy as np
import pytest

from tofrecon import InputError
from tofrecon.optim import GradientPenalty, Lifting, Problem, least_squares, minimize, total_variation

HUBER = (lambda t: np.where(t < 0.2, t * t / 0.4, t - 0.1), lambda t: np.minimum(t / 0.2, 1))
LOG = (lambda t: np.log1p(4 * t) / 4, lambda t: 1 / (1 + 4 * t))
CAUCHY = (lambda t: np.log1p(25 * t * t) / 10, lambda t: 5 * t / (1 + 25 * t * t))
QUADRATIC = (np.square, lambda t: 2 * t)
TV = (np.positive, np.ones_like)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(7,), (1, 5), (4, 5)])
def test_the_gradient_matches_finite_differences(isotropic, shape):
    u, direction, weight = np.random.default_rng(0).random((3, *shape))
    penalty = GradientPenalty(*CAUCHY, weight=weight, isotropic=isotropic)
    slope = (penalty(u + 1e-6 * direction) - penalty(u - 1e-6 * direction)).sum() / 2e-6
    assert np.vdot(penalty.gradient(u), direction) == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    ("gamma", "isotropic", "convex"),
    [
        (TV, True, lambda steps: cp.norm(steps, 2, axis=0)),
        (TV, False, lambda steps: cp.sum(cp.abs(steps), axis=0)),
        (HUBER, False, lambda steps: cp.sum(cp.huber(steps, 0.2), axis=0) / 0.4),
        (QUADRATIC, True, lambda steps: cp.sum(cp.square(steps), axis=0)),
    ],
)
def test_convex_problems_match_a_convex_solver(gamma, isotropic, convex):
    rng = np.random.default_rng(0)
    matrix = np.eye(30) + 0.05 * rng.normal(size=(30, 30))
    data, weight = rng.random(30), rng.uniform(0.05, 0.15, (5, 6))
    penalty = GradientPenalty(*gamma, weight=weight, isotropic=isotropic)
    found = minimize(Problem(least_squares(matrix, data), lambda u: u, penalty, (0, 1)), np.zeros((5, 6)))

    def forward(n):
        return np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)])

    u = cp.Variable(30, bounds=[0, 1])
    steps = cp.vstack([np.kron(forward(5), np.eye(6)) @ u, np.kron(np.eye(5), forward(6)) @ u])
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(matrix @ u - data) / 2 + weight.ravel() @ convex(steps))
    ).solve()
    assert found.success
    assert found.fun == pytest.approx(best, rel=1e-3)


def waves(u):
    return np.stack([np.cos(3 * u), np.sin(3 * u), np.cos(4 * u), np.sin(4 * u)])


@pytest.mark.parametrize("gamma", [TV, LOG, HUBER, CAUCHY])
def test_a_wrapped_signal_reaches_the_minimum_of_dynamic_programming(gamma):
    truth = np.repeat([1.0, 4.2, 2.6], 10)
    data = waves(truth) + 0.4 * np.random.default_rng(1).normal(size=(4, 30))
    problem = Problem(least_squares(None, data), waves, GradientPenalty(*gamma), (0, 5))
    found = minimize(problem, np.full(30, 0.1))

    labels, best = np.linspace(0, 5, 501), np.zeros(501)
    jumps = gamma[0](abs(labels - labels[:, None]))
    for sample in data.T:
        best = (best + jumps).min(axis=1) + ((waves(labels).T - sample) ** 2).sum(axis=1) / 2
    assert found.fun == pytest.approx(best.min(), rel=0.01)
    assert abs(found.x - truth).max() < 0.3


@pytest.mark.parametrize("turn", [False, True])
def test_reweighting_keeps_an_edge_along_either_axis(turn):
    image = np.repeat([[0.0, 4.0]], 3, axis=1).repeat(4, axis=0)
    image = image.T if turn else image
    penalty = GradientPenalty(*LOG, isotropic=False)
    found = minimize(Problem(least_squares(None, image), lambda u: u, penalty, (0, 4)), image)
    # Each side gives way by s, where 3 s = γ′(4 − 2 s). Total variation would give 1/3.
    np.testing.assert_allclose(abs(found.x - image), np.roots([24, -51, 1]).min(), atol=2e-3)


def lift(penalty, shape=(3, 3), bounds=(0, 1)):
    problem = Problem(least_squares(None, np.zeros(shape)), np.sin, penalty, bounds)
    return minimize(problem, np.full(shape, 0.5), solver=Lifting())


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("needs a gradient penalty", lambda: lift(np.abs)),
        ("signal or an image", lambda: lift(total_variation(1), (2, 2, 2))),
        ("one range", lambda: lift(total_variation(1), bounds=(0, [1, 2, 3]))),
        ("weight is negative", lambda: total_variation(-1)),
        ("weight has shape", lambda: lift(total_variation(np.ones(2)))),
        ("small ε", lambda: lift(GradientPenalty(np.sqrt, lambda t: 0.5 / np.sqrt(t)))),
    ],
)
def test_bad_input_is_refused(cause, call):
    with pytest.raises(InputError, match=cause):
        call()
