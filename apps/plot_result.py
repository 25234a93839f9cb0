"""Draw a capture's first raw image, its result's depth, and the points from above beside the arctangent's."""

import argparse
from pathlib import Path

import numpy as np
from figures._pictures import save_small
from matplotlib.figure import Figure

import tofrecon
from tofrecon import Capture, Result

MARGIN_M = 0.3


def draw(capture: Capture, result: Result) -> Figure:
    plain = tofrecon.reconstruct(capture, method="closed-form")
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    raw, depth, plan = figure.subplots(1, 3)
    raw.imshow(capture.samples[0, 0], "gray", interpolation="nearest")
    image = depth.imshow(result.depth, interpolation="nearest")
    figure.colorbar(image, ax=depth, shrink=0.8)
    for axes, title in (
        (raw, "One raw image"),
        (depth, "Radial distance (m)"),
        (plan, "Top half, from above (m)"),
    ):
        axes.set_title(title, fontsize=10)
    for axes in (raw, depth):
        axes.set(xticks=[], yticks=[])
    for name, each, color in (("Arctangent", plain, "C1"), ("tofrecon", result, "C0")):
        if each.camera is None:
            raise SystemExit("points need the lens; import the capture with --lens or --intrinsics")
        x, _, z = each.camera.points(each.depth)[: len(each.depth) // 2].reshape(-1, 3).T
        plan.plot(x, z, ".", color=color, markersize=0.6, label=name)
    # The view follows the result, since a wrong wrap can be metres away.
    plan.set(xlim=(np.nanmin(x) - MARGIN_M, np.nanmax(x) + MARGIN_M), aspect="equal")
    plan.set(ylim=(np.nanmin(z) - MARGIN_M, np.nanmax(z) + MARGIN_M))
    plan.legend(markerscale=12, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path, help="of one frame")
    parser.add_argument("result", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("result.png"))
    args = parser.parse_args()
    save_small(draw(tofrecon.read_capture(args.capture), tofrecon.read_result(args.result)), args.output)


if __name__ == "__main__":
    main()
