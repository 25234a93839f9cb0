"""From light to noisy samples: the paper's Gaussian noise, or a camera that counts electrons."""

import math
from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._limits import MAX_LOADED_VALUES
from tofrecon.model import ForwardModel, Glare, Sensor
from tofrecon.model.effects import Blur, Multipath, PhaseOffsets, Scattering
from tofrecon.simulation._bounces import Bounced
from tofrecon.simulation._exposure import Exposure

# The paper's difference measurements span ±1.
PAPER_AMPLITUDE = 0.5
PAPER_NOISE = 0.25
_PAPER_BACKGROUND = 1.0
# Far above any pixel's capacity, and within what the Poisson sampler takes.
_MOST_ELECTRONS = 1e15


@dataclass(frozen=True, eq=False)
class FrameLight:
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
    """The forward model of a sensor with its offsets, blur and glare. `blur_px` is in sensor pixels."""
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
) -> FrameLight:
    """The light that reaches the pixels from a scene without holes.

    `typical` is by default the scene's `typical_return`.
    """
    if bounced is None and not isinstance(noise, Exposure):
        return FrameLight(model(distance_m, PAPER_AMPLITUDE), np.array(_PAPER_BACKGROUND))
    direct = total = albedo / distance_m**2
    if bounced is not None:
        model = model.with_effects(Multipath(np.ones(1), components=bounced.phasors[None]))
        direct = direct * bounced.cosine
        total = direct * (1 + bounced.steady)
    returned = FrameLight(model(distance_m, direct), model.imaged(total))
    return exposed(
        returned, model.imaged(albedo), model.sensor, noise, typical or typical_return(distance_m, albedo)
    )


def exposed(
    returned: FrameLight, albedo: np.ndarray | float, sensor: Sensor, noise: float | Exposure, typical: float
) -> FrameLight:
    """The returned light in the samples' unit, with the ambient light added.

    In `returned`, a white wall at 1 m gives 1.

    Unless the light is absolute, the `typical` return gets the stated amplitude.
    """
    if not isinstance(noise, Exposure):
        return FrameLight(PAPER_AMPLITUDE / typical * returned.modulated, np.array(_PAPER_BACKGROUND))
    amplitude, steady = (each[:, None, None, None] for each in noise.electrons(sensor, typical))
    return FrameLight(amplitude * returned.modulated, steady * returned.steady + noise.ambient_e * albedo)


def read_out(
    light: FrameLight, dead: np.ndarray | None, noise: float | Exposure, rng: np.random.Generator
) -> np.ndarray:
    """One noisy frame. A dead pixel does not demodulate."""
    mean = light.steady + (light.modulated if dead is None else light.modulated * ~dead)
    if not isinstance(noise, Exposure):
        # A difference of two samples has twice their variance.
        return rng.normal(mean, noise / np.sqrt(2)).astype(np.float32)
    electrons = rng.normal(rng.poisson(np.clip(mean, 0, _MOST_ELECTRONS)), noise.read_noise_e)
    counts = np.rint(noise.counts_per_e * electrons + noise.black_level)
    return np.clip(counts, 0, noise.saturation_level).astype(np.uint16)
