"""Telling a waveform's harmonics from motion. Both leave something in the checks that follows the scene."""

from itertools import accumulate

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon._compute.blas import serial_blas
from tofrecon.model import Sensor
from tofrecon.reconstruction.motion.probes import probed_places, probes, some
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
        some(np.flatnonzero(suspect), _PIXELS),
        np.arange(0, suspect.size, suspect.size // _PIXELS | 1),
    )
    pixels = np.concatenate([own, others[~suspect.take(others)]])
    # Only a harmonic that the first does not absorb can show in a check.
    at_steps = np.exp(1j * _ORDERS * sensor.phase_steps_rad[:, None])
    orders = _ORDERS[np.abs(stillness.checks.reshape(-1, len(at_steps)) @ at_steps).max(axis=0) > 0.1]
    numbers = sensor.demodulation, stillness.checks, stillness.bias
    rows = _regression(*probes(pixels, suspect.shape), Table(images), *numbers, tuple(orders.tolist()))
    checks, design = (each.astype(float)[:, 0] for each in rows)
    normal = design @ design.T
    normal.flat[:: len(normal) + 1] += 1e-6 * normal.trace() / len(normal) + 1e-30
    left = checks - np.linalg.solve(normal, design @ checks.T).T @ design
    before, after = (np.einsum("cp,cp->p", each, each) for each in (checks, left))
    suspects = len(own)
    # Over a narrow range of phases, harmonics can imitate a movement, but then they spoil the other pixels.
    return bool(
        after[:suspects].sum() < (1 - _EXPLAINED) * before[:suspects].sum()
        and after[suspects:].sum() <= before[suspects:].sum()
        and before[:suspects].mean() < _LARGEST**2
    )


@fused
def _regression(
    grid: Blank,
    pixels: Table,
    images: Table,
    demodulation: np.ndarray,
    checks: np.ndarray,
    bias: np.ndarray,
    orders: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """Over a pixel's amplitude: its checks, and each frequency's harmonics and length."""
    values = images.at(*probed_places(grid, pixels))
    steps = values.reshape(-1, demodulation.shape[1], *values.shape[1:])
    real, imaginary = np.einsum("pn,fnhw->pfhw", demodulation, steps - steps[:, :1])
    lengths = np.sqrt(real**2 + imaginary**2)
    unit, weight = (real + 1j * imaginary) / (lengths + 1e-12), 1 / (lengths.mean(axis=0) + 1e-12)
    powers = list(accumulate([unit] * max(orders, default=0), np.multiply, initial=weight * lengths))
    design = [part for order in orders for part in (powers[order].real, powers[order].imag)]
    residuals = np.einsum("ce,ehw->chw", checks, values) - bias[:, None, None]
    return residuals * weight, np.concatenate([*design, powers[0]])
