"""Telling a waveform's harmonics from motion. Both leave null-space residuals that follow the scene.

A regression on some pixels gives a yes or a no, and changes nothing.
"""

from itertools import accumulate

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon._compute.blas import serial_blas
from tofrecon.model import Sensor
from tofrecon.model._phasors import phasor_parts
from tofrecon.reconstruction.motion.null_space import harmonic_leakage, residuals_of
from tofrecon.reconstruction.motion.probes import probed_places, probes, some
from tofrecon.reconstruction.motion.residual_model import ResidualModel

# So many pixels with misfits, and as many others, are ample for a regression on a few dozen terms.
_PIXELS = 500
# The lowest harmonics that alias into the null space of three, four or five steps.
_ORDERS = np.array([2, 3, 4, 6])
# An order that leaks less than this share of its amplitude is absorbed by the phasor.
_LEAST_LEAKAGE = 0.1
# The harmonics must explain most of what a steady shift leaves in the misfitting pixels: this share of it.
_EXPLAINED = 0.6
# No real waveform leaves more than this share of the amplitude in the residuals.
_LARGEST = 0.3


@serial_blas()
def are_harmonics(
    sensor: Sensor, images: np.ndarray, times: np.ndarray, model: ResidualModel, misfits: np.ndarray
) -> bool:
    """Tell whether the residuals in the mask `misfits` follow multiples of those pixels' own phases.

    Motion would follow the phase itself, and the slopes of the images.
    """
    # Harmonics are the same in every pixel, so the others take part in the fit.
    own = some(np.flatnonzero(misfits), _PIXELS)
    others = np.arange(0, misfits.size, misfits.size // _PIXELS | 1)
    pixels = np.concatenate([own, others[~misfits.take(others)]])
    orders = _ORDERS[harmonic_leakage(sensor, model.basis, _ORDERS).max(axis=(0, 1)) > _LEAST_LEAKAGE]
    numbers = sensor.demodulation, model.basis, model.bias, times[:, None, None]
    rows = _regression(*probes(pixels, misfits.shape), Table(images), *numbers, tuple(orders.tolist()))
    residuals, design, by_velocity = (each.astype(float)[..., 0, :] for each in rows)
    normal = design @ design.T
    normal.flat[:: len(normal) + 1] += 1e-6 * normal.trace() / len(normal) + 1e-30
    left = residuals - np.linalg.solve(normal, design @ residuals.T).T @ design
    before, after = (np.einsum("cp,cp->p", each, each) for each in (residuals, left))
    count = len(own)
    slopes, own_residuals = by_velocity[..., :count].reshape(2, -1).T, residuals[:, :count].ravel()
    after_shift = np.square(own_residuals - slopes @ np.linalg.lstsq(slopes, own_residuals, rcond=None)[0])
    # Over a narrow range of phases, harmonics can imitate a movement. But then a steady shift explains the
    # residuals as well, or the harmonics spoil the other pixels.
    return bool(
        after[:count].sum() < (1 - _EXPLAINED) * after_shift.sum()
        and after[count:].sum() <= before[count:].sum()
        and before[:count].mean() < _LARGEST**2
    )


@fused
def _regression(
    grid: Blank,
    pixels: Table,
    images: Table,
    demodulation: np.ndarray,
    basis: np.ndarray,
    bias: np.ndarray,
    times: np.ndarray,
    orders: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give some pixels' residuals, their harmonics, and the residuals' slopes by velocity, per amplitude."""
    y, x = probed_places(grid, pixels)
    values = images.at(y, x)
    gradients = (images.at(y + i, x + j) - images.at(y - i, x - j) for i, j in ((0, 1), (1, 0)))
    by_velocity = np.stack([residuals_of(basis, times * each) for each in gradients])
    steps = values.reshape(-1, demodulation.shape[1], *values.shape[1:])
    real, imaginary = phasor_parts(demodulation, steps)
    lengths = np.sqrt(real**2 + imaginary**2)
    unit, weight = (real + 1j * imaginary) / (lengths + 1e-12), 1 / (lengths.mean(axis=0) + 1e-12)
    powers = list(accumulate([unit] * max(orders, default=0), np.multiply, initial=weight * lengths))
    design = [part for order in orders for part in (powers[order].real, powers[order].imag)]
    residuals = residuals_of(basis, values) - bias[:, None, None]
    return residuals * weight, np.concatenate([*design, powers[0]]), by_velocity * weight
