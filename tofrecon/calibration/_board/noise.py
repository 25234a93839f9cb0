"""The noise of the views."""

from dataclasses import replace

import numpy as np

from tofrecon.calibration._board.views import sensor_of
from tofrecon.model import Capture, NoiseModel, Sensor
from tofrecon.model._filters import sample_median
from tofrecon.model.noise_estimation import estimate_noise
from tofrecon.reconstruction.signal.ranges import Ranges

_FRAMES, _PIXELS = 3, 50_000


def view_noise(capture: Capture, frames: np.ndarray, sensor: Sensor) -> tuple[NoiseModel | None, np.ndarray]:
    """The middle one of a few views' models, and the (V, H, W) variances of the phasors' components.

    The better the `sensor` is known, the less of its flaws passes for noise.
    """
    if capture.depth_image is not None:
        return None, np.array([_of_depth(capture.frame(frame)) for frame in frames])
    levels = np.array([capture.frame(frame).samples.mean(axis=(0, 1), dtype=np.float32) for frame in frames])
    levels[~np.isfinite(levels)] = np.median(np.nan_to_num(levels[:, ::8, ::8]))
    chosen = frames[np.linspace(0, len(frames) - 1, _FRAMES, dtype=int)]
    spared = max(capture.shape[0] - _PIXELS // capture.shape[1], 0) // 2
    band, offsets = slice(spared, capture.shape[0] - spared), sensor.phase_offset_rad
    sensor = replace(sensor, phase_offset_rad=offsets[:, band]) if offsets.ndim == 3 else sensor
    models = [estimate_noise(sensor, capture.frame(f).usable_samples()[..., band, :]).model for f in chosen]
    usual = levels.mean(dtype=float)
    model = sorted(models, key=lambda each: float(each.variance(usual)) if each else 0)[_FRAMES // 2]
    variances = sensor.phasor_spread * model.variance(levels) if model else np.zeros_like(levels)
    return model, np.maximum(variances, 1e-2 * variances.mean() + 1e-20, dtype=np.float32)


def _of_depth(frame: Capture) -> np.ndarray:
    image = frame.depth_image
    assert image is not None
    variance = (
        Ranges.of(frame).variance * (sensor_of(frame).wavenumbers[0] * np.asarray(image.amplitude)) ** 2
    )
    usual = sample_median(np.where(variance > 0, variance, np.nan), 1e-20)
    return np.maximum(np.where(variance < np.inf, variance, usual), 1e-2 * usual, dtype=np.float32)
