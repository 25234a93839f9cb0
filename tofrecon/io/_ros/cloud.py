"""What a driver's own points say of its depth image: its unit, whether it is Z, and the lens."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tofrecon.io._resection import resect
from tofrecon.model import Camera

_USUAL_UNITS_M = (0.001, 1.0)
# Drivers round or cut their points and depths to millimetres.
_ROUNDING_M = 0.0015
# A cloud in the image's own frame may have been filtered a little, and so differ by this share of the depth.
_FILTERED = 0.01
# How much better another kind of depth must fit, and a depth with an offset.
_PREFERENCE = 1.25
_MOST_PIXELS = 10_000


@dataclass(frozen=True)
class Scale:
    """The conversion of a depth image's counts to metres: unit × count + offset."""

    is_z: bool
    unit_m: float
    offset_m: float = 0.0


def match_cloud(
    counts: np.ndarray, points_m: np.ndarray, lens: Camera | None, expects_z: bool, is_same_frame: bool
) -> tuple[Scale, Camera] | None:
    """The scale and the lens that turn the depth images into the points; None if there are none.

    Args:
        counts, points_m: (frames, H, W) and (frames, H, W, 3), with NaN for missing ones.
        lens: the stated one, which is kept if it agrees with the points.
        is_same_frame: whether the cloud is in the image's frame. If not, it may be another camera's.
    """
    points_m = np.where(np.isnan(counts)[..., None], np.nan, points_m)
    usable = np.flatnonzero(np.isfinite(points_m).all(axis=-1) & points_m.any(axis=-1))
    usable = np.random.default_rng(0).choice(usable, min(len(usable), _MOST_PIXELS), replace=False)
    if not usable.size:
        return None
    depths, xyz = counts.ravel()[usable].astype(float), points_m.reshape(-1, 3)[usable].astype(float)
    found = []
    for centre in _centres(depths, xyz):
        if view := resect(points_m, lens, centre):
            lengths = {True: view.z(xyz), False: np.linalg.norm(xyz - view.centre, axis=1)}
            for is_z, own in lengths.items():
                for scale in _scales(depths, own, is_z):
                    misfit = np.percentile(np.abs(scale.unit_m * depths + scale.offset_m - own), 75)
                    objections = (is_z != expects_z) + bool(scale.offset_m)
                    found.append((max(misfit, 1e-6) * _PREFERENCE**objections, misfit, scale, view.camera))
        if not found:
            continue
        _, misfit, scale, camera = min(found, key=lambda candidate: candidate[0])
        if misfit < _ROUNDING_M + (scale.unit_m if (depths % 1 == 0).all() and scale.unit_m < 1 else 0):
            return scale, camera
    is_near = found and is_same_frame and misfit < _FILTERED * np.median(np.linalg.norm(xyz, axis=1))
    return (scale, camera) if is_near else None


def _centres(depths: np.ndarray, xyz: np.ndarray) -> Iterator[np.ndarray]:
    """The origin, and then the place from which the points have these distances (trilateration).

    ifm's clouds, for one, are in the frame of the camera's mount.
    """
    yield np.zeros(3)
    from scipy.optimize import least_squares

    ratio = np.median(np.linalg.norm(xyz, axis=1) / depths)
    distances = depths * min(_USUAL_UNITS_M, key=lambda unit: abs(np.log(unit / ratio)))
    yield least_squares(lambda centre: np.linalg.norm(xyz - centre, axis=1) - distances, np.zeros(3)).x


def _scales(depths: np.ndarray, lengths: np.ndarray, is_z: bool) -> Iterator[Scale]:
    """The best scale without an offset, and with one if the depths vary enough to show it."""
    fits = [(np.median(lengths / depths), 0.0)]
    if np.ptp(depths) and np.ptp(lengths) and np.corrcoef(depths, lengths)[0, 1] > 0.99:
        slope, intercept = np.polyfit(lengths, depths, 1)
        # Depths at the ends of a driver's range are clipped, so the worst quarter is left out.
        misses = np.abs(slope * lengths + intercept - depths)
        if np.ptp(lengths[kept := misses <= max(np.percentile(misses, 75), 1)]):
            slope, intercept = np.polyfit(lengths[kept], depths[kept], 1)
        fits.append((1 / slope, -intercept / slope))
    for unit, offset in fits:
        # So near a usual unit, the rest is no property of the depth, but a shift of the cloud.
        usual = next((usual for usual in _USUAL_UNITS_M if 0.9 < unit / usual < 1.1), None)
        if unit > 0:
            yield Scale(is_z, usual) if usual else Scale(is_z, float(f"{unit:.6g}"), round(float(offset), 6))
