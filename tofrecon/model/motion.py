"""Motion within a frame: its exposures follow each other, so each sees the scene somewhere else.

    sample[i, j](x + t_ij v) = what a still camera would sample at x

Time t counts exposures from the middle of the frame, and a frame's depth is that at t = 0.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array
from tofrecon.model.sensor import Sensor


@dataclass(frozen=True)
class Motion:
    """A steady movement across the image.

    Attributes:
        velocity_px: v, to the right and down, in sensor pixels per exposure.
        nearer_than_m: only what is nearer moves, in front of the rest; by default all does, as in a pan.
        exposure_times: as for `centred_times`.
        pause: the rest between two frames, as a multiple of the time that their exposures take.
    """

    velocity_px: tuple[float, float]
    nearer_than_m: float | None = None
    exposure_times: tuple[float, ...] | None = None
    pause: float = 1.0

    def __post_init__(self) -> None:
        velocity = finite_array("the velocity", self.velocity_px)
        if velocity.shape != (2,):
            raise InputError(
                f"the velocity is {velocity.tolist()}; give pixels per exposure as (right, down)"
            )
        if self.nearer_than_m is not None and not self.nearer_than_m > 0:
            raise InputError(f"what moves is nearer than {self.nearer_than_m} m; give a positive distance")
        if not 0 <= self.pause < np.inf:
            raise InputError(f"the pause between frames is {self.pause}; give 0 or a positive number")
        object.__setattr__(self, "velocity_px", tuple(velocity.tolist()))


def centred_times(sensor: Sensor, exposure_times: ArrayLike | None = None) -> np.ndarray:
    """t, shaped (F, N): 0 in the middle of the frame, and on average 1 from one exposure to the next.

    Args:
        exposure_times: when each stored image was taken, in any unit; equal for images that two taps take
            at once. By default they follow each other evenly, in the stored order.
    """
    shape = len(sensor.frequencies_hz), len(sensor.phase_steps_rad)
    count = shape[0] * shape[1]
    times = np.arange(count) if exposure_times is None else finite_array("exposure_times", exposure_times)
    if times.size != count:
        raise InputError(
            f"there are {times.size} exposure times for {shape[0]} frequencies of {shape[1]} steps; "
            f"give {count}, in the order in which the images are stored"
        )
    interval = np.ptp(times) / max(len(np.unique(times)) - 1, 1) or 1.0
    return ((times - (times.min() + times.max()) / 2) / interval).reshape(shape)


def displacements(times: ArrayLike, velocity_px: ArrayLike) -> np.ndarray:
    """t v, shaped (*times.shape, *velocity.shape): how far from its place at t = 0 a point is seen."""
    return np.multiply.outer(times, velocity_px)
