"""The noise of every pixel in the views of a board."""

import numpy as np

from tofrecon.calibration._board.views import sensor_of
from tofrecon.calibration._noise import noise_model
from tofrecon.model import Capture, NoiseModel, Sensor
from tofrecon.model._filters import sample_median
from tofrecon.reconstruction.signal.ranges import Ranges

# No pixel's variance counts as less than this share of the usual one, so that none dominates a fit.
_LEAST_SHARE = 0.01


def view_noise(capture: Capture, frames: np.ndarray, sensor: Sensor) -> tuple[NoiseModel | None, np.ndarray]:
    """The noise model, and the (V, H, W) variances of the phasors' components in these frames."""
    if capture.depth_image is not None:
        return None, np.array([_of_depth(capture.frame(frame)) for frame in frames])
    levels = np.array([capture.frame(frame).samples.mean(axis=(0, 1), dtype=np.float32) for frame in frames])
    levels[~np.isfinite(levels)] = np.median(np.nan_to_num(levels[:, ::8, ::8]))
    model = noise_model(capture, frames, sensor)
    variances = sensor.phasor_spread * model.variance(levels) if model else np.zeros_like(levels)
    return model, np.maximum(variances, _LEAST_SHARE * variances.mean() + 1e-20, dtype=np.float32)


def _of_depth(frame: Capture) -> np.ndarray:
    """(H, W): a depth image's variance, converted to that of its phasor's components."""
    image = frame.depth_image
    assert image is not None
    variance = (
        Ranges.of(frame).variance * (sensor_of(frame).wavenumbers[0] * np.asarray(image.amplitude)) ** 2
    )
    usual = sample_median(np.where(variance > 0, variance, np.nan), 1e-20)
    return np.maximum(np.where(variance < np.inf, variance, usual), _LEAST_SHARE * usual, dtype=np.float32)
