"""The paper's lemmas and special cases, on random problems."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from tofrecon.optim import (
    Diagonal,
    GridSearch,
    Linear,
    Outer,
    Problem,
    additive,
    kullback_leibler,
    least_squares,
    minimize,
    truncated_quadratic,
)

M, N, BOUNDS = 4, 6, (-2.0, 2.0)
CONCAVE = Outer(np.log1p, lambda z: 1 / (1 + z), 1.0, Linear())
OUTERS = {
    "dense": lambda a, f: least_squares(a, f),
    "euclidean": lambda a, f: least_squares(a, f, diagonal=False),
    "sparse": lambda a, f: least_squares(sparse.coo_matrix(a * (a > 0)), f),
    "operator": lambda a, f: least_squares(aslinearoperator(a), f),
    "truncated": lambda a, f: truncated_quadratic(a, f, 2.0),
    "poisson": lambda a, f: kullback_leibler(abs(a), f),
    "poisson-adaptive": lambda a, f: kullback_leibler(abs(a), f * (f > f.min()), adaptive=True),
    "concave": lambda a, f: CONCAVE,
    "additive": lambda a, f: additive(least_squares(None, f)),
    "additive-influence": lambda a, f: additive(truncated_quadratic(None, f, 3.0), influence=abs(a)),
    "additive-poisson": lambda a, f: additive(kullback_leibler(None, f, adaptive=True)),
    "additive-concave": lambda a, f: additive(CONCAVE),
}
every_outer = pytest.mark.parametrize("kind", OUTERS)
seeds = given(seed=st.integers(0, 2**32))


def random_problem(kind, rng):
    matrix, data = rng.normal(size=(M, N)), rng.uniform(1, 5, M)
    rates = rng.uniform(1, 4, (M, N) if kind.startswith("additive") else N)
    return Problem(
        OUTERS[kind](matrix, data), lambda u: 1.2 + np.sin(rates * u), lambda u: 0.1 * abs(u), BOUNDS
    )


@every_outer
@seeds
def test_the_majorizer_lies_above_the_energy_and_touches_it(kind, seed):
    rng = np.random.default_rng(seed)
    problem, anchor = random_problem(kind, rng), rng.uniform(*BOUNDS, N)
    majorizer = problem.majorizer(anchor)
    assert majorizer(anchor) == problem(anchor)
    for distance in (1, 0.1, 0.01):
        u = anchor + distance * rng.normal(size=N)
        assert majorizer(u) >= problem(u) - 1e-11
    # Tangency: the slopes agree, which also checks the outer gradient.
    delta = 1e-6 * rng.normal(size=N)
    slopes = [(f(anchor + delta) - f(anchor - delta)) / 2e-6 for f in (majorizer, problem)]
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-4)


@every_outer
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_the_descent_rate(kind, share):
    rng = np.random.default_rng(1)
    problem, path = random_problem(kind, rng), [rng.uniform(*BOUNDS, N)]
    step = share / problem.outer.smoothness
    minimize(problem, path[0], step=step, max_iterations=8, callback=lambda run: path.append(run.x))
    assert problem(path[-1]) < problem(path[0])
    for old, new in pairwise(path):
        distance = problem.majorizer(old).geometry.distance(problem.inner(new), problem.inner(old)).sum()
        assert problem(new) - problem(old) <= -(1 - share) / step * distance + 1e-11


@seeds
def test_a_quadratic_majorizer_is_a_weighted_distance_to_its_target(seed):
    rng = np.random.default_rng(seed)
    problem, points = random_problem("sparse", rng), rng.uniform(*BOUNDS, (4, N))
    majorizer = problem.majorizer(points[0], step=0.7)
    rest = [
        majorizer(u)
        - np.sum(majorizer.weight * (problem.inner(u) - majorizer.target) ** 2 / 2 + 0.1 * abs(u))
        for u in points
    ]
    assert np.ptp(rest) < 1e-9


@seeds
def test_the_identity_gives_forward_backward_splitting(seed):
    rng = np.random.default_rng(seed)
    matrix, data, x0 = rng.normal(size=(M, N)), rng.normal(size=M), rng.uniform(-1, 1, N)
    problem = Problem(
        least_squares(matrix, data, diagonal=False), lambda u: u, lambda u: 0.3 * abs(u), (-3.1, 4)
    )
    step, x = 1 / np.linalg.norm(matrix, 2) ** 2, x0
    for _ in range(3):
        forward = x - step * matrix.T @ (matrix @ x - data)
        x = np.sign(forward) * np.maximum(abs(forward) - 0.3 * step, 0)
    np.testing.assert_allclose(minimize(problem, x0, max_iterations=3).x, x, atol=2e-4)


@seeds
def test_the_nonlinear_jacobi_iteration(seed):
    rng = np.random.default_rng(seed)
    off = rng.uniform(-0.1, 0.1, (N, N)) * (1 - np.eye(N))
    diagonal, data, x0 = rng.uniform(2, 3, N), rng.normal(size=N), rng.uniform(-1, 1, N)
    matrix = np.diag(diagonal) + off + off.T
    outer = Outer(
        lambda v: v @ matrix @ v / 2 - v @ data, lambda v: matrix @ v - data, 1.0, Diagonal(diagonal)
    )
    problem, x = Problem(outer, np.sinh, None, (-3, 3)), x0
    for _ in range(3):
        x = np.arcsinh((data - (off + off.T) @ np.sinh(x)) / diagonal)
    np.testing.assert_allclose(minimize(problem, x0, max_iterations=3).x, x, atol=1e-6)
    np.testing.assert_allclose(matrix @ np.sinh(minimize(problem, x0, tolerance=0).x), data, atol=1e-5)


def test_linear_terms_give_diagonally_preconditioned_gradient_descent():
    rng = np.random.default_rng(2)
    matrix, data, x0 = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.8), rng.normal(size=M), np.zeros(N)
    problem = Problem(
        additive(least_squares(None, data), influence=abs(matrix)), lambda u: matrix * u, None, BOUNDS
    )
    expected = matrix.T @ data / (abs(matrix).T @ abs(matrix).sum(axis=1))
    np.testing.assert_allclose(minimize(problem, x0, max_iterations=1).x, expected, atol=1e-7)


def test_the_adaptive_entropy_gives_richardson_lucy():
    rng = np.random.default_rng(3)
    matrix, counts, x = rng.random((M, N)), rng.uniform(2, 5, M), np.ones(N)
    problem = Problem(kullback_leibler(matrix, counts, adaptive=True), lambda u: u, None, (-1, 9))
    found = minimize(problem, x, max_iterations=4).x
    for _ in range(4):
        x = x * (matrix.T @ (counts / (matrix @ x))) / matrix.sum(axis=0)
    np.testing.assert_allclose(found, x, atol=1e-6)


def test_a_linear_geometry_gives_iterative_reweighting():
    data = x = np.array([-2.0, -0.3, 0.1, 0.9, 1.5])
    problem = Problem(CONCAVE, abs, lambda u: (u - data) ** 2 / 2, (-3, 3))
    found = minimize(problem, x, max_iterations=3).x
    for _ in range(3):
        x = np.sign(data) * np.maximum(abs(data) - 1 / (1 + abs(x)), 0)
    np.testing.assert_allclose(found, x, atol=1e-6)


def test_the_limit_is_the_preimage_with_the_least_regularizer():
    target = np.array([-0.7, 0.2, 0.9])
    problem = Problem(least_squares(None, target), np.sin, lambda u: 1e-4 * abs(u), (-10, 10))
    found = minimize(problem, [9.0, -8.0, 5.0], solver=GridSearch(points=1001)).x
    np.testing.assert_allclose(found, np.arcsin(target), atol=1e-3)
