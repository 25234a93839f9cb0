import json
import os

import numpy as np
import pytest

from tofrecon.optim.synthetic import CASES, DEFAULT_METHODS, run_synthetic, synthetic_problem


@pytest.mark.parametrize("case", CASES)
def test_the_stated_minimum_and_scale_are_true(case):
    synthetic, rng = synthetic_problem(case, size=12, seed=1), np.random.default_rng(0)
    problem = synthetic.problem
    assert synthetic.minimum == 12 * {"1": 0, "2": 0, "3": -1, "4": -10}[case[0]]
    assert problem(synthetic.minimizer) == pytest.approx(synthetic.minimum, abs=1e-9)
    nearby = np.clip(synthetic.minimizer + 0.01 * rng.normal(size=(50, 12)), *problem.bounds)
    assert min(map(problem, nearby)) > synthetic.minimum
    points = rng.uniform(*problem.bounds, (300, 12))
    assert np.mean([synthetic.relative_gap(problem(u)) < 1 for u in points]) == pytest.approx(0.5, abs=0.1)
    majorizer = problem.majorizer(points[0])
    assert all(majorizer(u) >= problem(u) for u in points[:20])


@pytest.mark.slow
def test_every_first_order_method_solves_1d():
    assert max(score.relative_gap for score in run_synthetic("1d", starts=1, size=30)) < 1e-4


@pytest.mark.slow
def test_on_3a_only_the_papers_method_comes_close():
    gaps = {score.method: score.relative_gap for score in run_synthetic("3a", starts=3, max_iterations=200)}
    ours = max(gaps.pop("mm"), gaps.pop("mm-inertia"))
    assert ours <= 1e-3
    assert 10 * ours <= min(gaps.values())


def test_a_score_depends_on_neither_the_workers_nor_the_other_runs():
    settings, environment, reports = {"size": 9, "max_iterations": 10}, dict(os.environ), []
    (alone,) = run_synthetic("2c", "adam", starts=3, **settings)
    together = run_synthetic(
        ["1a", "2c"],
        ["mm", "adam"],
        starts=4,
        workers=2,
        progress=lambda *report: reports.append(report),
        **settings,
    )
    np.testing.assert_allclose(together[-1].gaps[:3], alone.gaps)
    assert alone.curve_gaps[-1] == alone.relative_gap == sorted(alone.gaps)[1]
    assert reports == [(done + 1, len(reports)) for done in range(len(reports))]
    assert dict(os.environ) == environment


def test_the_command_prints_and_writes_the_same_gaps(cli, tmp_path):
    options = ["--starts", 3, "--size", 9, "--iterations", 5, "--workers", 1]
    printed = cli("synthetic", "--cases", "1d", "3A", *options, "--json", tmp_path / "scores.json").out
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert [(s["case"], s["method"]) for s in scores] == [
        (c, m) for c in ("1d", "3a") for m in DEFAULT_METHODS
    ]
    assert all(s["relative_gap"] == np.median(s["gaps"]) and s["seconds"] > 0 for s in scores)
    assert f"| 1       |         | {scores[0]['relative_gap']:.1e} |" in printed
    assert "annealing, " in cli("synthetic", "--cases", "2c", "--methods", "annealing", *options).out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--cases", "5a"], "no case '5a'"),
        (["--methods", "sgd"], "choose from mm"),
        (["--starts", 0], "starts"),
        (["--size", 5], "size"),
        (["--seed", -1], "seed"),
        (["--workers", 0], "workers"),
        (["--global-seconds", "nan"], "time"),
        (["--json", "."], "folder"),
    ],
)
def test_the_command_refuses_bad_input(refused, options, cause):
    assert cause in refused("synthetic", *options)
