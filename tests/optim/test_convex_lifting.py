"""Lifting convex penalties, against dynamic programming, a graph cut, brute force and a convex solver."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import optimize, sparse
from scipy.sparse import csgraph

from tofrecon import InputError
from tofrecon._compute import backend_for
from tofrecon.optim import GradientPenalty, Lifting, Problem, least_squares, minimize
from tofrecon.optim._surrogates import surrogates
from tofrecon.optim.lifting import ConvexPenalty, IntervalQuadratics, Polisher, solve_lifted

CONVEX = {
    "quadratic": (np.square, lambda t: 2 * t),
    "power": (lambda t: t**1.5, lambda t: 1.5 * np.sqrt(t)),
    "huber": (lambda t: np.where(t < 0.4, t * t / 0.8, t - 0.2), lambda t: np.minimum(t / 0.4, 1)),
    "charbonnier": (lambda t: np.hypot(t, 0.1) - 0.1, lambda t: t / np.hypot(t, 0.1)),
    "elastic": (lambda t: t / 2 + t * t, lambda t: 0.5 + 2 * t),
    "dead zone": (lambda t: np.maximum(t - 0.3, 0), lambda t: 1.0 * (t > 0.3)),
}
SMOOTH = ["quadratic", "power", "huber", "charbonnier"]
CAUCHY = (lambda t: np.log1p(t * t), lambda t: 2 * t / (1 + t * t))


def waves(u):
    return np.stack([np.cos(3 * u), np.sin(3 * u), np.cos(4 * u), np.sin(4 * u)])


def noisy_waves(truth, seed, noise=0.4):
    return waves(truth) + np.random.default_rng(seed).normal(0, noise, (4, *truth.shape))


def volume_of(data, labels):
    return ((waves(labels).T.reshape(-1, 4, *[1] * (data.ndim - 1)) - data) ** 2).sum(axis=1) / 2


def problem_of(data, gamma, **options):
    return Problem(least_squares(None, data), waves, GradientPenalty(*gamma, **options), (0, 5))


def chain_minimum(volume, jumps):
    """`jumps` holds for each edge the cost of going from the label of a row to that of a column."""
    best = volume[:, 0]
    for column, jump in zip(volume.T[1:], jumps, strict=True):
        best = column + (best[:, None] + jump).min(axis=0)
    return best.min()


def descended(problem, start):
    """The energy at the bottom of the valley of a point of a grid."""
    bounds = optimize.Bounds(*problem.bounds)
    return optimize.minimize(lambda u: problem(u.reshape(start.shape)), start.ravel(), bounds=bounds).fun


@pytest.mark.parametrize(("seed", "weight"), [(0, 0.2), (1, 1.0), (2, 5.0)])
@pytest.mark.parametrize("name", CONVEX)
def test_a_chain_reaches_the_minimum_of_dynamic_programming(name, seed, weight):
    data = noisy_waves(np.repeat(np.random.default_rng(seed).uniform(0.5, 4.5, 8), 10), seed)
    found = minimize(problem_of(data, CONVEX[name], weight=weight), np.full(80, 0.1))
    labels = np.linspace(0, 5, 401)
    jump = weight * CONVEX[name][0](abs(labels - labels[:, None]))
    assert found.success
    assert found.fun == pytest.approx(chain_minimum(volume_of(data, labels), [jump] * 79), rel=0.005)


def graph_cut(volume, jump):
    """The best labels under the anisotropic penalty `jump(difference of labels)`, by Ishikawa's graph."""
    count, shape = len(volume), volume.shape[1:]
    # The node (i, y, x) lies on the source's side if the pixel's label exceeds i.
    nodes = np.arange((count - 1) * volume[0].size).reshape(-1, *shape)
    source, sink = nodes.size, nodes.size + 1
    chain = np.concatenate([np.full((1, *shape), source), nodes, np.full((1, *shape), sink)])
    arcs = [(chain[:-1], chain[1:], volume - volume.min()), (nodes[1:], nodes[:-1], 1e3)]
    for shift in range(count - 1):
        bend = jump(shift + 1) - 2 * jump(shift) + jump(shift - 1) if shift else jump(1)
        high, low = nodes[shift:], nodes[: len(nodes) - shift]
        for one, other in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1])):
            arcs += [(high[one], low[other], bend), (high[other], low[one], bend)]
    tails, heads, sizes = (
        np.concatenate([np.broadcast_to(arc[part], arc[0].shape).ravel() for arc in arcs])
        for part in range(3)
    )
    graph = sparse.csr_array((np.rint(1e5 * sizes).astype(np.int32), (tails, heads)), (sink + 1,) * 2)
    left = graph - csgraph.maximum_flow(graph, source, sink).flow
    reached = csgraph.breadth_first_order(left > 0, source, return_predecessors=False)
    return np.isin(nodes, reached).sum(axis=0)


