"""The scores of a set, by capture and by method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tofrecon.evaluation._table import Scores, cell, markdown

MEAN, RESIDUAL = "mean_m", "rms_residual"
_PERCENTILES = {"Median": 50, "90%": 90, "Worst": 100}
_AVERAGED = {
    MEAN: {"outlier_share": "> 10 cm", "wrong_wrap_share": "Wrong wrap", "seconds": "Time (s)"},
    RESIDUAL: {"valid_share": "Valid", "seconds": "Time (s)"},
}


@dataclass(frozen=True)
class CaptureScores:
    """The scores and the problems of one capture of a set.

    Attributes:
        name: also that of its folder.
        methods: by method, its entry in `metrics.json`. It is empty if the capture has failed.
        main_method: as in `Comparison`. The set is ordered by its error.
        problems: why it failed, or the warnings that it gave.
    """

    name: str
    methods: Scores
    main_method: str | None = None
    problems: tuple[str, ...] = ()

    @property
    def has_truth(self) -> bool:
        return any(MEAN in scores for scores in self.methods.values())

    def score(self, method: str | None, key: str) -> float | None:
        """One score of a method; None if the method has not run, or the score is undefined."""
        return self.methods.get(method or "", {}).get(key)


@dataclass(frozen=True)
class SetScores:
    """The scores of many `captures`, in the order given."""

    captures: Sequence[CaptureScores]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(method for capture in self.captures for method in capture.methods))

    @property
    def key(self) -> str:
        """The score that counts: the mean error, or the residual in a set without any ground truth."""
        return MEAN if any(capture.has_truth for capture in self.captures) else RESIDUAL

    def values(self, method: str, key: str) -> list[float]:
        """One score of a method, on each capture where it is defined."""
        return [value for capture in self.captures if (value := capture.score(method, key)) is not None]

    def worst_first(self) -> list[CaptureScores]:
        """The captures that were compared. Those without a ground truth come last, by their residual."""

        def rank(capture: CaptureScores) -> tuple[bool, float]:
            value = capture.score(capture.main_method, MEAN if capture.has_truth else RESIDUAL)
            return capture.has_truth, math.inf if value is None else value

        return sorted((capture for capture in self.captures if capture.methods), key=rank, reverse=True)

    def table(self) -> str:
        """The summary by method as a Markdown table, aligned for a terminal."""
        return markdown(summary_cells(self))


def summary_cells(scores: SetScores) -> list[list[str]]:
    """The headings, then a row for each method. Every capture weighs the same."""
    key = scores.key
    counted = [
        capture for capture in scores.captures if capture.methods and capture.has_truth == (key == MEAN)
    ]
    scores = SetScores(counted)
    unit = " (mm)" if key == MEAN else " residual"
    rows = [
        ["Method", "Captures", *(name + unit for name in ("Mean", *_PERCENTILES)), *_AVERAGED[key].values()]
    ]
    for method in scores.methods:
        values = scores.values(method, key)
        # A method that skips the hard captures must not look better for it unnoticed.
        count = f"{len(values)}" + f" of {len(counted)}" * (len(values) < len(counted))
        values = values or [math.nan]
        spread = (
            cell(key, float(each))
            for each in (np.mean(values), *np.percentile(values, [*_PERCENTILES.values()]))
        )
        means = (
            cell(other, float(np.mean(each)) if (each := scores.values(method, other)) else None)
            for other in _AVERAGED[key]
        )
        rows.append([method, count, *spread, *means])
    return rows


def summary_note(scores: SetScores) -> str:
    """What the summary's columns are taken over."""
    if scores.key == RESIDUAL:
        return "There is no ground truth. A low residual means a close fit to the samples, noise included."
    lacking = sum(bool(capture.methods) and not capture.has_truth for capture in scores.captures)
    note = "Mean, median, 90th percentile and worst are taken over the captures' mean errors."
    return note + f" Left out for want of a ground truth: {lacking}." * bool(lacking)
