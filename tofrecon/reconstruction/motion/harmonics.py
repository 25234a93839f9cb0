"""Telling a waveform's harmonics from motion. Both leave something in the checks that follows the scene."""

import numpy as np

from tofrecon._compute.blas import serial_blas
from tofrecon.model import Sensor
from tofrecon.model._phasors import turns
from tofrecon.reconstruction.motion.stillness import Stillness

_PIXELS = 500
_ORDERS = np.array([2, 3, 4, 6])
# The share of the checks' power in the suspect pixels that the harmonics must explain.
_EXPLAINED = 0.6
# What harmonics leave in the checks, at most, as a share of the amplitude.
_LARGEST = 0.3


@serial_blas()
def are_harmonics(sensor: Sensor, images: np.ndarray, stillness: Stillness, suspect: np.ndarray) -> bool:
    """Whether the checks of the `suspect` pixels follow multiples of those pixels' own phases.

    Motion would follow the phase itself, and the slopes of the images.
    """
    # Harmonics are the same in every pixel, so the others take part in the fit.
    own, others = (
        pixels[:: len(pixels) // _PIXELS | 1] for pixels in map(np.flatnonzero, (suspect, ~suspect))
    )
    values = images.reshape(len(images), -1).take(np.r_[own, others], axis=1)
    phasors = sensor.phasors(values.reshape(len(sensor.frequencies_hz), -1, values.shape[1]))
    # Only a harmonic that the first does not absorb can show in a check.
    at_steps = np.exp(1j * _ORDERS * sensor.phase_steps_rad[:, None])
    seen = np.abs(stillness.checks.reshape(-1, len(at_steps)) @ at_steps).max(axis=0) > 0.1
    lengths = np.abs(phasors)
    weights = 1 / (lengths.mean(axis=0) + 1e-12)
    waves = (weights * lengths)[:, None] * turns(
        _ORDERS[seen, None].astype(np.float32) * np.angle(phasors)[:, None]
    )
    design = np.concatenate([waves.real, waves.imag]).reshape(-1, len(weights))
    design = np.vstack([design, weights * lengths], dtype=float).T
    checks = (stillness.residuals(values) * weights).T
    left = checks - design @ (np.linalg.pinv(design.T @ design, 1e-6, hermitian=True) @ (design.T @ checks))
    before, after = ((each**2).sum(axis=1) for each in (checks, left))
    suspects = len(own)
    # Over a narrow range of phases, harmonics can imitate a movement, but then they spoil the other pixels.
    return bool(
        after[:suspects].sum() < (1 - _EXPLAINED) * before[:suspects].sum()
        and after[suspects:].sum() <= before[suspects:].sum()
        and before[:suspects].mean() < _LARGEST**2
    )
