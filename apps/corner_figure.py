"""The README's picture: a simulated corner of a room, with its multipath and without."""

import argparse
from pathlib import Path

import numpy as np
from figures._pictures import save_small
from matplotlib.figure import Figure

import tofrecon
from tofrecon.model import Camera, Scene
from tofrecon.simulation import Exposure

SHAPE, ROW = (240, 320), 70


def corner(shape: tuple[int, int] = SHAPE) -> Scene:
    """Two walls and a floor, with a ball on it."""
    camera = Camera.pinhole(270, 270, 159.5, 119.5).scaled(shape[1] / SHAPE[1])
    rays = camera.rays(shape)
    x, y, z = np.moveaxis(rays, -1, 0)
    walls, floor = 3.0 / (z + np.abs(x)), 0.8 / np.maximum(y, 1e-3)
    centre, radius = np.array([-0.35, 0.55, 1.9]), 0.25
    inside = (rays @ centre) ** 2 - centre @ centre + radius**2
    ball = np.where(inside > 0, rays @ centre - np.sqrt(np.abs(inside)), np.inf)
    distances = np.array([walls, floor, ball])
    return Scene(distances.min(axis=0), np.array([0.7, 0.4, 0.5])[distances.argmin(axis=0)], camera)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("corner.png"))
    output, scene = parser.parse_args().output, corner()
    sensor, noise = tofrecon.Sensor([40e6, 70e6]), Exposure(600, bits=14)
    capture = tofrecon.simulate(scene, sensor=sensor, upsample=1, noise=noise, multipath=True)
    assert scene.camera is not None

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    *maps, plan = figure.subplots(1, 3)
    for axes, choice, name in zip(maps, ("off", "auto"), ("Multipath left in", "Removed"), strict=True):
        depth = tofrecon.reconstruct(capture, multipath=choice).depth
        error = 1e3 * (depth - scene.distance_m)
        image = axes.imshow(error, cmap="RdBu_r", vmin=-150, vmax=150)
        axes.set(title=f"{name}: {np.nanmean(np.abs(error)):.0f} mm mean error", xticks=[], yticks=[])
        axes.axhline(ROW, color="black", linestyle=":", linewidth=0.8)
        plan.plot(
            *scene.camera.points(depth)[ROW, :, ::2].T, color="C1" if choice == "off" else "C0", label=name
        )
    figure.colorbar(image, ax=maps, label="error (mm)")
    plan.plot(*scene.camera.points(scene.distance_m)[ROW, :, ::2].T, "k--", linewidth=0.8, label="Truth")
    plan.set(
        title="The dotted row, from above", xlabel="x (m)", ylabel="Z (m)", xlim=(-0.7, 0.7), ylim=(2.2, 3.1)
    )
    plan.legend(loc="lower center", frameon=False)
    save_small(figure, output)


if __name__ == "__main__":
    main()
