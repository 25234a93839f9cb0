"""The lifting solver against a convex solver, brute force and dynamic programming."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon import InputError
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted

TIGHT = {"tolerance": 1e-6, "max_iterations": 6000}


def total_variation(u, weight, isotropic):
    dx, dy = np.diff(u, axis=1, append=u[:, -1:]), np.diff(u, axis=0, append=u[-1:])
    return np.sum(weight * (np.hypot(dx, dy) if isotropic else abs(dx) + abs(dy)))


def convex_tv(u, weight, isotropic):
    height, width = u.shape
    right, down = (np.eye(n, k=1) - np.diag(np.arange(n) < n - 1) for n in (width, height))
    gradient = cp.vstack([cp.vec(u @ right.T, order="C"), cp.vec(down @ u, order="C")])
    return np.broadcast_to(weight, u.shape).ravel() @ cp.norm(gradient, 2 if isotropic else 1, axis=0)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("intervals", [1, 2, 5, 16])
def test_rof_is_exact_with_any_number_of_labels(isotropic, intervals):
    rng = np.random.default_rng(0)
    image, weight = rng.uniform(-1, 2, (7, 18)), rng.uniform(0.1, 0.5, (7, 18))
    u = cp.Variable(image.shape)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(u - image) + convex_tv(u, weight, isotropic)))
    reference.solve()
    volume = (np.linspace(-1, 2, 2 * intervals + 1)[:, None, None] - image) ** 2
    result = solve_lifted(
        IntervalQuadratics.from_samples(volume, (-1, 2)), weight, isotropic=isotropic, **TIGHT
    )
    np.testing.assert_allclose(result.x, u.value, atol=1e-3)
    assert result.fun == pytest.approx(reference.value, rel=2e-5)


@pytest.mark.parametrize("isotropic", [True, False])
def test_the_dual_bound_is_the_relaxation_s_minimum(isotropic):
    """The same relaxation, written with masses and perspective functions for a conic solver."""
    rng, count, shape = np.random.default_rng(1), 4, (4, 5)
    a, b, c = rng.uniform(0.1, 2, (count, *shape)), *rng.normal(size=(2, count, *shape))
    mass, moment = ([cp.Variable(shape) for _ in range(count)] for _ in range(2))
    energy, constraints = 0, [sum(mass) == 1]
    for i in range(count):
        constraints.append(cp.abs(moment[i]) <= mass[i] / 2)
        energy += sum(a[i][p] * cp.quad_over_lin(moment[i][p], mass[i][p]) for p in np.ndindex(shape))
        energy += cp.sum(cp.multiply(b[i], moment[i]) + cp.multiply(c[i], mass[i]))
        energy += convex_tv(sum(mass[i + 1 :]) + mass[i] / 2 + moment[i], 0.3, isotropic)
    reference = cp.Problem(cp.Minimize(energy), constraints).solve()
    cost = IntervalQuadratics.from_coefficients(a, b, c, (0, count))
    result = solve_lifted(cost, 0.3, isotropic=isotropic, tolerance=0, max_iterations=5000)
    assert result.lower_bound == pytest.approx(reference, abs=2e-3)


@given(st.integers(0, 10**6), st.floats(0.02, 1))
def test_a_random_volume_reaches_the_minimum_of_brute_force(seed, weight):
    """With linear pieces and anisotropic TV, some minimizer lies on the labels."""
    volume = np.random.default_rng(seed).random((4, 2, 3))
    images = np.array(list(itertools.product(range(4), repeat=6))).reshape(-1, 2, 3)
    jumps = abs(np.diff(images, axis=1)).sum((1, 2)) + abs(np.diff(images, axis=2)).sum((1, 2))
    least = (volume[images, *np.indices((2, 3))].sum((1, 2)) + weight * jumps).min()
    result = solve_lifted(IntervalQuadratics.from_samples(volume, (0, 3)), weight, isotropic=False, **TIGHT)
    assert result.fun == pytest.approx(least, abs=1e-3)
    assert result.lower_bound <= least + 1e-4
    assert result.gap == pytest.approx(max(result.fun - result.lower_bound, 0))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_wavy_cost_on_a_line_matches_dynamic_programming(transposed):
    rng = np.random.default_rng(2)
    signal = np.repeat(rng.uniform(0.5, 4.5, 6), 25) + rng.normal(0, 0.08, 150)

    def cost(u):
        return 2 - np.cos(3.8 * (u - signal)) - np.cos(5 * (u - signal))

    labels, best = np.linspace(0, 5, 1001), 0
    for column in cost(labels[:, None]).T:
        best = column + (best + 0.7 * abs(labels[:, None] - labels)).min(axis=1)
    volume = cost(np.linspace(0, 5, 81)[:, None])
    volume = volume[:, :, None] if transposed else volume[:, None]
    u = solve_lifted(IntervalQuadratics.from_samples(volume, (0, 5)), 0.7).x.ravel()
    assert cost(u).sum() + 0.7 * abs(np.diff(u)).sum() == pytest.approx(best.min(), rel=3e-3)


def test_two_equal_modes_are_not_blended():
    labels = np.linspace(0, 1, 41)[:, None, None] + np.zeros((6, 6))
    volume = np.minimum((labels - 0.15) ** 2, (labels - 0.85) ** 2)
    u = solve_lifted(IntervalQuadratics.from_samples(volume, (0, 1)), 0.1, start=np.eye(6)).x
    assert np.ptp(u) < 1e-3
    assert min(abs(u.mean() - 0.15), abs(u.mean() - 0.85)) < 1e-3


def test_a_warm_start_needs_fewer_iterations():
    rng = np.random.default_rng(3)
    labels, image = np.linspace(0, 1, 25)[:, None, None], rng.random((5, 6)).repeat(6, 0).repeat(6, 1)
    cost = IntervalQuadratics.from_samples(
        -np.cos(9 * (labels - image - rng.normal(0, 0.1, image.shape))), (0, 1)
    )
    cold = solve_lifted(cost, 2.0, isotropic=False, tolerance=1e-4)
    warm = solve_lifted(cost, 2.0, isotropic=False, tolerance=1e-4, state=cold.state)
    assert cold.success
    assert warm.success
    assert warm.nit <= cold.nit / 2
    assert warm.fun == pytest.approx(cold.fun, rel=1e-3)


def test_weights_per_edge_and_the_reported_energy():
    labels = np.linspace(0, 1, 5)[:, None, None]
    image = np.array([[0.0, 0.0, 1.0, 1.0]] * 3)
    weight = np.full((2, 3, 4), 5.0)
    weight[0, :, 1] = 0.01
    result = solve_lifted(
        IntervalQuadratics.from_samples((labels - image) ** 2, (0, 1)), weight, isotropic=False, **TIGHT
    )
    np.testing.assert_allclose(result.x, 0.0025 + 0.995 * image, atol=1e-4)
    assert result.fun == pytest.approx(
        ((result.x - image) ** 2).sum() + total_variation(result.x, 0.01, False), abs=1e-4
    )


def test_without_tv_each_pixel_takes_its_own_minimum():
    image = np.random.default_rng(4).random((40, 50))
    cost = IntervalQuadratics.from_samples(
        (np.linspace(0, 1, 13)[:, None, None] - image) ** 2, (0, 1), intervals=3
    )
    np.testing.assert_allclose(solve_lifted(cost, 0.0).x, image, atol=1e-4)


@pytest.mark.parametrize("weight", [0.0, 1e-40, 1e-12, 1e-7])
@pytest.mark.parametrize("begin", ["cold", "start", "state"])
def test_a_negligible_weight_leaves_each_pixel_at_its_own_minimum(weight, begin):
    image = np.random.default_rng(5).random((20, 40))
    volume = 10 + (np.linspace(0, 1, 17)[:, None, None] - image) ** 2
    cost = IntervalQuadratics.from_samples(volume, (0, 1))
    options = {"cold": {}, "start": {"start": 0 * image}, "state": {"state": solve_lifted(cost, 0.3).state}}
    result = solve_lifted(cost, weight, **options[begin])
    np.testing.assert_allclose(result.x, image, atol=1e-3)
    assert result.lower_bound == pytest.approx(10 * image.size, abs=0.01)


@pytest.mark.parametrize("weight", [1e5, 1e20])
def test_an_overwhelming_weight_gives_the_best_constant(weight):
    image = np.random.default_rng(6).beta(2, 5, (21, 37))
    volume = np.minimum((np.linspace(0, 1, 17)[:, None, None] - image) ** 2, 0.05)
    cost = IntervalQuadratics.from_samples(volume, (0, 1), intervals=16)
    result, sums = solve_lifted(cost, weight, max_iterations=100), volume.sum(axis=(1, 2))
    np.testing.assert_allclose(result.x, sums.argmin() / 16, atol=1e-5)
    assert result.fun == pytest.approx(sums.min(), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cost: solve_lifted(cost, -1), "not negative"),
        (lambda cost: solve_lifted(cost, np.ones((2, 3, 4))), "weight has shape"),
        (lambda cost: solve_lifted(cost, 1, start=np.ones(3)), "finite image of shape"),
        (lambda cost: solve_lifted(cost, 1, state=solve_lifted(flat(9), 1).state), "another size"),
        (lambda cost: solve_lifted(cost, 1, state=solve_lifted(flat(5, 6), 1).state), "another size"),
        (lambda cost: IntervalQuadratics.from_samples(np.full((3, 2, 2), np.nan), (0, 1)), "NaN"),
        (lambda cost: IntervalQuadratics.from_samples(np.ones((3, 2, 2)), (1, 0)), "lower bound first"),
        (
            lambda cost: IntervalQuadratics.from_samples(np.ones((6, 2, 2)), (0, 1), intervals=2),
            "must divide 5",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(flat(5))


def flat(samples, width=4):
    return IntervalQuadratics.from_samples(np.ones((samples, 3, width)), (0, 1))
