"""Write a checkerboard to print at its true size.

python calibration/make_board.py board.pdf [--corners 9 6] [--square-mm 60]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from tofrecon import InputError
from tofrecon.calibration import Checkerboard

INCH_M = 0.0254
# In squares. The detector needs white all around the pattern.
MARGIN = 0.75


def drawing(board: Checkerboard) -> Figure:
    left, right, bottom, top = -1 - MARGIN, board.columns + MARGIN, -1 - MARGIN, board.rows + MARGIN
    figure = Figure(figsize=np.array([right - left, top - bottom]) * board.square_m / INCH_M)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    for x in range(-1, board.columns):
        for y in range(-1, board.rows):
            if board.is_black(x + 0.5, y + 0.5):
                axes.add_patch(Rectangle((x, y), 1, 1, color="black", linewidth=0))
    options = f"--checkerboard {board.columns}x{board.rows} --square-mm {1e3 * board.square_m:g}"
    axes.text(-1, bottom + MARGIN / 4, options, color="grey", size=8)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a .pdf or .svg file")
    parser.add_argument("--corners", type=int, nargs=2, default=(9, 6), help="inner ones (default: 9 6)")
    parser.add_argument("--square-mm", type=float, default=60, help="default: 60, which fits A1")
    args = parser.parse_args()
    if args.output.suffix.lower() not in (".pdf", ".svg"):
        parser.error("only a .pdf or .svg file keeps its size in print")
    try:
        figure = drawing(Checkerboard(*args.corners, args.square_mm / 1e3))
    except InputError as error:
        parser.error(str(error))
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output)
    width, height = 1e3 * INCH_M * figure.get_size_inches()
    print(f"wrote {args.output}, {width:.0f} × {height:.0f} mm; print it at 100%, and measure the squares")


if __name__ == "__main__":
    main()
