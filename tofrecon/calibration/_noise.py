"""The noise model of a calibration's frames, from the estimate that reconstruction uses."""

import numpy as np

from tofrecon.model import Capture, NoiseModel, Sensor
from tofrecon.model.noise_estimation import estimate_noise
from tofrecon.model.sensor import without_wiggling

# The most pixels to take from one frame, and from all. The estimate samples only about 4000 of them.
_PIXELS_A_FRAME, _PIXELS = 10_000, 50_000


def middle_rows(shape: tuple[int, int]) -> slice:
    """The rows in which the noise is measured."""
    margin = max(shape[0] - _PIXELS_A_FRAME // shape[1] - 1, 0) // 2
    return slice(margin, shape[0] - margin)


def noise_model(capture: Capture, frames: np.ndarray, sensor: Sensor) -> NoiseModel | None:
    """Estimate the noise from evenly spread frames among these; None if they have none.

    The better the `sensor`'s waveforms and offsets are known, the less of its flaws passes for noise.
    """
    rows = middle_rows(capture.shape)
    count = min(max(_PIXELS // ((rows.stop - rows.start) * capture.shape[1]), 1), len(frames))
    chosen = frames[np.linspace(0, len(frames) - 1, count, dtype=int)]
    samples = np.concatenate([capture.frame(each).usable_samples()[..., rows, :] for each in chosen], axis=-2)
    # In a bright image, what the harmonics add to the samples would pass for noise.
    phasors = without_wiggling(sensor, np.nan_to_num(sensor.phasors(samples)))
    for images, waveform, z in zip(samples, sensor.waveforms, phasors, strict=True):
        phases = np.angle(z) + sensor.phase_steps_rad[:, None, None]
        harmonics = waveform(phases) - np.cos(phases)
        images -= np.abs(z) * (harmonics - harmonics.mean(axis=0))
    offsets = sensor.phase_offset_rad
    offsets = np.tile(offsets[:, rows], (1, count, 1)) if offsets.ndim == 3 else offsets
    return estimate_noise(Sensor(sensor.frequencies_hz, sensor.phase_steps_rad, None, offsets), samples).model
