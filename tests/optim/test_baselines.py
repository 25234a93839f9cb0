import numpy as np
import pytest

from tofrecon import InputError
from tofrecon.optim import (
    Problem,
    Stop,
    _global,
    first_order_baseline,
    global_baseline,
    kullback_leibler,
    least_squares,
)
from tofrecon.optim._first_order import FIRST_ORDER_METHODS
from tofrecon.optim._global import GLOBAL_METHODS

MATRIX, DATA, START = np.array([[1, 0.3], [-0.2, 0.8]]), np.array([0.9, -0.2]), np.array([0.2, 0.4])
PROBLEM = Problem(least_squares(MATRIX, DATA), np.sin, lambda u: 0.1 * u * u, (-1.5, 1.5))


def first_steps(tau):
    """Each method's first iterate, from its definition."""
    residual, jacobian = MATRIX @ np.sin(START) - DATA, MATRIX * np.cos(START)
    gradient, grid = jacobian.T @ residual + 0.2 * START, np.linspace(-1.5, 1.5, 300_001)[:, None]
    outer = MATRIX.T @ residual * np.sin(grid) + 0.1 * grid**2 + (grid - START) ** 2 / (2 * tau)
    return {
        "gradient-descent": START - tau * gradient,
        "forward-backward": (START - tau * jacobian.T @ residual) / (1 + 0.2 * tau),
        "inner-linearization": START
        - np.linalg.solve(jacobian.T @ jacobian + (0.2 + 1 / tau) * np.eye(2), gradient),
        "outer-linearization": grid[outer.argmin(axis=0), 0],
        "adam": START - tau * np.sign(gradient),
    }


@pytest.mark.parametrize("method", FIRST_ORDER_METHODS)
def test_the_first_step_follows_the_definition(method):
    found = first_order_baseline(PROBLEM, START, method, step=0.3, max_iterations=1)
    np.testing.assert_allclose(found.x, first_steps(0.3)[method], atol=1e-5)


@pytest.mark.parametrize("method", FIRST_ORDER_METHODS)
def test_first_order_methods_solve_a_poisson_problem_from_far_too_long_a_step(method):
    truth = np.array([[0.5, -1.0], [0.0, 1.0]])

    def inner(u):
        return np.stack([np.exp(u), np.exp(2 * u)])

    problem = Problem(kullback_leibler(None, inner(truth)), inner, None, (-2, 1))
    found = first_order_baseline(problem, np.full((2, 2), 0.9), method, step=1 if method == "adam" else 1e4)
    np.testing.assert_allclose(found.x, truth, atol=2e-3)


@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_global_methods_leave_a_local_minimum_in_two_dimensions(method):
    calls = []

    def penalty(u):
        calls.append(u)
        return 0.1 * u * u

    problem = Problem(least_squares(None, [0, 0]), lambda u: np.sin(2 * u), penalty, (-2, 2))
    found = global_baseline(problem, [1.5, -1.5], method, max_evaluations=1500)
    assert found.fun == problem(found.x) < 0.01
    assert found.status == Stop.ITERATIONS
    assert (np.diff(found.energies) < 0).all()
    assert abs(np.array(calls)).max() <= 2


@pytest.mark.parametrize("method", [name for name in GLOBAL_METHODS if name != "pattern-search"])
def test_the_seed_fixes_a_global_run(method):
    first, second = (global_baseline(PROBLEM, START, method, seed=3, max_evaluations=120) for _ in range(2))
    np.testing.assert_array_equal(first.energies, second.energies)


def test_time_and_callback_end_a_global_run():
    def stop(run):
        raise StopIteration

    assert global_baseline(PROBLEM, START, "annealing", max_seconds=1e-9).status == Stop.TIME
    stopped = global_baseline(PROBLEM, START, "multi-start", callback=stop)
    assert (stopped.status, stopped.nit) == (Stop.CALLBACK, 1)


def test_unknown_and_uninstalled_methods_are_refused(monkeypatch):
    for baseline in first_order_baseline, global_baseline:
        with pytest.raises(InputError, match="choose from"):
            baseline(PROBLEM, START, "newton")
    monkeypatch.setattr(_global, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"tofrecon\[global\]"):
        global_baseline(PROBLEM, START, "genetic")
