"""A capture with known distances, and its samples in the form that the fits use."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import LIGHT_SPEED, Capture, DepthImage
from tofrecon.model._checks import finite_array
from tofrecon.model.distance_error import FARTHEST_M

# A longer delay must have been given in the wrong unit.
_LONGEST_DELAY_S = 2 * FARTHEST_M / LIGHT_SPEED
# Over a smaller span, a drift is lost in the thermometer's rounding and the distances' errors.
_LEAST_TEMPERATURE_SPAN_C = 2.0


def with_conditions(
    capture: Capture,
    *,
    radial_m: ArrayLike | None = None,
    wall_m: ArrayLike | None = None,
    delays_s: ArrayLike | None = None,
    temperatures_c: ArrayLike | None = None,
) -> Capture:
    """The capture as a sweep. Give a value for each frame, for each run of equally many, or for all.

    Args:
        radial_m: the distance that all pixels see.
        wall_m: instead, the Z of a flat wall that faces the camera. The capture needs its `camera`.
        delays_s: electrical delays on top of either, or of the capture's own distances. A positive delay
            makes the light arrive later, as if from c · delay / 2 farther away.
        temperatures_c: the sensor's.
    """
    if temperatures_c is not None:
        capture = replace(capture, temperature_c=_per_frame("temperatures", temperatures_c, capture))
    if radial_m is not None and wall_m is not None:
        raise InputError("give either radial distances or a wall's, not both")
    if radial_m is not None or wall_m is not None:
        capture = replace(
            capture,
            reference_distance_m=None if radial_m is None else _per_frame("distances", radial_m, capture),
            wall_distance_m=None if wall_m is None else _per_frame("wall distances", wall_m, capture),
        )
    if delays_s is None:
        return capture
    delays = _per_frame("delays", delays_s, capture)
    if np.abs(delays).max() > _LONGEST_DELAY_S:
        raise InputError(f"a delay of {np.abs(delays).max():g} s is far too long; 2 ns are 2e-9 s")
    base = _radial_distances(capture)
    total = base + LIGHT_SPEED / 2 * delays.reshape(-1, 1)
    shape = (*delays.shape, *(capture.shape if base.shape[1] > 1 else ()))
    return replace(capture, reference_distance_m=total.reshape(shape), wall_distance_m=None)


@dataclass(frozen=True, eq=False)
class Observations:
    """One frequency of T frames and P pixels. All arrays are finite, and end in the axes (T, P).

    Attributes:
        samples: (N, T, P), less their mean over the steps, which is `level`; 0 where not valid.
        phase: 4π f d / c at the known distance.
    """

    samples: np.ndarray
    level: np.ndarray
    phase: np.ndarray
    valid: np.ndarray

    def frames(self, chosen: np.ndarray) -> "Observations":
        return Observations(*(getattr(self, field.name)[..., chosen, :] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Sweep:
    """The frames `frames` of a capture. Pixels are numbered row by row.

    `all_distances_m` is radial, for all the capture's frames: (T, H·W), or (T, 1) if all pixels agree.
    """

    capture: Capture
    all_distances_m: np.ndarray
    frames: np.ndarray

    @classmethod
    def of(cls, capture: Capture) -> Self:
        return cls(capture, _radial_distances(capture), np.arange(capture.frame_count))

    @classmethod
    def of_frame(cls, frame: Capture, distances_m: np.ndarray) -> Self:
        return cls(frame, distances_m.reshape(1, -1), np.arange(1))

    @property
    def pixel_count(self) -> int:
        return self.capture.shape[0] * self.capture.shape[1]

    def distances_m(self, pixels: np.ndarray) -> np.ndarray:
        """(T, P), NaN where unknown."""
        columns = pixels if self.all_distances_m.shape[1] > 1 else np.zeros_like(pixels)
        return self.all_distances_m[np.ix_(self.frames, columns)]

    def temperatures_c(self) -> np.ndarray | None:
        recorded = self.capture.temperature_c
        if recorded is None or np.isnan(recorded).all():
            return None
        temperatures = np.ravel(recorded).astype(float)[self.frames]
        if not np.isfinite(temperatures).all():
            raise InputError("temperature_c is NaN in some frames; fill those in, or leave it out altogether")
        return temperatures

    def warming_c(self) -> np.ndarray:
        """(T,): each frame's temperature above the mean; all 0 if they span too little to show a drift."""
        temperatures = self.temperatures_c()
        if temperatures is None or np.ptp(temperatures) < _LEAST_TEMPERATURE_SPAN_C:
            return np.zeros(len(self.frames))
        return temperatures - temperatures.mean()

    def observe(self, frequency: int, pixels: np.ndarray) -> Observations:
        """Read one frequency at these pixels. Constant, saturated or missing samples are not valid."""
        capture = self.capture
        rows, columns = np.divmod(pixels, capture.shape[1])
        if capture.depth_image is None:
            stack = capture.samples if capture.is_sequence else capture.samples[None]
            samples = np.stack(
                [stack[t, frequency][:, rows, columns] for t in self.frames], axis=1, dtype=float
            )
        else:
            samples = _cosines(capture, self.frames[:, None], rows, columns)
        phase = capture.sensor.wavenumbers[frequency] * self.distances_m(pixels)
        lowest, highest = samples.min(axis=0), samples.max(axis=0)
        ceiling = np.inf if capture.saturation_level is None else capture.saturation_level
        valid = (-np.inf < lowest) & (lowest < highest) & (highest < ceiling) & np.isfinite(phase)
        samples[:, ~valid], phase[~valid] = 0, 0
        level = samples.mean(axis=0)
        return Observations(samples - level, level, phase, valid)


