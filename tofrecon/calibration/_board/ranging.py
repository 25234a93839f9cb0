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
from tofrecon.calibration._harmonics import prior_deviations, waveform_of
from tofrecon.calibration._sweep import Sweep
from tofrecon.calibration._weights import student_deviation
from tofrecon.model import FourierSeries, Sensor

# The pattern is a ramp and a bowl, plus what is interpolated between these knots, down and across.
_KNOTS, _WANDERS = (7, 9), 6
_USUAL_DRIFT_RAD_PER_C = 0.1
# A raw sensor may have any offset. A depth camera's maker has usually left a centimetre, and no ramp or bowl.
_ANY_OFFSET_RAD, _FACTORY_OFFSET_M, _FACTORY_TREND_M = 100.0, 0.01, 0.0005
# The sizes of the learnt parts where the views say nothing, and how many observations that guess is worth.
_USUAL_M = {"trend": 0.005, "knots": 0.001, "bend": 0.002, "wander": 0.001, "shift": 0.002, "tilt": 0.002}
_GUESS_WEIGHT = 0.1
# Re and Im of the second and third harmonics.
_LOW_TERMS = 4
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
        usual: (L,), the standard deviations before any view.
        learnt: groups of columns, each of which shares an unknown factor on those.
        firm: (L,), the columns that stay within those unless the views clearly contradict it.
    """

    sensor: Sensor
    shape: tuple[int, int]
    is_z: bool
    warmth: np.ndarray
    wander_basis: np.ndarray
    parts: dict[str, np.ndarray]
    usual: np.ndarray
    learnt: list[np.ndarray]
    firm: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def start(cls, sensor: Sensor, views: Sweep, distances_m: np.ndarray, harmonic_count: int) -> "Ranging":
        """With the (F,) offsets of the sensor, and nothing else."""
        image, warmth = views.capture.depth_image, views.warmth()
        counts = 5, np.prod(_KNOTS), 5, _WANDERS, len(warmth), 2 * len(warmth)
        sizes = {
            "offset": np.array([_FACTORY_OFFSET_M * sensor.wavenumbers[0] if image else _ANY_OFFSET_RAD]),
            "drift": np.array([_USUAL_DRIFT_RAD_PER_C]),
            # A depth camera has removed its own wiggle, and its samples are made up.
            "harmonics": prior_deviations(1 if image else harmonic_count),
        } | {name: np.full(count, size) for (name, size), count in zip(_USUAL_M.items(), counts, strict=True)}
        names, usual = np.repeat(list(sizes), list(map(len, sizes.values()))), np.hstack(list(sizes.values()))
        parts = {name: np.flatnonzero(names == name) for name in sizes}
        variances, firm = (
            np.tile(usual**2, (len(sensor.wavenumbers), 1)),
            ["offset", "trend"] if image else [],
        )
        if image:
            usual[parts["trend"]] = _FACTORY_TREND_M
        learnt = [parts[name] for name in _USUAL_M if name not in firm]
        # The light's edges are rounded by an unknown measure, which all higher harmonics share.
        learnt.append(parts["harmonics"][_LOW_TERMS:])
        values = np.outer(sensor.phase_offset_rad, names == "offset")
        known = sensor, views.capture.shape, bool(image and image.is_z), warmth, _wander_basis(distances_m)
        return cls(*known, parts, usual, learnt, np.isin(names, firm), values, variances)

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
        return tuple(waveform_of(row) for row in self["harmonics"])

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
        relative = (values / self.usual) ** 2
        for group in self.learnt:
            squares, count = (a[:, group].sum(axis=1, keepdims=True) for a in (relative, shown))
            variances[:, group] = self.usual[group] ** 2 * (squares + _GUESS_WEIGHT) / (count + _GUESS_WEIGHT)
        variances[:, self.firm] = student_deviation(self.usual[self.firm], values[:, self.firm]) ** 2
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


def _wander_basis(distances_m: np.ndarray) -> np.ndarray:
    shares = (distances_m - distances_m.min()) / max(np.ptp(distances_m), _SHORTEST_WALK_M)
    modes = np.arange(1, _WANDERS + 1)
    basis = np.cos(np.pi * np.outer(shares, modes)) / modes
    return basis - basis.mean(axis=0)


def _quadratic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each term has a mean of 0 between −1 and 1."""
    return np.stack([x, y, x * y, x * x - 1 / 3, y * y - 1 / 3], axis=-1)
