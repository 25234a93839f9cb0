"""Running methods on the synthetic problems from seeded starts."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_count, require_positive
from tofrecon.optim._first_order import FIRST_ORDER_METHODS, first_order_baseline
from tofrecon.optim._global import GLOBAL_METHODS, global_baseline, require_installed
from tofrecon.optim._grid import GridSearch
from tofrecon.optim._minimize import minimize
from tofrecon.optim.synthetic._problems import CASES, SyntheticProblem, require_case, synthetic_problem
from tofrecon.optim.synthetic._workers import parallel_map

_MM_OPTIONS: dict[str, dict[str, Any]] = {
    "mm": {},
    "mm-inertia": {"inertia": 0.4},
    "mm-backtracking": {"backtracking": True},
}
METHODS = (*_MM_OPTIONS, *FIRST_ORDER_METHODS, *GLOBAL_METHODS)
DEFAULT_METHODS = ("mm", "mm-inertia", *FIRST_ORDER_METHODS)

_PILOT_STARTS = 3
_FIRST_STEPS = (0.01, 1.0, 100.0)
_LEARNING_RATES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_TIME_FACTOR = 10


@dataclass(frozen=True, eq=False)
class SyntheticScore:
    """One method on one case.

    Attributes:
        gaps: (E − E*) / Ẽ from each start.
        seconds: the median wall-clock time of a start.
        step: a first-order baseline's tuned first step or learning rate.
        curve_gaps, curve_seconds: the course of the run whose gap is the median, by accepted step.
    """

    case: str
    method: str
    gaps: np.ndarray = field(repr=False)
    seconds: float
    step: float | None
    curve_gaps: np.ndarray = field(repr=False)
    curve_seconds: np.ndarray = field(repr=False)

    @property
    def relative_gap(self) -> float:
        """The median over the starts."""
        return float(np.median(self.gaps))

    def as_dict(self) -> dict[str, Any]:
        """The scores as a dictionary for JSON, without the curves."""
        names = ("case", "method", "relative_gap", "seconds", "step")
        return {name: getattr(self, name) for name in names} | {"gaps": self.gaps.tolist()}


@dataclass(frozen=True)
class _SyntheticRun:
    """One run of one method from one start. Pilot runs have negative start numbers."""

    case: str
    method: str
    size: int
    seed: int
    iterations: int
    start: int = 0
    step: float | None = None
    budget_s: float | None = None


@dataclass(frozen=True, eq=False)
class _Outcome:
    gaps: np.ndarray
    times_s: np.ndarray
    total_s: float


def run_synthetic(
    cases: Sequence[str] = CASES,
    methods: Sequence[str] = DEFAULT_METHODS,
    *,
    starts: int = 25,
    size: int = 150,
    seed: int = 0,
    max_iterations: int = 400,
    global_seconds: float | None = None,
    workers: int = 1,
    progress: Callable[[int, int], None] | None = None,
) -> list[SyntheticScore]:
    """Score each method on each case, all from the same uniformly random starts.

    mm and mm-inertia (β = 0.4) take the fixed step 1/L, and no variant of mm is tuned. Each first-order
    baseline gets, for each case, the step with the best median gap on three pilot starts that are not scored.
    A global method gets `global_seconds` a start, by default ten times what mm takes on the pilot starts.

    Adam chooses its rate from 0.01, 0.03, 0.1, 0.3, 1 and 3. The other first-order baselines backtrack, and
    choose their first step from 0.01, 1 and 100. mm, forward-backward and outer-linearization all solve their
    subproblems with `GridSearch()`, and stop as `descend` does.

    Three places in the paper's text are read otherwise. The inertial majorizer's first term is
    D_h(ρ(u), ρ(uᵏ)). The Jacobi example solves Aρ(u) = f only with G(v) = ½⟨v, Av⟩ − ⟨v, f⟩. "Prox-linear"
    and "linear-prox" swap between text and caption, so they are called inner and outer linearization here.

    `seed` draws the problems and the starts. More than one worker runs in new processes, so a script must
    then guard its code with `if __name__ == "__main__"`.
    """
    cases, methods = _names("case", cases), _names("method", methods)
    for case in cases:
        require_case(case)
    for method in methods:
        if method not in METHODS:
            raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
        require_installed(method)
    for name, value, least in (
        ("starts", starts, 1),
        ("the size", size, 6),
        ("the seed", seed, 0),
        ("the number of iterations", max_iterations, 1),
        ("workers", workers, 1),
    ):
        require_count(name, value, least)
    require_positive("the global methods' time", global_seconds)

    plans = [
        _SyntheticRun(case, method, size, seed, max_iterations, budget_s=global_seconds)
        for case, method in product(cases, methods)
    ]
    pilots = list(dict.fromkeys(job for plan in plans for trial in _trials(plan) for job in trial))
    outcomes: dict[_SyntheticRun, _Outcome] = {}
    with parallel_map(min(workers, len(plans) * starts)) as run_all:

        def run(jobs: list[_SyntheticRun]) -> None:
            for job, outcome in zip(jobs, run_all(_run, jobs), strict=True):
                outcomes[job] = outcome
                if progress:
                    progress(len(outcomes), len(pilots) + len(plans) * starts)

        run(pilots)
        plans = [_tuned(plan, outcomes) for plan in plans]
        run([replace(plan, start=start) for plan in plans for start in range(starts)])
    return [_score(plan, [outcomes[replace(plan, start=start)] for start in range(starts)]) for plan in plans]


def _names(kind: str, names: Sequence[str]) -> list[str]:
    if not len(names):
        raise InputError(f"no {kind} is given; name at least one")
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _trials(plan: _SyntheticRun) -> list[list[_SyntheticRun]]:
    """The pilot runs of each setting that `plan` chooses from."""
    settings = []
    if plan.method in FIRST_ORDER_METHODS:
        steps = _LEARNING_RATES if plan.method == "adam" else _FIRST_STEPS
        settings = [replace(plan, step=step) for step in steps]
    elif plan.method in GLOBAL_METHODS and plan.budget_s is None:
        settings = [replace(plan, method="mm")]
    return [[replace(setting, start=-1 - i) for i in range(_PILOT_STARTS)] for setting in settings]


def _tuned(plan: _SyntheticRun, outcomes: dict[_SyntheticRun, _Outcome]) -> _SyntheticRun:
    if not (trials := _trials(plan)):
        return plan
    if plan.method in GLOBAL_METHODS:
        return replace(
            plan, budget_s=_TIME_FACTOR * float(np.median([outcomes[j].total_s for j in trials[0]]))
        )
    best = min(trials, key=lambda jobs: float(np.median([outcomes[job].gaps[-1] for job in jobs])))
    return replace(plan, step=best[0].step)


@lru_cache(2)
def _prepared(case: str, size: int, seed: int) -> tuple[SyntheticProblem, GridSearch]:
    # The grid's own parabola and one more put the error far below the gaps that 400 steps reach.
    return synthetic_problem(case, size=size, seed=seed), GridSearch(refinements=1)


def _run(job: _SyntheticRun) -> _Outcome:
    synthetic, solver = _prepared(job.case, job.size, job.seed)
    problem = synthetic.problem
    assert problem.bounds is not None
    rng = np.random.default_rng([job.seed, 1 if job.start >= 0 else 2, abs(job.start)])
    x0, began = rng.uniform(*problem.bounds, job.size), time.perf_counter()
    if job.method in _MM_OPTIONS:
        result = minimize(
            problem, x0, solver=solver, max_iterations=job.iterations, **_MM_OPTIONS[job.method]
        )
    elif job.method in FIRST_ORDER_METHODS:
        result = first_order_baseline(
            problem, x0, job.method, step=job.step, solver=solver, max_iterations=job.iterations
        )
    else:
        seed = int(rng.integers(2**31))
        result = global_baseline(
            problem, x0, job.method, seed=seed, max_evaluations=2**62, max_seconds=job.budget_s
        )
    return _Outcome(synthetic.relative_gap(result.energies), result.seconds, time.perf_counter() - began)


def _score(plan: _SyntheticRun, outcomes: list[_Outcome]) -> SyntheticScore:
    gaps = np.array([outcome.gaps[-1] for outcome in outcomes])
    median = outcomes[np.argsort(gaps)[len(gaps) // 2]]
    seconds = float(np.median([outcome.total_s for outcome in outcomes]))
    return SyntheticScore(plan.case, plan.method, gaps, seconds, plan.step, median.gaps, median.times_s)


def score_tables(scores: Sequence[SyntheticScore]) -> str:
    """For each method, its median gaps as a Markdown table with the paper's rows and columns."""
    tables = []
    for method in dict.fromkeys(score.method for score in scores):
        own = [score for score in scores if score.method == method]
        gaps = {score.case: f"{score.relative_gap:.1e}" for score in own}
        rows, columns = (sorted({case[i] for case in gaps}) for i in range(2))
        cells = [["", *columns], ["-" * 7] * (len(columns) + 1)]
        cells += [[row, *(gaps.get(row + column, "") for column in columns)] for row in rows]
        lines = ["| " + " | ".join(cell.ljust(7) for cell in line) + " |" for line in cells]
        seconds = np.mean([score.seconds for score in own])
        tables.append("\n".join([f"{method}, {seconds:.2f} s a start", "", *lines]))
    return "\n\n".join(tables)
