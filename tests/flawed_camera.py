"""A flawed ToF camera and a per-pixel decoder, written without tofrecon's simulator or solvers."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model import Capture, Sensor

LIGHT_SPEED = 299_792_458


def lopsided(phase):
    """A smooth waveform with even and odd harmonics at unequal phases."""
    bent = phase + 0.15 * np.sin(phase + 0.7)
    return np.arcsin(0.93 * np.cos(bent)) / 1.2


@dataclass
class FlawedCamera:
    frequencies_hz: tuple = (90e6, 120e6)
    steps: tuple = (0, np.pi / 2, np.pi, 3 * np.pi / 2)
    shape: tuple = (12, 16)
    waveform: object = lopsided
    sign: int = 1
    pixel_offset_rad: float = 0.05
    drift_rad_per_c: float = 0.0

    def __post_init__(self):
        self.rng = np.random.default_rng(5)
        self.wavenumbers = 4 * np.pi * np.array(self.frequencies_hz).reshape(-1, 1, 1, 1) / LIGHT_SPEED
        size = len(self.frequencies_hz), 1, *self.shape
        self.offsets = self.rng.normal(0.07 * self.wavenumbers, self.pixel_offset_rad, size)

    def samples(self, distance, temperature=25.0):
        """Noise-free, at unit amplitude."""
        shift = self.sign * np.reshape(self.steps, (-1, 1, 1)) + self.drift_rad_per_c * (temperature - 25)
        return self.waveform(self.wavenumbers * distance + self.offsets + shift)

    def capture(self, samples, **fields):
        return Capture(samples, Sensor(self.frequencies_hz, self.steps), **fields)

    def sweep(self, distances=None, *, noise=0.02, temperatures=None, camera=None):
        """Each frame and frequency gets its own amplitude, around 1, and its own background."""
        distances = np.linspace(0.5, 2.45, 30) if distances is None else np.asarray(distances)
        slant = 1 if camera is None else camera.z_to_radial(np.ones(self.shape))
        warmths = np.full(len(distances), 25) if temperatures is None else temperatures
        clean = np.array([self.samples(d * slant, t) for d, t in zip(distances, warmths, strict=True)])
        amplitude, background = self.rng.uniform(0.6, 1.4, (2, *clean.shape[:2], 1, 1, 1))
        known = {"reference_distance_m" if camera is None else "wall_distance_m": distances}
        samples = self.rng.normal(amplitude * clean + 3 * background, noise)
        return self.capture(samples, temperature_c=temperatures, camera=camera, **known)

    def error_mm(self, calibration=None, temperature=None):
        """The RMS error on a new, noise-free scene, over the pixels that get a depth."""
        truth = self.rng.uniform(1, 4, self.shape)
        capture = self.capture(self.samples(truth, temperature or 25), temperature_c=temperature)
        depth = decode_near(calibration.apply(capture) if calibration else capture, truth)
        return 1e3 * np.sqrt(np.nanmean((depth - truth) ** 2))


def decode_near(capture, guess):
    """The depth within 15 cm of `guess` whose samples correlate best, by a search that zooms in."""
    observed = capture.samples - capture.samples.mean(axis=1, keepdims=True)

    def match(depth):
        model = capture.sensor.response(depth)
        model -= model.mean(axis=1, keepdims=True)
        return ((observed * model).sum(axis=1) / np.linalg.norm(model, axis=1)).sum(axis=0)

    for reach in 0.15 / 3.0 ** np.arange(8):
        trials = np.linspace(-reach, reach, 7)
        guess = guess + trials[np.argmax([match(guess + trial) for trial in trials], axis=0)]
    return np.where(np.isnan(observed).any(axis=(0, 1)), np.nan, guess)