def _cosines(capture: Capture, *at: np.ndarray) -> np.ndarray:
    """(N, T, P): ideal samples of a depth camera's distances, whose offsets are stored as phases too."""
    image, sensor = capture.depth_image, capture.sensor
    assert image is not None
    depth, amplitude = (
        each if each is None else each.reshape(-1, *capture.shape)[at]
        for each in (image.depth_m, image.amplitude)
    )
    secants = replace(image, depth_m=np.ones(capture.shape), amplitude=None).radial_m(capture.camera)[at[1:]]
    return DepthImage(secants * depth, False, amplitude).samples(sensor)[0].astype(float)


def _per_frame(name: str, values: ArrayLike, capture: Capture) -> np.ndarray:
    array = finite_array(f"the list of {name}", values).ravel()
    if not array.size or capture.frame_count % array.size:
        raise InputError(f"there are {array.size} {name} for {capture.frame_count} frames; give one a frame")
    return array.repeat(capture.frame_count // array.size).reshape(capture.samples.shape[:-4])


def _radial_distances(capture: Capture) -> np.ndarray:
    reference, wall, count = capture.reference_distance_m, capture.wall_distance_m, capture.frame_count
    if reference is not None and wall is not None:
        raise InputError("the sweep has both reference_distance_m and wall_distance_m; keep one")
    if reference is not None:
        distances = reference.reshape(count, -1).astype(float)
        if distances.shape[1] > 1:
            # Depth images mark their holes with 0.
            distances[distances == 0] = np.nan
    elif wall is None:
        raise InputError(
            "the capture does not say how far away its target is; give --wall-distances or "
            "--reference-distances, "
            "or store wall_distance_m or reference_distance_m in it; for a board, give --checkerboard"
        )
    elif capture.camera is None:
        raise InputError(
            "a wall is farther from the image's corners than from its centre, so its distances need the "
            "camera; give --intrinsics FX FY CX CY or --lens FILE, or store intrinsics in the capture"
        )
    elif (wall <= 0).any():
        raise InputError("a wall's distances must be positive metres")
    else:
        distances = wall.reshape(count, 1) * capture.camera.z_to_radial(np.ones(capture.shape)).ravel()
    distances[np.isinf(distances)] = np.nan
    if (np.abs(distances) > FARTHEST_M).any():
        raise InputError(f"the distances reach {np.nanmax(np.abs(distances)):g} m; state them in metres")
    return distances
