import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from tofrecon import InputError
from tofrecon.optim import (
    Burg,
    Diagonal,
    Outer,
    Problem,
    Stop,
    additive,
    kullback_leibler,
    least_squares,
    minimize,
    truncated_quadratic,
)

CURVATURE, START = np.array([0.02, 1.0, 50.0]), np.array([1.0, 2.0, 3.0])


def bowl(smoothness=50.0, bounds=None):
    return Problem(
        Outer(lambda z: CURVATURE * z * z / 2, lambda z: CURVATURE * z, smoothness), lambda u: u, None, bounds
    )


def exact(majorizer):
    return majorizer.target


def test_inertia_is_the_heavy_ball_method():
    old = x = START
    for _ in range(6):
        old, x = x, x - 0.002 * CURVATURE * x + 0.4 * (x - old)
    found = minimize(bowl(), START, solver=exact, step=0.002, inertia=0.4, max_iterations=6)
    np.testing.assert_allclose(found.x, x)


def test_inertia_under_burgs_entropy_follows_the_papers_formula():
    problem, seen = Problem(kullback_leibler(None, [1, 5, 2]), np.exp, None, (-3, 3)), []

    def solver(majorizer):
        seen.append(majorizer)
        return majorizer.anchor - 0.05

    minimize(problem, START, solver=solver, inertia=0.4, max_iterations=2)
    old, anchor = (np.exp(majorizer.anchor) for majorizer in seen)

    def formula(u):
        now, before = (np.sum(np.exp(u) / z - np.log(np.exp(u) / z) - 1) for z in (anchor, old))
        return 8 * (now + 0.4 * (now - before)) + (1 - np.array([1, 5, 2]) / anchor) @ np.exp(u)

    assert seen[1](START / 2) - seen[1](-START) == pytest.approx(formula(START / 2) - formula(-START))


def test_an_overshooting_inertial_step_is_redone_without_inertia():
    found = minimize(bowl(), START, solver=exact, inertia=0.99, max_iterations=5000, tolerance=1e-14)
    assert found.success
    assert found.fun < 1e-9


@pytest.mark.parametrize(
    ("smoothness", "options"),
    [
        (None, {}),
        (1e9, {"backtracking": True}),
        (1e-9, {"backtracking": True}),
        (1, {"geometry": Diagonal(2)}),
    ],
)
def test_backtracking_mends_an_unknown_or_wrong_constant(smoothness, options):
    found = minimize(bowl(smoothness), [0, 2, 3], solver=exact, max_iterations=2000, **options)
    assert found.success
    assert found.fun < 1e-6


def test_too_long_a_fixed_step_is_reported_and_not_taken():
    found = minimize(bowl(), START, solver=exact, step=1.0)
    assert (found.status, found.nit) == (Stop.ENERGY_ROSE, 0)


@pytest.mark.parametrize("proposal", [-0.5 * START, np.full(3, np.nan)])
def test_the_monitor_rejects_a_step_that_raises_the_majorizer(proposal):
    assert not bowl()(proposal) >= bowl()(START)  # the energy alone would not tell
    found = minimize(bowl(), START, solver=lambda majorizer: proposal)
    assert (found.status, found.success) == (Stop.MAJORIZER_ROSE, False)
    np.testing.assert_array_equal(found.x, START)


def test_patience_gives_a_solver_another_try():
    answers = iter([10 * START, START * [1, 1, 0]])
    found = minimize(bowl(), START, solver=lambda majorizer: next(answers), patience=2, max_iterations=2)
    np.testing.assert_array_equal(found.x, [1, 2, 0])


def test_the_geometry_can_vary_with_the_iteration():
    found = minimize(
        bowl(),
        START,
        solver=exact,
        geometry=lambda z, k: Diagonal(CURVATURE * (k + 2)),
        step=1,
        max_iterations=3,
    )
    np.testing.assert_allclose(found.x, START / 4)


