"""Pixels that no shift aligns: an edge has crossed them, or their surface was hidden for a while.

Such a pixel saw one surface from the start of the frame to its middle, or from there to its end, and that
surface is the one to report. It takes the samples of the sound pixel nearby that agrees best with that half.
"""

import numpy as np

_DIRECTIONS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])
# A donor's cost grows by this share for each pixel of distance.
_COST_PER_PX = 0.15


def donors(
    images: np.ndarray,
    times: np.ndarray,
    variance: np.ndarray,
    pixels: np.ndarray,
    sound: np.ndarray,
    reach_px: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For these flat indices, the best `sound` pixel and its χ² per exposure; infinite if there is none."""
    height, width = sound.shape
    radii = np.unique(np.rint(np.geomspace(1, reach_px + 2, 4)).astype(np.intp))
    offsets = (radii[:, None, None] * _DIRECTIONS).reshape(-1, 2)
    rows, columns = np.divmod(pixels, width)
    around = (rows + offsets[:, :1]).clip(0, height - 1) * width + (columns + offsets[:, 1:]).clip(
        0, width - 1
    )
    halves, members = np.zeros((2, *around.shape), np.float32), np.array([times <= 0, times >= 0])
    for image, member in zip(images, members.T, strict=True):
        squares = (image.take(around) - image.take(pixels)) ** 2
        for half in np.flatnonzero(member):
            halves[half] += squares * (1 / int(members[half].sum()))
    misfit = halves.min(axis=0) / (variance.take(around) + variance.take(pixels))
    misfit[~sound.take(around)] = np.inf
    costs = (misfit + 1) * (1 + _COST_PER_PX * np.hypot(*offsets.T)[:, None]).astype(np.float32)
    best = costs.argmin(axis=0), np.arange(len(pixels))
    return around[best], misfit[best]
