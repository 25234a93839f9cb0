"""The README's shaded picture: a plain wall and a thin, dark pole, as a depth camera gives them and after."""

import argparse
from pathlib import Path

import numpy as np
from _pictures import save_small
from matplotlib.figure import Figure

import tofrecon
from tofrecon.evaluation import shaded
from tofrecon.model import Camera, DepthImage, Scene
from tofrecon.simulation import Exposure

SHAPE, ROW = (180, 240), 60
CAMERA = Camera.pinhole(200, 200, 119.5, 89.5)
PATTERN_M = 0.003


def wall_and_pole() -> Scene:
    """A slanted wall, and 0.7 m before it a leaning pole that is 15 mm, or two pixels, wide."""
    x, y, z = np.moveaxis(CAMERA.rays(SHAPE), -1, 0)
    pole = abs(1.5 * (x + 0.12 * y) / z - 0.15) < 0.0075
    return Scene(np.where(pole, 1.5 / z, 2.2 / (z - 0.2 * x)), np.where(pole, 0.08, 0.6), CAMERA)


def depth_image(scene: Scene) -> DepthImage:
    """Each pixel's arctangent, with a fixed pattern, as Z in whole millimetres."""
    noise = Exposure(2000, bits=16)
    capture = tofrecon.simulate(scene, sensor=tofrecon.Sensor([50e6]), upsample=1, noise=noise)
    own = tofrecon.reconstruct(capture, method="closed-form")
    z = own.z() + np.random.default_rng(0).normal(0, PATTERN_M, SHAPE)
    return DepthImage(z.round(3), is_z=True, amplitude=own.amplitude)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("pole.png"))
    output, scene = parser.parse_args().output, wall_and_pole()
    image = depth_image(scene)
    result = tofrecon.reconstruct(tofrecon.Capture.of_depth(image, camera=CAMERA))
    depths = {"The camera": image.radial_m(CAMERA), "tofrecon": result.depth}

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    *views, plan = figure.subplots(1, 3)
    for axes, (name, depth), color in zip(views, depths.items(), ("C1", "C0"), strict=True):
        error_mm = 1e3 * abs(depth - scene.distance_m).mean()
        axes.imshow(shaded(depth, CAMERA), "gray", vmin=0, vmax=1, interpolation="nearest")
        axes.axhline(ROW, color=color, linestyle=":", linewidth=1)
        axes.set(title=f"{name}: {error_mm:.1f} mm mean error", xticks=[], yticks=[])
        plan.plot(*CAMERA.points(depth)[ROW, :, ::2].T, ".", color=color, markersize=3, label=name)
    plan.set(title="The dotted row, from above", xlabel="x (m)", ylabel="Z (m)")
    plan.annotate("the pole", (0.3, 1.5), va="center")
    plan.legend(loc="lower left", markerscale=3, frameon=False)
    save_small(figure, output)


if __name__ == "__main__":
    main()
