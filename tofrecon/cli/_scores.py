"""A comparison as `compare` and `demo` print it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tofrecon.evaluation import Comparison


def scores_text(comparison: "Comparison") -> str:
    """The table, then what the default method found and how well it knows its errors."""
    lines, auto = list(comparison.notes), comparison.runs.get("auto")
    if comparison.multipath_off is not None:
        lines.append(
            "its residual is that before the multipath was removed, since the samples hold that light"
        )
    if auto and auto.coverage:
        one, two = auto.coverage.within_one_sigma, auto.coverage.within_two_sigma
        lines.append(f"{one:.0%} of its errors are within its uncertainty, and {two:.0%} within twice that")
    return f"{comparison.table()}\n" + "".join(f"\nauto: {line}" for line in lines)
