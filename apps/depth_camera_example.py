"""Write the bag that a depth camera might record of a room's corner, and draw what tofrecon makes of it."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from corner_figure import corner
from figures._pictures import save_small
from matplotlib.colors import LightSource
from matplotlib.figure import Figure

import tofrecon
from tofrecon.io import export, open_recording
from tofrecon.simulation import Exposure

ROW = 170


def write_bag(path: Path, frames: int) -> np.ndarray:
    """Returns the true radial distance. Like a camera, it takes each pixel's arctangent."""
    scene, sensor = corner(), tofrecon.Sensor([40e6])
    noise = Exposure(400, bits=14)
    capture = tofrecon.simulate(scene, sensor=sensor, upsample=1, noise=noise, multipath=True, frames=frames)
    export(replace(tofrecon.reconstruct(capture, method="closed-form"), frame_id="tof_optical"), path)
    return scene.distance_m


def draw(bag: Path, truth: np.ndarray, path: Path) -> None:
    with open_recording(bag) as recording:
        frame = recording.frame(0)
    assert frame.camera is not None
    assert frame.depth_image is not None
    depths = {"The camera": frame.depth_image.radial_m(frame.camera)}
    depths["tofrecon"] = tofrecon.reconstruct(frame).depth
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    *views, plan = figure.subplots(1, 3)
    for axes, (name, depth), color in zip(views, depths.items(), ("C1", "C0"), strict=True):
        points = frame.camera.points(depth)
        relief = LightSource(300, 55).hillshade(-np.nan_to_num(points[..., 2]), dx=0.01, dy=0.01)
        axes.imshow(relief, "gray")
        axes.axhline(ROW, color=color, linewidth=1, linestyle=":")
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"{name}: mean error {1000 * np.nanmean(abs(depth - truth)):.1f} mm", fontsize=10)
        plan.plot(points[ROW, :, 0], points[ROW, :, 2], ".", color=color, markersize=2, label=name)
    plan.set_aspect("equal")
    plan.set_title("The dotted row, from above (m)", fontsize=10)
    plan.legend(markerscale=4, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    save_small(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bag", type=Path, help="the .mcap or .bag file to write")
    parser.add_argument("--frames", type=int, default=2)
    parser.add_argument("--picture", type=Path, metavar="FILE.png")
    args = parser.parse_args()
    truth = write_bag(args.bag, args.frames)
    if args.picture:
        draw(args.bag, truth, args.picture)


if __name__ == "__main__":
    main()