@pytest.mark.parametrize("name", SMOOTH)
def test_an_image_reaches_the_minimum_of_a_graph_cut(name):
    y, x = np.indices((5, 6))
    data, labels = noisy_waves(np.where(x + y < 5, 1.0, 2.4 + 0.3 * y), 3, 0.6), np.linspace(0, 5, 51)
    cut = labels[graph_cut(volume_of(data, labels), lambda steps: 0.3 * CONVEX[name][0](0.1 * steps))]
    problem = problem_of(data, CONVEX[name], weight=0.3, isotropic=False)
    assert minimize(problem, np.full(x.shape, 0.1)).fun == pytest.approx(descended(problem, cut), rel=0.002)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SMOOTH)
def test_an_isotropic_penalty_reaches_the_minimum_of_brute_force(name, seed):
    data, labels = (
        noisy_waves(np.random.default_rng(seed).uniform(0.5, 4.5, (2, 2)), seed),
        np.linspace(0, 5, 31),
    )
    volume, gamma = volume_of(data, labels), CONVEX[name][0]
    grid = np.ix_(*[range(len(labels))] * 4)
    a, b, c, d = (labels[index] for index in grid)
    energies = sum(volume[index, *pixel] for index, pixel in zip(grid, np.ndindex(2, 2), strict=True))
    energies = energies + 0.5 * (gamma(np.hypot(b - a, c - a)) + gamma(abs(d - b)) + gamma(abs(d - c)))
    best = labels[np.reshape(np.unravel_index(energies.argmin(), energies.shape), (2, 2))]
    problem = problem_of(data, CONVEX[name], weight=0.5)
    assert minimize(problem, np.full((2, 2), 0.1)).fun == pytest.approx(descended(problem, best), rel=0.01)


CONIC = {
    "quadratic": cp.square,
    "power": lambda t: cp.power(t, 1.5),
    "huber": lambda t: cp.huber(t, 0.4) / 0.8,
    "elastic": lambda t: t / 2 + cp.square(t),
    "dead zone": lambda t: cp.pos(t - 0.3),
}


def denoising(name, isotropic):
    """An image, weights, and the minimizer and minimum of its distance plus the penalty."""
    rng = np.random.default_rng(0)
    image, weight = rng.uniform(-1, 2, (4, 18)), rng.uniform(0.1, 0.5, (4, 18))
    u = cp.Variable(image.shape)
    right, down = (np.eye(n, k=1) - np.diag(np.arange(n) < n - 1) for n in image.shape[::-1])
    steps = cp.vstack([cp.vec(u @ right.T, order="C"), cp.vec(down @ u, order="C")])
    terms = (
        CONIC[name](cp.norm(steps, 2, axis=0)) if isotropic else cp.sum(CONIC[name](cp.abs(steps)), axis=0)
    )
    least = cp.Problem(cp.Minimize(cp.sum_squares(u - image) + weight.ravel() @ terms)).solve("CLARABEL")
    return image, weight, u.value, least


def parabolas(image, intervals):
    volume = (np.linspace(-1, 2, 2 * intervals + 1)[:, None, None] - image) ** 2
    return IntervalQuadratics.from_samples(volume, (-1, 2))


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("name", CONIC)
def test_a_convex_cost_is_exact_with_any_number_of_intervals(name, isotropic):
    image, weight, minimizer, least = denoising(name, isotropic)
    for intervals in (1, 2, 9):
        cost, penalty = parabolas(image, intervals), ConvexPenalty(*CONVEX[name])
        found = solve_lifted(cost, weight, penalty=penalty, isotropic=isotropic, tolerance=1e-6)
        assert found.fun == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(found.x, minimizer, atol=0.02)


def test_differences_within_half_an_interval_are_lifted_exactly():
    image = 0.5 + 0.3 * np.random.default_rng(1).random((1, 30))
    steps = np.diff(np.eye(30), axis=0)
    minimizer = np.linalg.solve(np.eye(30) + 2 * steps.T @ steps, image[0])
    options = {"penalty": ConvexPenalty(*CONVEX["quadratic"]), "tolerance": 1e-6, "polish": False}
    found = solve_lifted(parabolas(image, 3), 2.0, **options)
    np.testing.assert_allclose(found.x[0], minimizer, atol=1e-3)
    assert found.lower_bound == pytest.approx(found.fun, rel=1e-3)


