"""Small recordings with a known depth, for the tests of `tofrecon.recording`."""

import h5py
import numpy as np

from tofrecon import Capture, Sensor, write_capture
from tofrecon.model import Camera

SHAPE = (16, 20)
IMAGES = ("depth", "amplitude", "confidence", "status")
FREQUENCIES_HZ = np.array([90e6, 120e6])


def wall_samples(distances_m, noise=1.0, seed=0, shape=SHAPE, offset_rad=0.0):
    """(T, 2, 4, H, W): one distance a frame, straight from the model's formula."""
    phase = 4 * np.pi * np.multiply.outer(distances_m, FREQUENCIES_HZ) / 299_792_458
    clean = 500 + 100 * np.cos(phase[..., None] + np.arange(4) * np.pi / 2 + offset_rad)
    return clean[..., None, None] + np.random.default_rng(seed).normal(0, noise, (*clean.shape, *shape))


def distances(count):
    """A wall that jumps by more than a wrap from each frame to the next."""
    return 0.6 + np.arange(count) * 1.7 % 4


def write_recording(path, samples, **fields):
    sequence = samples.ndim == 5
    defaults = {
        "sensor": Sensor(FREQUENCIES_HZ),
        "camera": Camera.pinhole(30, 30, 9.5, 7.5),
        "timestamps_s": np.arange(len(samples)) / 10 if sequence else None,
    }
    write_capture(Capture(samples, **defaults | fields), path)
    return path


def contents(path):
    """All that an HDF5 file holds, as h5py alone reads it, in a form that compares bit by bit."""
    with h5py.File(path) as file:
        arrays = {name: dataset[()] for name, dataset in file.items()}
        datasets = {
            name: a.tolist() if a.dtype == object else (a.shape, a.tobytes()) for name, a in arrays.items()
        }
        return datasets, dict(file.attrs)


def stop_after(frames):
    """A progress callback that presses Ctrl-C."""

    def progress(done, total):
        if done >= frames:
            raise KeyboardInterrupt

    return progress
