"""From a depth camera's stored frame to its depth and amplitude."""

import warnings
from collections.abc import Iterable

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.decoding.codes import depth_codes
from tofrecon.io._foreign.decoding.words import Words
from tofrecon.io._foreign.settings.options import COMPONENTS
from tofrecon.io._foreign.settings.profile import SensorProfile, has_points
from tofrecon.io._resection import Resection, resect
from tofrecon.model import Camera, DepthImage

_MILLIMETRE = 0.001
# No ToF camera's typical depth is this many metres, or as few millimetres.
_MOST_METRES = 50
# A clipped 16-bit depth, and many cameras' code for none.
_NO_DEPTH = 65535
# Unsigned coordinates have their 0 here, and signed ones mark a hole by its negative.
_HALF_RANGE = 32768


class DepthDecoder:
    """Turns frames (1, components, H, W) of one stored type into depth images. Points become their Z.

    Args:
        probes: a few stored frames. They show the unit, the rounding, and the lens of points.
        camera: the stated lens of points, which is kept if they agree with it.

    Attributes:
        view: of points: their camera, and how it stands in their frame.
    """

    def __init__(
        self,
        profile: SensorProfile,
        stored_type: np.dtype,
        probes: Iterable[np.ndarray],
        camera: Camera | None = None,
    ) -> None:
        if profile.is_z is None and not has_points(profile):
            raise InputError(
                "say whether the depth is Z, along the optical axis, or the distance along each ray: give "
                "--z or --radial. Most cameras give Z, in which a wall straight ahead has one value all over"
            )
        self._profile, self._words = profile, Words(profile, stored_type)
        self._is_z = has_points(profile) or bool(profile.is_z)
        self._letters = COMPONENTS[profile.components or "depth"]
        self.view: Resection | None = None
        if has_points(profile):
            if stored_type.kind == "u" and not profile.depth_unit_m:
                raise InputError("unsigned points are in the camera's own counts; give their --depth-unit")
            probes = list(probes)
            self.view = _view_of(
                np.array([self._parts(probe)["xyz"] for probe in probes]), stored_type, camera
            )
        depths = (self._parts(probe)["d"] for probe in probes)
        counts = next((valid for depth in depths if (valid := depth[np.isfinite(depth)]).size), np.empty(0))
        self._unit_m = profile.depth_unit_m or usual_unit_m(stored_type, counts)
        is_integer = stored_type.kind != "f"
        self._step_m = self._unit_m if is_integer else _rounding_step(counts * self._unit_m, self._unit_m)
        if (
            not profile.depth_unit_m
            and self._unit_m < 1
            and counts.size
            and counts.max() <= 255
            and self._step_m
        ):
            _warn("no depth is over 255, as in an 8-bit picture, yet they count as mm; check --depth-unit")

    def decode(self, stored: np.ndarray) -> DepthImage:
        parts = self._parts(stored)
        if self._profile.invalid_codes is None:
            self._remove_codes(parts["d"], parts.get("a"))
        return self._image(parts["d"] * self._unit_m + (self._profile.depth_offset_m or 0), parts.get("a"))

    def blank(self, shape: tuple[int, ...]) -> DepthImage:
        """An image with every pixel missing."""
        missing = np.broadcast_to(np.float32("nan"), shape)
        return self._image(missing, missing if "a" in self._letters else None)

    def _image(self, depth_m: np.ndarray, amplitude: np.ndarray | None) -> DepthImage:
        has_frequency = self._profile.frequencies_hz is not None
        return DepthImage(depth_m, self._is_z, amplitude, has_frequency, self._step_m)

    def _parts(self, stored: np.ndarray) -> dict[str, np.ndarray]:
        """Each component's image by its letter, in the stored unit.

        Only the depth's own codes make the depth missing.
        """
        native = self._words.native(stored)
        values = self._words.numbers(native)[0].astype(float)
        saturated = np.zeros((1, 1), bool)
        if self._words.has_marks:
            saturated, invalid = (marks[0] for marks in self._words.marks(native))
            values[invalid], values[saturated] = np.nan, np.inf
        parts = dict(zip(self._letters, values, strict=True))
        if "a" in parts:
            level = self._profile.saturation_level or self._words.largest or np.inf
            parts["a"][(parts["a"] >= level) | saturated.any(axis=0)] = np.inf
        if "x" in parts:
            is_hole = ~values[:3].any(axis=0) | np.isin(values[2], (_NO_DEPTH, -_HALF_RANGE))
            is_hole |= np.isinf(values[:3]).any(axis=0) | ((values[2] == 0) & (native.dtype.kind == "u"))
            values[:3, is_hole] = np.nan
            parts["xyz"] = np.moveaxis(values[:3], 0, -1)
            parts["d"] = self.view.z(parts["xyz"]) if self.view else parts["d"].copy()
        depth = parts["d"]
        depth[(depth <= 0) | (depth == _NO_DEPTH) | np.isinf(depth)] = np.nan
        return parts

    def _remove_codes(self, depth: np.ndarray, amplitude: np.ndarray | None) -> None:
        scale = 1 if self._unit_m < 1 else self._unit_m / _MILLIMETRE
        counts = depth if scale == 1 else depth * scale
        if codes := depth_codes(counts, amplitude):
            depth[np.isin(counts, codes)] = np.nan
            listed = " ".join(f"{code / scale:.7g}" for code in codes)
            _warn(
                f"depths that are stored as {listed} seem to be the camera's code for none, and are left "
                f"out; --invalid-codes {listed} states that, and --invalid-codes 0 keeps them"
            )


def usual_unit_m(dtype: np.dtype, values: np.ndarray) -> float:
    """The unit of a depth that states none: millimetres for integers, and for floats too large for metres."""
    return _MILLIMETRE if dtype.kind != "f" or (values.size and np.median(values) > _MOST_METRES) else 1.0


def check_resolution(name: str, dtype: np.dtype) -> None:
    """Refuse a depth without a stated unit that cannot be in millimetres."""
    if dtype.itemsize == 1:
        raise InputError(
            f"{name} has 8-bit values, which cannot be millimetres; save the depth with 16 bits, or give "
            "--depth-unit if it counts in coarse steps"
        )


def _view_of(points: np.ndarray, stored_type: np.dtype, camera: Camera | None) -> Resection:
    centre = np.zeros(3)
    if stored_type.kind == "u" and np.isfinite(points).any():
        # The x and y of unsigned points have an offset, which is nearly always half their range.
        rays, z = (
            (camera or Camera.assumed(points.shape[1:3])).unfolded_rays(points.shape[1:3]),
            points[..., 2:],
        )
        offset = np.nanmedian((points - z * rays / rays[..., 2:])[..., :2], axis=(0, 1, 2))
        centre[:2] = np.where(np.abs(offset - _HALF_RANGE) < np.nanmedian(z) / 2, _HALF_RANGE, offset)
    if (view := resect(points, camera, centre)) is None:
        raise InputError(
            "the points do not lie on the rays of one camera, or there are none; if one of the channels is "
            "the depth, pick it as in --images 2 --components depth --z"
        )
    return view


def _rounding_step(depths_m: np.ndarray, unit_m: float) -> float:
    """The step to which float depths were rounded, or else 0.

    Floats often hold whole counts or millimetres, which a driver has only converted.
    """
    for step in unit_m, _MILLIMETRE:
        steps = depths_m / step
        if step < 1 and steps.size and np.abs(steps - np.rint(steps)).max() < 0.01:
            return step
    return 0.0


def _warn(problem: str) -> None:
    warnings.warn(problem, DataWarning, stacklevel=2)