def test_newton_steps_reach_the_convex_solver_s_minimizer():
    image, weight, minimizer, _ = denoising("huber", True)
    polisher, u = Polisher(parabolas(image, 6), weight, (-1, 2), ConvexPenalty(*CONVEX["huber"])), image
    for _ in range(10):
        u = polisher.step(u, np.full(image.shape, 2.0), 2 * (image - u), 50)
    np.testing.assert_allclose(u, minimizer, atol=5e-3)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(CONVEX)),
    st.floats(0.02, 5),
    st.integers(1, 300),
    st.booleans(),
)
def test_the_bound_never_exceeds_the_minimum(seed, name, weight, iterations, narrow_band):
    coarse, labels = np.random.default_rng(seed).random((9, 20)), np.linspace(0, 2, 81)
    fine = np.column_stack([np.interp(labels, labels[::10], column) for column in coarse.T])
    least = chain_minimum(fine, [weight * CONVEX[name][0](abs(labels - labels[:, None]))] * 19)
    cost = IntervalQuadratics.from_samples(coarse[:, :, None], (0, 2), intervals=8)
    options = {"max_iterations": iterations, "narrow_band": narrow_band, "isotropic": False}
    found = solve_lifted(cost, weight, penalty=ConvexPenalty(*CONVEX[name]), **options)
    u = found.x[:, 0]
    data = sum(np.interp(at, labels[::10], column) for at, column in zip(u, coarse.T, strict=True))
    assert found.lower_bound <= least + 1e-3
    assert found.fun == pytest.approx(data + weight * CONVEX[name][0](abs(np.diff(u))).sum(), rel=1e-4)


@pytest.mark.parametrize("name", [None, "quadratic", "huber"])
def test_a_narrow_band_leaves_a_wrong_start_and_finds_what_all_intervals_find(name):
    y, x = np.indices((20, 50))
    truth = np.where(np.hypot(y - 9, x - 30) < 6, 3.9, 1 + 0.02 * x)
    cost = IntervalQuadratics.from_samples(volume_of(noisy_waves(truth, 4), np.linspace(0, 5, 41)), (0, 5))
    options = {"penalty": name and ConvexPenalty(*CONVEX[name]), "isotropic": False, "max_iterations": 800}
    full = solve_lifted(cost, 0.2, **options)
    for start in (None, np.full(truth.shape, 2.7)):
        narrow = solve_lifted(cost, 0.2, narrow_band=True, start=start, **options)
        assert narrow.fun == pytest.approx(full.fun, rel=0.002)
        assert 0.95 * full.fun < narrow.lower_bound <= full.fun


def test_a_state_carries_over_between_penalties():
    image, weight, _, least = denoising("quadratic", False)
    cost, state = parabolas(image, 6), None
    for name in ("huber", None, "dead zone", "quadratic"):
        found = solve_lifted(
            cost, weight, penalty=name and ConvexPenalty(*CONVEX[name]), isotropic=False, state=state
        )
        state = found.state
    assert found.fun == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(("weight", "is_flat"), [(0.0, False), (1e-12, False), (1e12, True)])
def test_extreme_weights_give_the_plain_answers(weight, is_flat):
    image = np.random.default_rng(5).random((9, 40))
    found = solve_lifted(parabolas(image, 6), weight, penalty=ConvexPenalty(*CONVEX["quadratic"]))
    np.testing.assert_allclose(found.x, image.mean() if is_flat else image, atol=2e-3)


@given(st.integers(0, 10**6), st.booleans())
def test_the_step_for_a_nonconvex_penalty_majorizes_it(seed, isotropic):
    rng = np.random.default_rng(seed)
    anchor, u = rng.uniform(0, 5, (2, 3, 4)) * rng.random((2, 1, 1))
    penalty = GradientPenalty(*CAUCHY, isotropic=isotropic)
    step = surrogates(penalty, backend_for("cpu"), 5.0)[0]
    convex = GradientPenalty(step.convex.value, step.convex.derivative, isotropic=isotropic)
    change = (convex(u) - convex(anchor) + step.remainder.gradient(anchor) * (u - anchor)).sum()
    assert change >= (penalty(u) - penalty(anchor)).sum() - 1e-3
    slope = convex.gradient(anchor) + step.remainder.gradient(anchor)
    np.testing.assert_allclose(slope, penalty.gradient(anchor), atol=1e-3)


def test_one_step_for_a_nonconvex_penalty_does_as_well_as_the_paper_s_quadratic_bound():
    truth = np.repeat([1.0, 3.2, 2.1, 4.4], 10)
    data, anchor, labels = noisy_waves(truth, 6), np.where(truth > 4, 2.8, truth), np.linspace(0, 5, 301)
    problem, steps = problem_of(data, CAUCHY), labels - labels[:, None]
    # γ″ is at most 2.
    bounds = [CAUCHY[0](d) + CAUCHY[1](d) * (steps - d) + (steps - d) ** 2 for d in np.diff(anchor)]
    least = chain_minimum(volume_of(data, labels), bounds)
    assert problem(Lifting()(problem.majorizer(anchor))) <= least < 0.9 * descended(problem, anchor)


@pytest.mark.parametrize(
    ("gamma", "message"),
    [
        (CAUCHY, "not convex"),
        ((np.square, lambda t: t), "not the derivative"),
        ((np.negative, lambda t: -np.ones_like(t)), "not negative"),
        ((lambda t: 1 / np.maximum(2 - t, 0), lambda t: 1 / np.maximum(2 - t, 0) ** 2), "must be finite"),
    ],
)
def test_an_unfit_penalty_is_refused(gamma, message):
    with pytest.raises(InputError, match=message):
        solve_lifted(parabolas(np.zeros((3, 4)), 4), 1.0, penalty=ConvexPenalty(*gamma))
