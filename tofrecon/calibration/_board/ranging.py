"""How the measured phase departs from the true distance: the unknowns, and what is expected of them.

    ψ = k (distance + the sensor's smooth pattern + stray light) + offset + drift × warmth

Real views have multipath and glare, and no board is flat. That stray part is smooth across a board, so a
thousand pixels know no more of it than ten. Unless it has unknowns of its own, it passes for harmonics,
offsets and a lens, and with tiny standard errors. The fit learns each part's size from the views, by
maximizing the evidence (MacKay, "Bayesian Interpolation", 1992).

The pattern and the stray light are mostly the same distance at all frequencies. So they are stated by
channel, in metres: channel 0 is the frequencies' weighted mean, and the others are their differences.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon.calibration._board.geometry import Geometry
from tofrecon.calibration._board.phase import Response
from tofrecon.calibration._priors import harmonic_sizes, heavy_tailed
from tofrecon.calibration._sweep import Sweep
from tofrecon.model import FourierSeries, Sensor

# The pattern is a ramp and a bowl, plus what is interpolated between these knots, down and across.
_KNOTS, _WANDERS = (7, 9), 6
_USUAL_DRIFT_RAD_PER_C = 0.1
# A raw sensor may have any offset, but a depth camera's maker has left about a centimetre.
_ANY_OFFSET_RAD, _FACTORY_OFFSET_M = 100.0, 0.01
# The sizes of the learnt parts where the views say nothing, and how many observations that guess is worth.
_USUAL_M = {"trend": 0.005, "knots": 0.001, "bend": 0.002, "wander": 0.001, "shift": 0.002, "tilt": 0.002}
_GUESS_WEIGHT = 0.1
_SHORTEST_WALK_M = 0.1
# Stray light stops growing at about this many half widths from the pattern's centre.
_REACH = 3.0


@dataclass(frozen=True, eq=False)
class Ranging:
    """One estimate. `values` and their prior `variances` are (F, L), with the columns of `parts`.

    Attributes:
        sensor: with the true sign of the steps.
        is_z: whether the phase stands for Z, as a depth camera's may.
        warmth: (V,), each view's temperature above the reference.
        wander_basis: (V, _WANDERS), the slowest modes of a random walk over the boards' distances.
        parts: by frequency, the "offset", "drift" and "harmonics". By channel, the pattern's "trend" and
            "knots", the "bend" that the board has in all views, the "wander" with the distance that no
            waveform explains, and each view's "shift" and "tilt".
    """

    sensor: Sensor
    shape: tuple[int, int]
    is_z: bool
    usual_offset_rad: float
    warmth: np.ndarray
    wander_basis: np.ndarray
    parts: dict[str, np.ndarray]
    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def start(cls, sensor: Sensor, views: Sweep, distances_m: np.ndarray, harmonic_count: int) -> "Ranging":
        """With the (F,) offsets of the sensor, and nothing else."""
        distances_m = np.append(distances_m, distances_m.min() + _SHORTEST_WALK_M)
        warmth, modes = views.warmth(), np.arange(1, _WANDERS + 1)
        wander = (
            np.cos(np.pi * np.outer((distances_m - distances_m.min()) / np.ptp(distances_m), modes))[:-1]
            / modes
        )
        counts = {
            "trend": 5,
            "knots": np.prod(_KNOTS),
            "bend": 5,
            "wander": _WANDERS,
            "shift": len(warmth),
            "tilt": 2 * len(warmth),
        }
        image = views.capture.depth_image
        offset_rad = _FACTORY_OFFSET_M * sensor.wavenumbers[0] if image else _ANY_OFFSET_RAD
        usual = {
            "offset": np.array([offset_rad]),
            "drift": np.array([_USUAL_DRIFT_RAD_PER_C]),
            # A depth camera has removed its own wiggle, and its samples are made up.
            "harmonics": harmonic_sizes(1 if image else harmonic_count),
        } | {name: np.full(count, _USUAL_M[name]) for name, count in counts.items()}
        names = np.repeat(list(usual), list(map(len, usual.values())))
        variances = np.tile(np.concatenate(list(usual.values())) ** 2, (len(sensor.wavenumbers), 1))
        values = np.outer(sensor.phase_offset_rad, names == "offset")
        parts = {name: np.flatnonzero(names == name) for name in usual}
        return cls(
            sensor,
            views.capture.shape,
            bool(image and image.is_z),
            offset_rad,
            warmth,
            wander - wander.mean(axis=0),
            parts,
            values,
            variances,
        )

    def __getitem__(self, part: str) -> np.ndarray:
        return self.values[:, self.parts[part]]

    def size_m(self, part: str) -> float:
        """The standard deviation that was learnt for a part, in channel 0."""
        return float(np.sqrt(self.variances[0, self.parts[part][0]]))

    def places(self, *parts: str) -> np.ndarray:
        """(F, ·): where these parts are among all the `values`."""
        columns = np.concatenate([self.parts[part] for part in parts])
        return np.arange(self.values.size).reshape(self.values.shape)[:, columns]

    @cached_property
    def to_phases(self) -> np.ndarray:
        """(frequency, channel): radians per metre. Its columns are orthogonal, and the first is k."""
        wavenumbers = self.sensor.wavenumbers
        axes = np.linalg.qr(wavenumbers[:, None], "complete")[0]
        return axes * (axes[:, 0] @ wavenumbers)

    @cached_property
    def to_channels(self) -> np.ndarray:
        return np.linalg.inv(self.to_phases)

    @cached_property
    def responses(self) -> list[Response]:
        return [Response(self.sensor.phase_steps_rad, row) for row in self["harmonics"]]

    @property
    def waveforms(self) -> tuple[FourierSeries, ...]:
        return tuple(FourierSeries((1, *(row[::2] + 1j * row[1::2]))) for row in self["harmonics"])

    def pattern_basis(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(P, trend and knots) at some pixels."""
        (y, down), (x, across) = self._axis(0, rows), self._axis(1, columns)
        return np.hstack([_quadratic(x, y), (down[:, :, None] * across[:, None]).reshape(len(x), -1)])

    def offsets_rad(self, stride: int = 1) -> np.ndarray:
        """(F, h, w): the offset and the smooth pattern at every `stride`-th pixel."""
        (y, down), (x, across) = (self._axis(i, np.arange(0, self.shape[i], stride)) for i in (0, 1))
        pattern = down @ self["knots"].reshape(-1, *_KNOTS) @ across.T
        pattern += np.tensordot(self["trend"], _quadratic(*np.meshgrid(x, y)), (1, 2))
        return self["offset"][..., None] + np.tensordot(self.to_phases, pattern, 1)

    def stray_terms(self, view: int) -> np.ndarray:
        """(channel, 6): the factors of `stray_basis`."""
        tilt = self["tilt"][:, 2 * view : 2 * view + 2]
        shift = self["shift"][:, view] + self["wander"] @ self.wander_basis[view]
        return np.hstack([shift[:, None], self["bend"] + np.pad(tilt, ((0, 0), (0, 3)))])

    def phases(
        self, geometry: Geometry, view: int, rays: np.ndarray, offsets_rad: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """ψ (F, P) at rays (P, 3) that have these offsets, and the squares beyond the pattern."""
        distance, x, y = geometry.plane(view, rays)
        stray = stray_basis(geometry, view, np.nan_to_num(x), np.nan_to_num(y)) @ self.stray_terms(view).T
        stray[:, 0] += np.nan_to_num(distance)
        phases = self.to_phases @ stray.T + offsets_rad + self["drift"] * self.warmth[view]
        return phases * rays[:, 2] if self.is_z else phases, geometry.board.beyond(x, y)

    def moved(self, step: np.ndarray, posterior_variances: np.ndarray) -> "Ranging":
        """After a step, and with the sizes that its parts then suggest."""
        values, variances = self.values + step.reshape(self.values.shape), self.variances.copy()
        shown = np.maximum(1 - posterior_variances.reshape(values.shape) / variances, 0)
        for name, usual in _USUAL_M.items():
            squares, count = (a[:, self.parts[name]].sum(axis=1, keepdims=True) for a in (values**2, shown))
            variances[:, self.parts[name]] = (squares + _GUESS_WEIGHT * usual**2) / (count + _GUESS_WEIGHT)
        offsets = self.parts["offset"]
        variances[:, offsets] = heavy_tailed(self.usual_offset_rad, values[:, offsets]) ** 2
        return replace(self, values=values, variances=variances)

    def _axis(self, axis: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate from −1 to 1, and each knot's share in a linear interpolation."""
        share, count = pixels / (self.shape[axis] - 1), _KNOTS[axis]
        return 2 * share - 1, np.maximum(1 - np.abs(share[:, None] * (count - 1) - np.arange(count)), 0)


def stray_basis(geometry: Geometry, view: int | np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(P, 6) at places on the board: a constant, two slopes and three curvatures."""
    board, signs = geometry.board, geometry.axis_signs[view]
    across, down = (
        _REACH * np.tanh(signs[..., axis] * (2 * place - count + 1) / (count + 1) / _REACH)
        for axis, (place, count) in enumerate(((x, board.columns), (y, board.rows)))
    )
    return np.column_stack([np.ones_like(across), _quadratic(across, down)])


def _quadratic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each term has a mean of 0 between −1 and 1."""
    return np.stack([x, y, x * y, x * x - 1 / 3, y * y - 1 / 3], axis=-1)
