"""Light from a renderer, with all its paths: a transient image, or a phasor for each frequency."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._limits import check_size
from tofrecon.model import LIGHT_SPEED, Camera, Downsampling, Sensor
from tofrecon.model._checks import finite_array, real_array

# The light travels there and back.
_METRES_PER_PS = LIGHT_SPEED * 1e-12 / 2
# No ToF camera's scene ends nearer, so a time axis that does is in another unit.
_LEAST_REACH_M = 0.05
# Bins longer than this share of a period move a return's phase by more than a third of a radian.
_COARSE_PERIODS = 0.1
# Linear interpolation between offsets this far apart is within 1e-4 of a cosine.
_OFFSET_STEP_RAD = 0.025
# The share of a pixel's strongest bin from which an earlier one counts as a surface.
_FIRST_RETURN = 0.1
_SAME_FREQUENCY = 1e-5


@dataclass(frozen=True, eq=False)
class Transient:
    """The light that reaches each pixel, against its time of flight from the source.

    Attributes:
        light: (H, W, bins), or mitransient's (H, W, bins, channels), whose colours are averaged. It is read
            a row at a time, so it may be a memory map. A white wall at 1 m sums to 1, if the unit matters.
        bin_width_ps, start_ps: bin i holds the times from `start_ps` + i × `bin_width_ps` to the next bin's.
        camera: the geometry at this resolution.
        distance_m: (H, W), the ground truth. By default it is each pixel's first return.
    """

    light: np.ndarray
    bin_width_ps: float
    start_ps: float = 0.0
    _: KW_ONLY
    camera: Camera | None = None
    distance_m: np.ndarray | None = None

    def __post_init__(self) -> None:
        light = real_array("the transient", self.light)
        if light.ndim < 3 or light.shape[3:] not in ((), (1,), (3,)) or not light.size:
            raise InputError(
                f"the transient has shape {light.shape}; give (rows, columns, bins), with or without a last "
                "axis of 1 or 3 colours"
            )
        check_size("a row of the transient", light.shape[1:])
        object.__setattr__(self, "light", light)
        if not (0 < self.bin_width_ps < np.inf and np.isfinite(self.start_ps)):
            raise InputError("the bins need a positive width and a finite start, in picoseconds")
        if (reach := self.bin_distances_m[-1]) < _LEAST_REACH_M:
            raise InputError(
                f"the bins end at a distance of {reach:.2g} m; give their width and start in picoseconds, "
                f"which are 3335.64 for each metre of optical path"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.light.shape[0], self.light.shape[1]

    @property
    def bin_distances_m(self) -> np.ndarray:
        """Half the path of the light in the middle of each bin."""
        return _METRES_PER_PS * (self.start_ps + self.bin_width_ps * (np.arange(self.light.shape[2]) + 0.5))

    def first_return_m(self) -> np.ndarray:
        """The distance of the centre of each pixel's first peak; NaN where no light arrives."""
        distances, centres = self.bin_distances_m, []
        for row in self._rows():
            strong = row > _FIRST_RETURN * row.max(axis=1, keepdims=True)
            first = row * (strong & (np.cumsum(np.maximum.accumulate(strong, axis=1) & ~strong, axis=1) == 0))
            with np.errstate(invalid="ignore"):
                centres.append(first @ distances / first.sum(axis=1))
        return np.array(centres)

    def _response(self, sensor: Sensor, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The samples (F, N, *shape) and the total light of the upper left pixels."""
        if (periods := self.bin_width_ps * 1e-12 * sensor.frequencies_hz.max()) > _COARSE_PERIODS:
            warnings.warn(
                f"a bin lasts {periods:.0%} of the shortest period, and the depth comes in steps of "
                f"{1e3 * _METRES_PER_PS * self.bin_width_ps:.0f} mm; render with narrower bins",
                DataWarning,
                stacklevel=3,
            )
        count, steps = len(sensor.frequencies_hz), len(sensor.phase_steps_rad)
        samples, total = np.empty((count, steps, *shape)), np.empty(shape)
        tables, columns = [self._table(sensor, index, shape) for index in range(count)], np.arange(shape[1])
        for y, whole in zip(range(shape[0]), self._rows(), strict=False):
            row = whole[: shape[1]]
            total[y] = row.sum(axis=1)
            for index, (table, places) in enumerate(tables):
                sums = (row @ table).reshape(shape[1], steps, -1)
                node, share = places[y].astype(int), places[y] % 1
                samples[index, :, y] = (1 - share) * sums[columns, :, node].T + share * sums[
                    columns, :, node + 1
                ].T
        return samples, total

    def _table(self, sensor: Sensor, index: int, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """One frequency's response (bins, N × nodes) at a grid of offsets, and each pixel's place in it.

        A response for each pixel's own offset would be as large as the transient.
        """
        offsets = sensor.phase_offset_rad[index]
        if offsets.ndim:
            offsets = Downsampling(shape[1] // offsets.shape[1]).enlarge(offsets)
        offsets = offsets.flat[0] + np.angle(np.exp(1j * (offsets - offsets.flat[0])))
        places = np.broadcast_to((offsets - offsets.min()) / _OFFSET_STEP_RAD, shape)
        nodes = offsets.min() + _OFFSET_STEP_RAD * np.arange(math.floor(places.max()) + 2)
        alone = Sensor(sensor.frequencies_hz[index], sensor.phase_steps_rad, sensor.waveforms[index])
        (response,) = alone.response(self.bin_distances_m + nodes[:, None] / alone.wavenumbers)
        return response.reshape(-1, response.shape[-1]).T.astype(np.float32), places

    def _rows(self) -> Iterator[np.ndarray]:
        for index, stored in enumerate(self.light):
            row = stored.astype(np.float32)
            row = row if row.ndim == 2 else row @ np.full(row.shape[2], 1 / row.shape[2], np.float32)
            if not np.isfinite(row).all():
                raise InputError(f"row {index} of the transient holds NaN or infinity; set those bins to 0")
            yield row


@dataclass(frozen=True, eq=False)
class Phasors:
    """For each frequency f and pixel, the sum over the light's paths of its strength × exp(+2πi f t).

    A phasor does not tell how its paths mix at the harmonics, so these follow its phase, as for one path.

    Attributes:
        values: complex, (F, H, W). A white wall at 1 m has the length 1, if the unit matters.
        frequencies_hz: a sensor may use any of them. At 0 Hz is the total light, which makes the shot noise;
            without it, that is a pixel's longest phasor.
        camera: the geometry at this resolution.
        distance_m: (H, W), the ground truth, if it is known.
    """

    values: np.ndarray
    frequencies_hz: ArrayLike
    _: KW_ONLY
    camera: Camera | None = None
    distance_m: np.ndarray | None = None

    def __post_init__(self) -> None:
        values, frequencies = (
            np.asarray(self.values),
            np.ravel(finite_array("frequencies_hz", self.frequencies_hz)),
        )
        if values.dtype.kind != "c" or values.ndim != 3 or len(values) != len(frequencies) or not values.size:
            raise InputError(
                f"the phasors are {values.dtype} values of shape {values.shape}, but {len(frequencies)} "
                f"frequencies need complex ones of shape ({len(frequencies)}, rows, columns)"
            )
        if not np.isfinite(values).all():
            raise InputError("the phasors hold NaN or infinity; set those without light to 0")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "frequencies_hz", frequencies)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def _response(self, sensor: Sensor, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The samples (F, N, *shape) and the total light of the upper left pixels."""
        same = np.isclose(sensor.frequencies_hz[:, None], self.frequencies_hz, rtol=_SAME_FREQUENCY, atol=0)
        if not same.any(axis=1).all():
            known = ", ".join(f"{frequency / 1e6:g}" for frequency in np.ravel(self.frequencies_hz))
            raise InputError(f"the phasors are for {known} MHz; choose the sensor's frequencies among those")
        values = self.values[:, : shape[0], : shape[1]]
        samples = [
            np.abs(phasor) * sensor.response(np.angle(phasor) / wavenumber)[index]
            for index, (phasor, wavenumber) in enumerate(
                zip(values[same.argmax(axis=1)], sensor.wavenumbers, strict=True)
            )
        ]
        return np.array(samples), np.abs(values).max(axis=0)
