"""From light to noisy samples: the paper's Gaussian noise, or a camera that counts electrons."""

import math
from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._limits import MAX_LOADED_VALUES
from tofrecon.model import ForwardModel, Glare, Sensor
from tofrecon.model.effects import Blur, Multipath, PhaseOffsets, Scattering
from tofrecon.simulation._bounces import Bounced

# The paper's difference measurements span ±1.
PAPER_AMPLITUDE = 0.5
PAPER_NOISE = 0.25
_PAPER_BACKGROUND = 1.0
# Far above any pixel's capacity, and within what the Poisson sampler takes.
_MOST_ELECTRONS = 1e15


@dataclass(frozen=True)
class Exposure:
    """A camera that counts electrons: its signal follows albedo / distance², and its samples are integers.

    Attributes:
        amplitude_e: the modulation's amplitude at the median pixel.
        ambient_e: unmodulated light at an albedo of 1.
        read_noise_e: the standard deviation added to the shot noise.
        counts_per_e, black_level, bits: the converter, which saturates at 2**bits − 1.
    """

    amplitude_e: float = 120.0
    ambient_e: float = 400.0
    read_noise_e: float = 10.0
    counts_per_e: float = 1.0
    black_level: float = 64.0
    bits: int = 12

    def __post_init__(self) -> None:
        for name in ("amplitude_e", "counts_per_e"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"{name} must be a positive number, not {getattr(self, name)}")
        for name in ("ambient_e", "read_noise_e", "black_level"):
            if not 0 <= getattr(self, name) < np.inf:
                raise InputError(f"{name} must be 0 or a positive number, not {getattr(self, name)}")
        if self.bits not in range(1, 17) or self.black_level >= self.saturation_level:
            raise InputError(f"bits must be 16 at most and reach above the black level, not {self.bits}")

    @property
    def saturation_level(self) -> int:
        return int(2**self.bits - 1)


@dataclass(frozen=True, eq=False)
class Light:
    """The expected samples of one frame, (F, N, H, W), as the part that is modulated and the rest."""

    modulated: np.ndarray
    steady: np.ndarray


def check_noise(noise: float | Exposure) -> None:
    if not isinstance(noise, Exposure) and not 0 <= noise < np.inf:
        raise InputError(f"the noise must be 0 or a positive standard deviation, not {noise}")


def check_sample_count(sensor: Sensor, frames: int, shape: tuple[int, ...]) -> None:
    """Refuse, before allocating it, a capture too large to be read back."""
    size = (frames, len(sensor.frequencies_hz), len(sensor.phase_steps_rad), *shape)
    if math.prod(size) > MAX_LOADED_VALUES:
        raise InputError(
            f"samples of shape {size} are over the limit of {MAX_LOADED_VALUES:,} values; "
            "simulate fewer frames, steps or pixels"
        )


def generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number of at least 0, not {seed}")
    return np.random.default_rng(seed)


def typical_return(distance_m: np.ndarray, albedo: np.ndarray) -> float:
    """The median of albedo / distance², to which an `Exposure` is set."""
    returned = albedo / distance_m**2
    return float(np.median(returned[returned > 0]))


def camera_model(
    sensor: Sensor, shape: tuple[int, int], blur_px: float = 0.0, glare: Glare | None = None
) -> ForwardModel:
    """`blur_px` is in sensor pixels."""
    offsets = PhaseOffsets(np.zeros(len(sensor.frequencies_hz)), sensor.phase_offset_rad)
    optics = Blur(np.array([blur_px])), *([Scattering.of(glare)] if glare and glare.share else [])
    return ForwardModel(sensor.without_offsets(), shape, (offsets,), optics=optics)


def illuminate(
    distance_m: np.ndarray,
    albedo: np.ndarray,
    model: ForwardModel,
    noise: float | Exposure,
    typical: float | None = None,
    bounced: Bounced | None = None,
) -> Light:
    """What reaches the pixels from a scene without holes. `typical` is by default its `typical_return`."""
    if bounced is None and not isinstance(noise, Exposure):
        return Light(model(distance_m, PAPER_AMPLITUDE), np.array(_PAPER_BACKGROUND))
    direct = total = albedo / distance_m**2 / (typical or typical_return(distance_m, albedo))
    if bounced is not None:
        model = model.with_effects(Multipath(np.ones(1), components=bounced.phasors[None]))
        direct = direct * bounced.cosine
        total = direct * (1 + bounced.steady)
    if not isinstance(noise, Exposure):
        return Light(model(distance_m, PAPER_AMPLITUDE * direct), np.array(_PAPER_BACKGROUND))
    # Light is never negative, so the source's own mean lifts the waveform's lowest point to 0.
    pedestal = np.array([-g.table().min() for g in model.sensor.waveforms]).reshape(-1, 1, 1, 1)
    return Light(
        model(distance_m, noise.amplitude_e * direct),
        pedestal * model.imaged(noise.amplitude_e * total) + noise.ambient_e * model.imaged(albedo),
    )


def read_out(
    light: Light, dead: np.ndarray | None, noise: float | Exposure, rng: np.random.Generator
) -> np.ndarray:
    """One noisy frame. A dead pixel does not demodulate."""
    mean = light.steady + (light.modulated if dead is None else light.modulated * ~dead)
    if not isinstance(noise, Exposure):
        # A difference of two samples has twice their variance.
        return rng.normal(mean, noise / np.sqrt(2)).astype(np.float32)
    electrons = rng.normal(rng.poisson(np.clip(mean, 0, _MOST_ELECTRONS)), noise.read_noise_e)
    counts = np.rint(noise.counts_per_e * electrons + noise.black_level)
    return np.clip(counts, 0, noise.saturation_level).astype(np.uint16)
