"""How wrong a running mean has become: its squared error, over the variance of its difference to a frame."""

import numpy as np

from tofrecon.model import Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model.sensor import cosine_design

_SIGMAS = 4.0
_BLOCK = 4
_BLOCK_RADII = 0, 1, 4
# The default method averages about so many pixels. That lowers their noise, but not an error that they share.
_POOLED_PIXELS = 50


def contradiction(misfit: np.ndarray, freedom: int) -> np.ndarray:
    """What a pixel shows alone or with its neighbours. `misfit` is χ² over its degrees of freedom."""
    allowed = _SIGMAS * (2 / freedom) ** 0.5
    # χ² has a long tail.
    alone = misfit - (1 + allowed + _SIGMAS / freedom)
    together = box_mean(np.minimum(misfit, 1 + 2 * allowed), 1) - (1 + allowed / 3)
    return np.maximum(np.maximum(alone, together), 0)


def phase_votes(sensor: Sensor, images: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How far the phases have turned from the mean's. Without a change, the variance is 1 at most."""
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


def depth_votes(images: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The same for a depth."""
    return (images - mean)[0] / np.sqrt(variance)


def drift(votes: np.ndarray, voters: np.ndarray) -> np.ndarray:
    """A change of depth that hides in each pixel's noise, but would lag in the result."""
    # An edge has no more say than other pixels.
    votes = np.clip(votes, -3, 3) * voters
    height, width = votes.shape
    padded = np.pad(votes, [(0, -height % _BLOCK), (0, -width % _BLOCK)])
    rows = padded.reshape(-1, _BLOCK, padded.shape[1]).sum(axis=1)
    blocks = sum(rows[:, i::_BLOCK] for i in range(_BLOCK)) / _BLOCK**2
    # Nothing votes outside the image.
    blocks, excess = np.pad(blocks, 1), np.float32(0)
    for radius in _BLOCK_RADII:
        chance = _SIGMAS / (_BLOCK * (2 * radius + 1))
        excess = np.maximum(excess, box_mean(blocks, radius)[1:-1, 1:-1] ** 2 - chance**2)
    return (_POOLED_PIXELS * excess).repeat(_BLOCK, axis=0).repeat(_BLOCK, axis=1)[:height, :width]
