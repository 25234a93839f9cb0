"""The combinations of a pixel's samples that vanish for a static scene, whatever its depth.

A static pixel holds one level, and a cosine and a sine for each frequency. What its samples hold beside these
are its null-space residuals: with four steps, I₀ − I₁ + I₂ − I₃ and the difference between the frequencies'
levels. Motion and damage are both found by them. This file is linear algebra, and keeps no frame.

Shapes count F frequencies, N steps, E = F N exposures and C residuals.
"""

from functools import lru_cache

import numpy as np

from tofrecon.model import Sensor
from tofrecon.model.sensor import cosine_design

# A singular value below this is a rounding error. The others are of the order of one exposure's time.
_RANK_TOLERANCE = 1e-3


def static_design(sensor: Sensor) -> np.ndarray:
    """Give each frequency's cosine and sine over the exposures, and last their common level, (E, 2 F + 1)."""
    waves = np.kron(np.eye(len(sensor.frequencies_hz)), cosine_design(sensor.phase_steps_rad)[:, :2])
    return np.column_stack([waves, np.ones(len(waves))])


@lru_cache(4)
def step_basis(sensor: Sensor) -> np.ndarray:
    """Give an orthonormal basis of one frequency's null space, (N − 3, N)."""
    return np.linalg.svd(cosine_design(sensor.phase_steps_rad).T)[2][3:]


@lru_cache(4)
def null_basis(sensor: Sensor) -> np.ndarray:
    """Give an orthonormal basis of the whole null space, (C, E). Three steps of one frequency have none.

    Each frequency's own rows come first, in turn, and then the differences between the levels.
    """
    count, level = len(sensor.frequencies_hz), np.linalg.pinv(cosine_design(sensor.phase_steps_rad))[2]
    differences = np.linalg.svd(np.ones((1, count)))[2][1:]
    return np.vstack(
        [np.kron(np.eye(count), step_basis(sensor)), np.kron(differences, level / np.linalg.norm(level))]
    )


def motion_basis(sensor: Sensor, times: np.ndarray) -> np.ndarray:
    """Give the part of `null_basis` in which a steady change of the pixel shows. The rest only adds noise."""
    if not len(basis := null_basis(sensor)):
        return basis
    vectors, sizes, _ = np.linalg.svd(basis @ (times[:, None] * static_design(sensor)), full_matrices=False)
    return vectors.T[sizes > _RANK_TOLERANCE] @ basis


def residuals_of(basis: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Give the residuals (C, H, W) of exposures (E, H, W). Each has the variance of one sample."""
    return np.einsum("ce,ehw->chw", basis, images)


def harmonic_leakage(sensor: Sensor, basis: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Give the amplitude that a unit harmonic of each frequency leaves in each residual, (C, F, orders)."""
    steps = sensor.phase_steps_rad
    return np.abs(basis.reshape(len(basis), -1, len(steps)) @ np.exp(1j * orders * steps[:, None]))
