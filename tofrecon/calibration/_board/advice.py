"""Checks of the views' variety, and advice on the poses to add."""

import numpy as np

from tofrecon.calibration._board.geometry import BoardGeometry
from tofrecon.calibration._coverage import relative_gaps
from tofrecon.errors import InputError
from tofrecon.model import Sensor

_PLACES = [
    ["top left", "top", "top right"],
    ["left", "centre", "right"],
    ["bottom left", "bottom", "bottom right"],
]
# The share of each ninth of the image that should see the plane twice.
_LEAST_COVERED = 0.8
# Half of the advised tilt. Only tilted views tell the focal length from the distance.
_LEAST_TILT_RAD = np.radians(15)
# The least ratio of the farthest board's distance to the nearest's, which tells an offset from a scale.
_LEAST_DISTANCE_RATIO = 1.5
# With fewer views, more are advised whatever their poses.
_ENOUGH_VIEWS = 15
# Planes are the same if their nearest points are this close, relative to their distance.
_SAME_PLANE, _FEWEST_PLANES = 0.03, 4


def check_variety(geometry: BoardGeometry) -> None:
    """Refuse views that show each pixel the same few distances, as of a board slid over a fixed wall."""
    feet = geometry.normals * np.sum(geometry.normals * geometry.centres_m, axis=1, keepdims=True)
    alike = np.linalg.norm(feet[:, None] - feet, axis=-1) < _SAME_PLANE * np.linalg.norm(feet, axis=1)
    if (count := int(np.sum(~np.tril(alike, -1).any(axis=1)))) < _FEWEST_PLANES:
        raise InputError(
            f"the board must lie in at least {_FEWEST_PLANES} different planes, and lies in {count}; "
            "record about 24 views, nearer and farther, and tilted by about 30° each way"
        )


def poses_to_add(
    geometry: BoardGeometry, on_plane: np.ndarray, sensor: Sensor | None, distances_m: np.ndarray
) -> list[str]:
    """List the missing poses, each as a phrase that completes "add views".

    `distances_m` are those of the pixels on the plane. The `sensor` is None if no waveform is fitted.
    """
    advice = []
    twice = on_plane.sum(axis=0) >= 2
    bare = [
        name
        for names, band in zip(_PLACES, np.array_split(twice, 3), strict=True)
        for name, block in zip(names, np.array_split(band, 3, axis=1), strict=True)
        if block.mean() < _LEAST_COVERED
    ]
    if bare:
        advice.append(f"with the board or its wall out to the image's edge, at the {', '.join(bare)}")
    x, y, _ = geometry.normals.T
    # The normal points away from the camera, and towards the nearer side.
    leanings = {"left": x, "right": -x, "top": y, "bottom": -y}
    if level := [side for side, sine in leanings.items() if sine.max() < np.sin(_LEAST_TILT_RAD)]:
        advice.append(f"tilted by about 30°, with the far edge at the {', '.join(level)}")
    centres = np.linalg.norm(geometry.centres_m, axis=1)
    near, far = np.percentile(distances_m, (0.5, 99.5))
    if sensor and (gaps := relative_gaps(sensor, distances_m)).max() > 1:
        span = sensor.wrap_lengths_m[gaps > 1].max() / len(sensor.phase_steps_rad)
        where = f"out to {near + span:.1f} m" if far - near < span else f"between {near:.1f} and {far:.1f} m"
        frequency = sensor.frequencies_hz[gaps > 1].min() / 1e6
        advice.append(
            f"with the board or its wall at distances {where}, for the waveform at {frequency:g} MHz"
        )
    elif centres.max() < _LEAST_DISTANCE_RATIO * centres.min():
        advice.append(
            f"nearer and farther; all boards were {centres.min():.2f} to {centres.max():.2f} m away"
        )
    if len(centres) < _ENOUGH_VIEWS:
        advice.append(f"in any other pose: {len(centres)} are few, and about 24 are better")
    return advice
