"""The separable solvers, against brute force and closed forms."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon import InputError
from tofrecon.optim import (
    BranchAndBound,
    Geometry,
    GridSearch,
    Outer,
    Problem,
    _table,
    kullback_leibler,
    least_squares,
    minimize,
)

N = 5
seeds = given(seed=st.integers(0, 2**32))


def wavy(seed, poisson=False):
    """A majorizer with two channels and its own ρ and bounds in each coordinate, and its least values."""
    rng = np.random.default_rng(seed)
    rates, data, centre = rng.uniform(2, 6, (2, N)), rng.uniform(1, 2, (2, N)), rng.uniform(-1, 1, N)
    bounds = rng.uniform(-3, -1, N), rng.uniform(1, 3, N)
    outer = (kullback_leibler if poisson else least_squares)(None, data)
    problem = Problem(outer, lambda u: 1.5 + np.sin(rates * u), lambda u: 0.2 * abs(u - centre), bounds)
    majorizer = problem.majorizer(rng.uniform(*bounds))

    def costs(u):
        z = 1.5 + np.sin(rates * u[..., None, :])
        return majorizer.data_terms(z).sum(axis=-2) + 0.2 * abs(u - centre)

    return majorizer, costs, costs(np.vstack([np.linspace(*bounds, 8001), centre])).min(axis=0)


@pytest.mark.parametrize("poisson", [False, True])
@seeds
def test_grid_search_matches_brute_force(poisson, seed):
    majorizer, costs, least = wavy(seed, poisson)
    u, (lower, upper) = GridSearch()(majorizer), majorizer.problem.bounds
    assert ((lower <= u) & (u <= upper)).all()
    assert (costs(u) <= least + 1e-5).all()


@seeds
def test_a_coarse_grid_never_makes_a_coordinate_worse(seed):
    majorizer, costs, _ = wavy(seed)
    for refinements in (0, 2):
        assert (
            costs(GridSearch(points=4, refinements=refinements)(majorizer)) <= costs(majorizer.anchor)
        ).all()


def test_steep_valleys_are_ranked_by_their_floors():
    # Every root of the sine fits, and a weak regularizer picks one. The nearest grid point is far too high.
    roots = np.pi / 7 * np.arange(-5, 6)
    problem = Problem(
        least_squares(None, 0 * roots), lambda u: 9 * np.sin(7 * u), lambda u: 0.1 * (u - roots) ** 2, (-3, 3)
    )
    np.testing.assert_allclose(GridSearch()(problem.majorizer(np.ones(11))), roots, atol=1e-7)


@pytest.mark.parametrize("cache_bytes", [0, 2**28])
def test_a_table_in_slabs_gives_the_same_answer(monkeypatch, cache_bytes):
    majorizer = wavy(0)[0]
    whole = GridSearch()(majorizer)
    monkeypatch.setattr(_table, "_SLAB_VALUES", 70)
    monkeypatch.setattr(_table, "_CACHE_BYTES", cache_bytes)
    np.testing.assert_allclose(GridSearch()(majorizer), whole, atol=1e-9)


def test_one_solver_serves_several_problems():
    solver = GridSearch()
    for seed in (0, 1, 0):
        np.testing.assert_array_equal(solver(wavy(seed)[0]), GridSearch()(wavy(seed)[0]))


def test_undefined_places_fixed_variables_and_bounds():
    bounds = ([-1, -1, 0.3, 0.1], [4, 4, 0.3, 0.7])
    problem = Problem(least_squares(None, [1.5, 9, 1, -1]), np.sqrt, None, bounds)
    np.testing.assert_allclose(minimize(problem, [1, 1, 0.3, 0.5]).x, [2.25, 4, 0.3, 0.1], atol=1e-7)


def test_single_precision_stays_within_the_bounds():
    problem = Problem(
        least_squares(None, [[5, -5], [0.01, 0]]), lambda u: u, None, (np.full((2, 2), -0.1), 0.1)
    )
    found = minimize(problem, np.zeros((2, 2), np.float32)).x
    assert found.dtype == np.float32
    assert abs(found.astype(float)).max() <= 0.1
    np.testing.assert_allclose(found, [[0.1, -0.1], [0.01, 0]], atol=1e-4)


def test_a_geometry_of_ones_own():
    class Exponential(Geometry):
        def kernel(self, z):
            return np.exp(z)

        derivative = kernel

    data = np.array([0.5, 3.0])
    outer = Outer(lambda z: np.exp(z) - data * z, lambda z: np.exp(z) - data, 1.0, Exponential())
    found = minimize(Problem(outer, np.sinh, None, (-2, 2)), [0, 0], max_iterations=1)  # h = G: one step
    np.testing.assert_allclose(found.x, np.arcsinh(np.log(data)), atol=1e-6)


def polar(u):
    return u[0] * np.stack([np.cos(u[1]), np.sin(u[1])])


def spherical(u):
    return np.concatenate([polar(u) * np.cos(u[2]), [u[0] * np.sin(u[2])]])


@pytest.mark.parametrize(("block", "inner"), [(2, polar), (3, spherical)])
def test_blocks_recover_polar_coordinates(block, inner):
    lower, upper = np.array([[0.5], [-2.5], [-1.2]])[:block], np.array([[2.0], [2.5], [1.2]])[:block]
    truth = np.random.default_rng(0).uniform(lower, upper, (block, 20))
    truth[0, :4] = 3  # beyond the bound, so that the best point lies on it
    problem = Problem(least_squares(None, inner(truth)), inner, None, (lower, upper))
    found = minimize(problem, np.ones(truth.shape), solver=GridSearch(block=block), max_iterations=1)
    np.testing.assert_allclose(found.x, np.minimum(truth, upper), atol=1e-5)


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize(("seed", "tolerance"), [(0, 0.1), (1, 1e-2), (2, 1e-3), (3, 1e-4)])
def test_branch_and_bound_keeps_its_certificate(poisson, seed, tolerance):
    majorizer, costs, least = wavy(seed, poisson)
    u, gaps = BranchAndBound(6.0, 0.2, tolerance=tolerance).certify(majorizer)
    assert (costs(u) - least <= gaps + 1e-12).all()
    assert gaps.max() <= tolerance


def test_branch_and_bound_finds_a_needle_that_the_grid_misses():
    problem = Problem(
        least_squares(None, [1]), lambda u: np.maximum(1 - 1e4 * abs(u - 0.123456), 0), None, (0, 1)
    )
    assert minimize(problem, [0.9]).fun == 0.5
    assert minimize(problem, [0.9], solver=BranchAndBound(1e4), max_iterations=1).fun <= 1e-4


def test_branch_and_bound_on_blocks():
    truth = np.array([[0.7, 1.9], [-2.0, 1.1]])
    problem = Problem(least_squares(None, polar(truth)), polar, None, ([[0.5], [-3]], [[2], [3]]))
    found = minimize(problem, np.ones((2, 2)), solver=BranchAndBound(2.0, block=2), max_iterations=1)
    assert found.fun <= 2e-4
    np.testing.assert_allclose(found.x, truth, atol=0.03)


def test_a_spent_budget_gives_a_true_but_wider_gap():
    majorizer, costs, least = wavy(0)
    solver = BranchAndBound(6.0, 0.2, max_evaluations=10)
    u, gaps = solver.certify(majorizer)
    assert (costs(u) - least <= gaps).all()
    with pytest.raises(InputError, match="proved a gap"):
        solver(majorizer)


def solve(inner=np.sin, regularizer=None, solver=None):
    return minimize(
        Problem(Outer(np.square, lambda z: 2 * z, 2), inner, regularizer, (0, 2)), np.ones(4), solver=solver
    )


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("inner function couples", lambda: solve(inner=np.cumsum)),
        ("inner function couples", lambda: solve(inner=lambda u: u[::-1])),
        ("regularizer function couples", lambda: solve(regularizer=lambda u: (u - np.roll(u, 1)) ** 2)),
        ("unsummed", lambda: solve(regularizer=lambda u: u @ u)),
        ("first axis", lambda: solve(solver=GridSearch(block=2))),
        ("1, 2 or 3", lambda: GridSearch(block=4)),
        ("points", lambda: GridSearch(points=2)),
        ("too large", lambda: GridSearch(points=999, block=3)),
        ("Lipschitz constant is negative", lambda: BranchAndBound(-1)),
        ("steeper", lambda: BranchAndBound(0.2, 0.2)(wavy(0)[0])),
    ],
)
def test_bad_input_is_refused(cause, call):
    with pytest.raises(InputError, match=cause):
        call()
