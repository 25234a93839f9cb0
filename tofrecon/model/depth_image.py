"""The images of a camera that hands out depth in place of phase steps."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import real_array, require_shape
from tofrecon.model.camera import Camera
from tofrecon.model.sensor import Sensor

# Where a depth camera's frequency is not stated, its offsets are stored as phases at this one.
NOMINAL_FREQUENCY_HZ = 2e6
# No camera measures whole metres beyond this.
_FARTHEST_M = 20


@dataclass(frozen=True, eq=False)
class DepthImage:
    """A depth camera's own images, (H, W) or (T, H, W).

    Attributes:
        depth_m: in metres; NaN where it is missing. 0, negative and infinite depths become NaN.
        is_z: whether it is Z, along the optical axis, and not the radial distance.
        amplitude: in the camera's unit, also where the depth is missing; +inf where it is saturated.
        has_frequency: whether the capture's frequency is the camera's, and not a nominal one.
        step_m: the step to which the depth was rounded. A coarser one is read from its values.
    """

    depth_m: np.ndarray
    is_z: bool
    amplitude: np.ndarray | None = None
    has_frequency: bool = False
    step_m: float = 0.0

    def __post_init__(self) -> None:
        depth = real_array("the depth image", self.depth_m)
        if depth.dtype.kind != "f" and depth.max(initial=0) > _FARTHEST_M:
            raise InputError(
                f"the depth image holds integers up to {depth.max()}, which look like millimetres; "
                "give metres, as in DepthImage(depth_mm / 1000, ...)"
            )
        depth = depth.astype(np.float32, copy=False)
        if depth.ndim not in (2, 3) or not depth.size:
            raise InputError(f"the depth image has shape {depth.shape}, but must be ([frame,] row, column)")
        if (missing := (depth <= 0) | np.isinf(depth)).any():
            depth = np.where(missing, np.float32("nan"), depth)
        object.__setattr__(self, "depth_m", depth)
        if self.amplitude is not None:
            amplitude = real_array("the amplitude image", self.amplitude).astype(np.float32, copy=False)
            require_shape("the amplitude image", amplitude, depth.shape)
            object.__setattr__(self, "amplitude", amplitude)
        if not 0 <= self.step_m < np.inf:
            raise InputError(f"the depth's step is {self.step_m} m, but must be 0 or more")

    @property
    def has_amplitude(self) -> bool:
        return self.amplitude is not None

    def frame(self, index: int) -> "DepthImage":
        """One frame of a sequence."""
        amplitude = None if self.amplitude is None else self.amplitude[index]
        return replace(self, depth_m=self.depth_m[index], amplitude=amplitude)

    def radial_m(self, camera: Camera | None) -> np.ndarray:
        """The distance along each ray. Without a lens, Z is taken as it is."""
        if not self.is_z or camera is None:
            return self.depth_m
        return self.depth_m * _secants(camera, self.depth_m.shape[-2:])

    def samples(self, sensor: Sensor, camera: Camera | None = None) -> np.ndarray:
        """amplitude × cos(k × radial + θ), ([T,] F, N, H, W), with an amplitude of 1 if there is none.

        Without a depth they are missing, or saturated if the amplitude is.
        """
        phases = sensor.wavenumbers.astype(np.float32)[:, None, None] * self.radial_m(camera)[..., None, :, :]
        turns = np.cos(phases) + 1j * np.sin(phases)
        if self.amplitude is None:
            return _at_steps(turns, sensor)
        lengths = np.stack([_lengths(image) for image in self.amplitude.reshape(-1, *turns.shape[-2:])])
        samples = _at_steps(lengths.reshape(self.depth_m.shape)[..., None, :, :] * turns, sensor)
        saturated = np.isposinf(self.amplitude) & np.isnan(self.depth_m)
        np.copyto(samples, np.inf, where=saturated[..., None, None, :, :])
        return samples


def _lengths(amplitude: np.ndarray) -> np.ndarray:
    """The amplitude within the range of its usable values: one of 0 would lose its pixel's depth."""
    usable = amplitude[(amplitude > 0) & np.isfinite(amplitude)]
    return np.fmin(np.fmax(amplitude, usable.min()), usable.max()) if usable.size else np.ones_like(amplitude)


def _at_steps(phasors: np.ndarray, sensor: Sensor) -> np.ndarray:
    turns = np.exp(1j * sensor.phase_steps_rad).astype(np.complex64)
    return np.stack([(phasors.astype(np.complex64, copy=False) * turn).real for turn in turns], axis=-3)


@lru_cache(maxsize=4)
def _secants(camera: Camera, shape: tuple[int, ...]) -> np.ndarray:
    """Radial distance over Z. Inverting a distortion is too slow to repeat for every frame."""
    forward = camera.unfolded_rays(shape)[..., 2]
    return (1 / np.where(forward > 0, forward, np.nan)).astype(np.float32)
