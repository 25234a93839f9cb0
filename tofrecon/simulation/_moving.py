"""The light of a scene that moves while it is exposed."""

from collections.abc import Callable
from functools import lru_cache
from itertools import product

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Motion, Sensor
from tofrecon.model._holes import filled
from tofrecon.model.motion import centred_times, displacements
from tofrecon.simulation._readout import FrameLight


class MovingScene:
    """The frames of a scene in motion. The middle of the first one shows it as it is given.

    What comes into view, at the border or behind a moving object, repeats the nearest that is known.

    Args:
        factor: scene pixels per sensor pixel.
        illuminate: the light of a still scene, from its distance without holes and its albedo.
    """

    def __init__(
        self,
        distance_m: np.ndarray,
        albedo: np.ndarray,
        motion: Motion,
        sensor: Sensor,
        factor: int,
        illuminate: Callable[[np.ndarray, np.ndarray], FrameLight],
    ) -> None:
        self._times = centred_times(sensor, motion.exposure_times)
        self._period = (np.ptp(self._times) + 1) * (1 + motion.pause)
        self._velocity = factor * np.array(motion.velocity_px)
        self._front = np.stack([filled(distance_m), albedo, distance_m])
        self._moves = self._front[0] < (motion.nearer_than_m or np.inf)
        if not self._moves.any():
            raise InputError(
                f"nothing is nearer than {motion.nearer_than_m:g} m, so nothing would move; "
                f"the scene starts at {self._front[0].min():.3g} m"
            )
        self._back = self._front
        if not self._moves.all():
            self._back = np.where(
                self._moves,
                [filled(np.where(self._moves, np.nan, each)) for each in self._front],
                self._front,
            )
        # Consecutive exposures lie between the same whole pixels.
        self._still = lru_cache(8)(lambda right, down: illuminate(*self._view(right, down)[:2]))

    def light(self, frame: int) -> FrameLight:
        """The light of one frame, with each exposure taken at its own time.

        Between whole scene pixels, a pixel gets the light of each in proportion to its area.
        """
        shifts = displacements(self._times + frame * self._period, self._velocity)
        parts = []
        for exposure in np.ndindex(self._times.shape):
            whole, fraction = np.divmod(shifts[exposure], 1)
            total = 0.0
            for corner in product((0, 1), repeat=2):
                if share := np.prod(np.where(corner, fraction, 1 - fraction)):
                    still = self._still(*(int(side) for side in whole + corner))
                    both = np.broadcast_arrays(still.modulated, still.steady)
                    total = total + share * np.stack([part[exposure] for part in both])
            parts.append(total)
        images = np.stack(parts, axis=1)
        return FrameLight(*images.reshape(2, *self._times.shape, *images.shape[2:]))

    def distance_m(self, frame: int) -> np.ndarray:
        """The true distance in the middle of a frame's exposures, to the nearest scene pixel, with holes."""
        right, down = np.rint(displacements(frame * self._period, self._velocity))
        return self._view(int(right), int(down))[2]

    def _view(self, right: int, down: int) -> np.ndarray:
        rows, columns = (
            (np.arange(side) - np.clip(shift, -side, side)).clip(0, side - 1)
            for side, shift in zip(self._moves.shape, (down, right), strict=True)
        )
        return np.where(self._moves[rows][:, columns], self._front[:, rows][..., columns], self._back)
