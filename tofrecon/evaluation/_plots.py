"""What the figures of comparisons, sets and designs share."""

import io

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis with 10, 20 and 50, not with powers of ten."""
    low, high = sorted(axis.get_view_interval())
    # A narrow range might hold none of those.
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 4 * low else MaxNLocator(5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
