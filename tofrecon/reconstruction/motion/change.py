"""Change detection: how far the scene has left the running mean of `temporal.py` behind.

Each measure is the mean's squared error, over the variance of its difference from a frame.
"""

import numpy as np

from tofrecon.model import Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model.sensor import cosine_design

# Noise alone exceeds so many standard deviations in a few pixels of a frame, which then merely start afresh.
_SIGMAS = 4.0
# A drift is sought in blocks of this side, and in windows of them with these radii, up to 36 pixels wide.
_BLOCK_PX, _BLOCK_RADII = 4, (0, 1, 4)
# The default method averages about so many pixels. That lowers their noise, but not an error that they share.
_POOLED_PIXELS = 50


def excess_misfit(misfit: np.ndarray, freedom: int) -> np.ndarray:
    """Give the reduced χ² beyond what noise explains, of a pixel alone or with its neighbours."""
    allowed = _SIGMAS * (2 / freedom) ** 0.5
    # χ² has a long tail.
    alone = misfit - (1 + allowed + _SIGMAS / freedom)
    together = box_mean(np.minimum(misfit, 1 + 2 * allowed), 1) - (1 + allowed / 3)
    return np.maximum(np.maximum(alone, together), 0)


def phase_scores(sensor: Sensor, images: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the z-score of each pixel's turn of phase from the mean. In the dark it tends to 0."""
    steps = sensor.phase_steps_rad
    waves = np.linalg.qr(cosine_design(steps)[:, [2, 0, 1]])[0][:, 1:]
    new, old = (
        np.einsum("np,fnhw->pfhw", waves.astype(np.float32), each.reshape(-1, len(steps), *variance.shape))
        for each in (images, mean)
    )
    k = (sensor.wavenumbers / sensor.wavenumbers.max()).astype(np.float32)
    turn = np.einsum("f,fhw->hw", k, new[1] * old[0] - new[0] * old[1])
    power = np.einsum("f,fhw->hw", k**2, old[0] ** 2 + old[1] ** 2)
    return turn / np.sqrt((power + variance) * variance)


def depth_scores(images: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the z-score of each pixel's change of depth from the mean."""
    return (images - mean)[0] / np.sqrt(variance)


def drift(scores: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Give the error from a change of depth that hides in each pixel's noise, but shows over an area."""
    # An edge has no more say than other pixels.
    scores = np.clip(scores, -3, 3) * usable
    height, width = scores.shape
    padded = np.pad(scores, [(0, -height % _BLOCK_PX), (0, -width % _BLOCK_PX)])
    rows = padded.reshape(-1, _BLOCK_PX, padded.shape[1]).sum(axis=1)
    blocks = sum(rows[:, i::_BLOCK_PX] for i in range(_BLOCK_PX)) / _BLOCK_PX**2
    # Nothing counts outside the image.
    blocks, excess = np.pad(blocks, 1), np.float32(0)
    for radius in _BLOCK_RADII:
        chance = _SIGMAS / (_BLOCK_PX * (2 * radius + 1))
        excess = np.maximum(excess, box_mean(blocks, radius)[1:-1, 1:-1] ** 2 - chance**2)
    return (_POOLED_PIXELS * excess).repeat(_BLOCK_PX, axis=0).repeat(_BLOCK_PX, axis=1)[:height, :width]
