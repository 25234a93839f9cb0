"""From a depth camera's stored frame to its depth and amplitude."""

from collections.abc import Iterable

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.decoding.words import Words
from tofrecon.io._foreign.settings.options import COMPONENTS
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.model import DepthImage

_MILLIMETRE = 0.001
# No ToF camera's typical depth is this many metres, or as few millimetres.
_MOST_METRES = 50
# A clipped 16-bit depth, and many cameras' code for none.
_NO_DEPTH = 65535


class DepthDecoder:
    """Turns frames (1, components, H, W) of one stored type into depth images.

    Args:
        probes: stored frames, of which the first with any depth shows the unit and the rounding.
    """

    def __init__(self, profile: SensorProfile, stored_type: np.dtype, probes: Iterable[np.ndarray]) -> None:
        if profile.is_z is None:
            raise InputError(
                "say whether the depth is Z, along the optical axis, or the distance along each ray: give "
                "--z or --radial. Most cameras give Z, in which a wall straight ahead has one value all over"
            )
        self._profile, self._is_z, self._words = profile, profile.is_z, Words(profile, stored_type)
        self._letters = COMPONENTS[profile.components or "depth"]
        depths = (self._parts(probe)["d"] for probe in probes)
        counts = next((valid for depth in depths if (valid := depth[np.isfinite(depth)]).size), np.empty(0))
        is_integer = stored_type.kind != "f"
        is_millimetres = is_integer or (counts.size and np.median(counts) > _MOST_METRES)
        self._unit_m = profile.depth_unit_m or (_MILLIMETRE if is_millimetres else 1.0)
        self._step_m = self._unit_m if is_integer else _rounding_step(counts * self._unit_m, self._unit_m)

    def decode(self, stored: np.ndarray) -> DepthImage:
        parts = self._parts(stored)
        return self._image(parts["d"] * self._unit_m, parts.get("a"))

    def blank(self, shape: tuple[int, ...]) -> DepthImage:
        """An image with every pixel missing."""
        missing = np.broadcast_to(np.float32("nan"), shape)
        return self._image(missing, missing if "a" in self._letters else None)

    def _image(self, depth_m: np.ndarray, amplitude: np.ndarray | None) -> DepthImage:
        has_frequency = self._profile.frequencies_hz is not None
        return DepthImage(depth_m, self._is_z, amplitude, has_frequency, self._step_m)

    def _parts(self, stored: np.ndarray) -> dict[str, np.ndarray]:
        """By letter, in the stored unit. Only the depth's own codes make it missing."""
        native = self._words.native(stored)
        saturated, invalid = (marks[0] for marks in self._words.marks(native))
        values = np.where(invalid, np.nan, self._words.numbers(native)[0].astype(float))
        parts = dict(zip(self._letters, np.where(saturated, np.inf, values), strict=True))
        depth = parts["d"]
        if "a" in parts:
            level = self._profile.saturation_level or self._words.largest or np.inf
            parts["a"][(parts["a"] >= level) | saturated.any(axis=0)] = np.inf
        depth[(depth <= 0) | (depth == _NO_DEPTH)] = np.nan
        return parts


def _rounding_step(depths_m: np.ndarray, unit_m: float) -> float:
    """Floats often hold whole counts or millimetres, which a driver has only converted."""
    for step in unit_m, _MILLIMETRE:
        steps = depths_m / step
        if step < 1 and steps.size and np.abs(steps - np.rint(steps)).max() < 0.01:
            return step
    return 0.0
