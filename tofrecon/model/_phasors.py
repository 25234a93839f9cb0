"""Complex functions in single precision, several times faster than NumPy's own."""

import numpy as np

from tofrecon._compute import Table, fused


def unit_phasor(phase: np.ndarray) -> np.ndarray:
    """Compute exp(i phase)."""
    phase = np.asarray(phase, np.float32)
    return joined(np.cos(phase), np.sin(phase))


def phasor_parts(demodulation: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Give the real and imaginary parts (2, F, H, W) of the phasors of samples (F, N, H, W)."""
    # Taking one step off first keeps a large level from swamping the wave in single precision.
    return np.einsum("pn,fnhw->pfhw", demodulation[:, 1:], samples[:, 1:] - samples[:, :1])


def logarithm(z: np.ndarray) -> np.ndarray:
    """log z, finite at 0 too."""
    return joined(0.5 * np.log(squared(z) + np.float32(1e-30)), np.arctan2(z.imag, z.real))


def squared(z: np.ndarray) -> np.ndarray:
    """|z|²."""
    lengths = np.abs(z)
    return np.square(lengths, out=lengths)


def scaled_by_angle(z: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Phasors (F, ...) times factors (F, n + 1), which are interpolated between angles from −π to π."""
    images = z if z.ndim == 3 else z.reshape(len(z), 1, -1)
    return _scaled(images, Table(factors[:, None]), (factors.shape[1] - 1) / (2 * np.pi)).reshape(z.shape)


@fused
def _scaled(images: np.ndarray, factors: Table, rate: float) -> np.ndarray:
    results = []
    for index, z in enumerate(images):
        position = (np.arctan2(z.imag, z.real) + np.pi) * rate
        left = np.floor(position)
        low, high = (factors[index].at(0, left + i) for i in (0, 1))
        results.append(z * (low + (high - low) * (position - left)))
    return np.stack(results)


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = np.empty(real.shape, np.complex64)
    result.real, result.imag = real, imaginary
    return result
