"""Judge the default method on a depth camera's own images, where there is no ground truth.

    python apps/benchmarks/depth_camera_quality.py CAPTURE... [--every 5] [--pictures DIR]

Flatness is the RMS distance in Z from a fitted plane, in tiles of 32×32 pixels where the camera's own depth
stays within 2% of one. A flying pixel lies between its neighbours, and more than 3% of its depth from both.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tofrecon
from tofrecon.io import open_recording
from tofrecon.model import Camera

TILE_PX, PLANAR_SHARE, FLYING_SHARE = 32, 0.02, 0.03


def z_images(frame: tofrecon.Capture) -> tuple[np.ndarray, np.ndarray]:
    """The camera's own Z, and that of the default method. Without a lens, both stay as they are."""
    if frame.depth_image is None:
        raise SystemExit("this needs a depth camera's capture")
    images = frame.depth_image.radial_m(frame.camera), tofrecon.reconstruct(frame, upsample=1).depth
    own, result = (frame.camera.radial_to_z(image) if frame.camera else image for image in images)
    return own, result


def plane_residuals(z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """On a plane, 1 / Z is linear in the rays' (x / z, y / z, 1)."""
    return z - 1 / (directions @ np.linalg.lstsq(directions, 1 / z, rcond=None)[0])


def roughness_mm(frame: tofrecon.Capture, own: np.ndarray, result: np.ndarray) -> np.ndarray:
    """(planar tiles, 2): that of the camera's depth, and that of the result."""
    height, width = frame.shape
    rays = (frame.camera or Camera.pinhole(width, width, 0, 0)).unfolded_rays(frame.shape)
    found = []
    for row, column in np.ndindex(height // TILE_PX, width // TILE_PX):
        tile = np.s_[row * TILE_PX : (row + 1) * TILE_PX, column * TILE_PX : (column + 1) * TILE_PX]
        valid = np.isfinite(own[tile]) & np.isfinite(result[tile])
        if valid.mean() > 0.9:
            directions = (rays[tile] / rays[tile][..., 2:])[valid]
            residuals = np.array([plane_residuals(z[tile][valid], directions) for z in (own, result)])
            if (np.abs(residuals[0]) < PLANAR_SHARE * own[tile][valid]).all():
                found.append(1000 * np.sqrt(np.mean(residuals**2, axis=1)))
    return np.reshape(found, (-1, 2))


def flying(z: np.ndarray) -> np.ndarray:
    """Along a row or a column. A neighbour without a depth is replaced by the one behind it."""
    padded, found = np.pad(z, 2, constant_values=np.nan), np.zeros(z.shape, bool)

    def step(axis: int, way: int) -> np.ndarray:
        near, far = (np.roll(padded, way * reach, axis)[2:-2, 2:-2] for reach in (1, 2))
        return np.where(np.isnan(near), far, near) - z

    for axis in 0, 1:
        before, after = step(axis, 1), step(axis, -1)
        found |= (before * after < 0) & (np.minimum(abs(before), abs(after)) > FLYING_SHARE * z)
    return found


def draw(own: np.ndarray, result: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(18, 5.5), layout="constrained")
    *depths, change = figure.subplots(1, 3)
    near, far = np.nanpercentile(own, (1, 99))
    for axes, title, z in zip(depths, ("camera", "tofrecon"), (own, result), strict=True):
        axes.imshow(z, vmin=near, vmax=far, interpolation="nearest")
        axes.plot(*np.nonzero(flying(z))[::-1], "r.", markersize=1)
        axes.set_title(f"{title}: Z, with flying pixels in red")
    figure.colorbar(change.imshow(1000 * (result - own), "RdBu_r", vmin=-20, vmax=20), label="mm")
    change.set_title("tofrecon − camera")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("captures", nargs="+", type=Path, help="captures, bags or .mkv files")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth frame")
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="also draw each frame")
    args = parser.parse_args()
    for path in args.captures:
        tiles, counts = [], []
        with open_recording(path) as recording:
            for index in range(0, recording.frame_count, args.every):
                own, result = z_images(frame := recording.frame(index))
                tiles.append(roughness_mm(frame, own, result))
                counts.append([(flying(z).sum(), np.isfinite(z).sum()) for z in (own, result)])
                if args.pictures:
                    args.pictures.mkdir(parents=True, exist_ok=True)
                    draw(own, result, args.pictures / f"{path.stem}-{index}.png")
        roughness = np.concatenate(tiles)
        flatter = np.sum(roughness[:, 1] < roughness[:, 0])
        print(f"{path}: {flatter} of {len(roughness)} planar tiles got flatter")
        for name, mm, (flyers, valid) in zip(
            ("camera", "tofrecon"), roughness.T, np.sum(counts, 0), strict=True
        ):
            print(
                f"  {name:8}  median roughness {np.median(mm):.2f} mm; {flyers} of {valid} valid pixels fly"
            )


if __name__ == "__main__":
    main()