def test_images_keep_their_precision_and_each_function_runs_once_an_iterate():
    calls = dict.fromkeys(["value", "gradient", "inner", "regularizer"], 0)

    def counted(name, function):
        def call(x):
            calls[name] += 1
            return function(x)

        return call

    outer = Outer(counted("value", lambda z: z * z / 2), counted("gradient", lambda z: z), 2.0)
    problem = Problem(outer, counted("inner", lambda u: u), counted("regularizer", lambda u: 0.0))
    found = minimize(problem, np.ones((4, 5), np.float32), solver=exact, inertia=0.1, max_iterations=3)
    assert found.x.dtype == np.float32
    assert calls == {"value": 4, "gradient": 3, "inner": 4, "regularizer": 4}


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (30, 40)])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csc_array, aslinearoperator])
def test_the_euclidean_constant_is_the_squared_norm(shape, wrap):
    matrix = np.random.default_rng(0).normal(size=shape)
    smoothness = least_squares(wrap(matrix), np.zeros(shape[0]), diagonal=False).smoothness
    assert 1 - 1e-12 <= smoothness / np.linalg.norm(matrix, 2) ** 2 < 1.001


def test_the_row_sum_rule_takes_an_images_shape():
    problem = Problem(least_squares([[1, -2, 0, 0], [0, 1, 3, 0]], [1, 1]), np.sin)
    majorizer = problem.majorizer(np.zeros((2, 2)))
    np.testing.assert_array_equal(majorizer.weight, [[3, 10], [12, 0]])
    np.testing.assert_allclose(majorizer.target, [[1 / 3, -0.1], [0.25, 0]])


def test_the_truncated_quadratic_is_exact_outside_its_corner():
    outer = truncated_quadratic(None, [0], 2.0)
    assert [outer.value(np.array([t])) for t in (-1.5, 0.5, 2.7, -50)] == [2.25, 0.25, 4, 4]
    residuals = np.linspace(-4, 4, 401)
    values = [outer.value(np.array([t])) for t in residuals]
    slopes = [outer.gradient(np.array([t]))[0] for t in residuals]
    np.testing.assert_allclose(np.gradient(values, residuals), slopes, atol=0.03)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("inertia", lambda: minimize(bowl(), START, inertia=1)),
        ("step", lambda: minimize(bowl(), START, step=0)),
        ("finite bounds", lambda: minimize(bowl(), START)),
        ("outside the bounds", lambda: minimize(bowl(bounds=(0, 2)), START)),
        ("do not fit", lambda: minimize(bowl(bounds=([0, 0], [9, 9])), START)),
        ("real numbers", lambda: minimize(bowl(), START * 1j)),
        ("reversed", lambda: bowl(bounds=(1, 0))),
        ("give two", lambda: bowl(bounds=[(0, 1)] * 3)),
        ("needs a gradient", lambda: Problem(np.sum, np.sin)),
        ("smoothness", lambda: bowl(-1)),
        ("give a step", lambda: bowl(None).majorizer(START)),
        ("solver returned", lambda: minimize(bowl(), START, solver=lambda majorizer: None)),
        ("gradient has shape", lambda: Problem(Outer(np.sum, np.sum, 1), np.sin).majorizer(START)),
        ("weights", lambda: Diagonal([1, -1])),
        ("ρ\\(u\\) > 0", lambda: minimize(bowl(), -START, solver=exact, geometry=Burg())),
        ("quadratic geometry", lambda: minimize(bowl(), START, solver=exact, geometry=Burg())),
        ("a row for each", lambda: least_squares(np.eye(3), [1, 2])),
        ("finite real", lambda: least_squares(None, [np.nan])),
        ("3 entries", lambda: Problem(least_squares(None, [1, 2]), np.sin)(START)),
        ("row-sum", lambda: least_squares(aslinearoperator(np.eye(2)), [1, 2], diagonal=True)),
        ("A ≥ 0", lambda: kullback_leibler([[-1]], [1])),
        ("smoothing", lambda: truncated_quadratic(None, [1], 1, smoothing=0)),
        ("influence", lambda: additive(bowl().outer, influence=[[-1]])),
    ],
)
def test_bad_input_is_refused(cause, call):
    with pytest.raises(InputError, match=cause):
        call()
