"""The model of the phase that a pixel measures on the board's plane, with its unknowns and their priors.

    ψ = k (distance + the sensor's smooth pattern + stray light) + offset + drift × warming

Real views have multipath and glare, and no board is flat. These errors, here all called stray light, are
smooth across a board and do not average out over its pixels. Without unknowns of their own, they would be
mistaken for harmonics, offsets and distortion, with far too small standard errors. Their prior variances are
estimated from the views by maximizing the evidence (MacKay, "Bayesian Interpolation", 1992).

The pattern and the stray light are mostly the same distance at all frequencies. So they are stated by
channel, in metres: channel 0 is the frequencies' weighted mean, and the others are their differences.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon.calibration._board.geometry import BoardGeometry
from tofrecon.calibration._board.wiggling import WigglingTable
from tofrecon.calibration._harmonics import prior_deviations, waveform_of
from tofrecon.calibration._sweep import Sweep
from tofrecon.calibration._weights import student_deviation
from tofrecon.model import FourierSeries, Sensor

# The smooth pattern is a quadratic plus a bilinear interpolation between this many knots, down and across.
# The random walk over the distance keeps this many of its slowest modes.
_KNOTS, _WALK_MODES = (7, 9), 6
# A wide prior: 24 mm a degree at 100 MHz.
_USUAL_DRIFT_RAD_PER_C = 0.1
# The prior standard deviations of a raw sensor's offset, which may be anything, and of a depth camera's
# offset and quadratic, which its maker has calibrated.
_ANY_OFFSET_RAD, _FACTORY_OFFSET_M, _FACTORY_TREND_M = 100.0, 0.01, 0.0005
# Each part's standard deviation before any view, and the number of observations that this guess is worth.
_PRIOR_M = {"trend": 0.005, "knots": 0.001, "bend": 0.002, "walk": 0.001, "shift": 0.002, "tilt": 0.002}
_GUESS_WEIGHT = 0.1
# The unknowns of the second and third harmonics, whose prior is not rescaled with the higher ones'.
_LOW_TERMS = 4
# A floor on the span of distances over which the walk's modes are stretched.
_SHORTEST_WALK_M = 0.1
# Stray light stops growing at about this many half widths from the pattern's centre.
_REACH = 3.0


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """An estimate of the unknowns. The `values` and their prior `variances` are (F, L).

    Attributes:
        sensor: with the true sign of the steps.
        is_z: whether the phase stands for Z, as a depth camera's may.
        warming_c: (V,), each view's temperature above the reference.
        walk_basis: (V, _WALK_MODES), the slowest modes of a random walk over the boards' distances.
        parts: the columns of each part. These have a row for each frequency:
            "offset", "drift", and Re and Im of the "harmonics".
            These have a row for each channel:
            "trend" and "knots", the smooth pattern's quadratic and its grid;
            "bend", the quadratic stray light that all views share;
            "walk", the error that changes with the distance but is no wiggling;
            "shift" and "tilt", each view's own stray light.
        deviations: (L,), the prior standard deviations before any view.
        scaled_groups: groups of columns, each of which shares an estimated factor on its `deviations`.
        heavy_tailed: (L,), the columns whose prior is Student's t, so that clear evidence overrules it.
    """

    sensor: Sensor
    shape: tuple[int, int]
    is_z: bool
    warming_c: np.ndarray
    walk_basis: np.ndarray
    parts: dict[str, np.ndarray]
    deviations: np.ndarray
    scaled_groups: list[np.ndarray]
    heavy_tailed: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def start(
        cls, sensor: Sensor, views: Sweep, distances_m: np.ndarray, harmonic_count: int
    ) -> "PhaseModel":
        """The first estimate: the sensor's (F,) offsets, and 0 for all else."""
        image, warming_c = views.capture.depth_image, views.warming_c()
        counts = 5, np.prod(_KNOTS), 5, _WALK_MODES, len(warming_c), 2 * len(warming_c)
        sizes = {
            "offset": np.array([_FACTORY_OFFSET_M * sensor.wavenumbers[0] if image else _ANY_OFFSET_RAD]),
            "drift": np.array([_USUAL_DRIFT_RAD_PER_C]),
            # A depth camera has removed its own wiggle, and its samples are made up.
            "harmonics": prior_deviations(1 if image else harmonic_count),
        } | {name: np.full(count, size) for (name, size), count in zip(_PRIOR_M.items(), counts, strict=True)}
        names, deviations = (
            np.repeat(list(sizes), list(map(len, sizes.values()))),
            np.hstack(list(sizes.values())),
        )
        parts = {name: np.flatnonzero(names == name) for name in sizes}
        variances, heavy_tailed = (
            np.tile(deviations**2, (len(sensor.wavenumbers), 1)),
            ["offset", "trend"] if image else [],
        )
        if image:
            deviations[parts["trend"]] = _FACTORY_TREND_M
        scaled_groups = [parts[name] for name in _PRIOR_M if name not in heavy_tailed]
        # The source's bandwidth is unknown, and damps all higher harmonics together.
        scaled_groups.append(parts["harmonics"][_LOW_TERMS:])
        values = np.outer(sensor.phase_offset_rad, names == "offset")
        known = sensor, views.capture.shape, bool(image and image.is_z), warming_c, _walk_basis(distances_m)
        return cls(*known, parts, deviations, scaled_groups, np.isin(names, heavy_tailed), values, variances)

    def __getitem__(self, part: str) -> np.ndarray:
        return self.values[:, self.parts[part]]

    def size_m(self, part: str) -> float:
        """A part's estimated prior standard deviation, in channel 0."""
        return float(np.sqrt(self.variances[0, self.parts[part][0]]))

    def places(self, *parts: str) -> np.ndarray:
        """(F, ·): the indices of these parts in the flattened `values`."""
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
    def wiggling(self) -> list[WigglingTable]:
        return [WigglingTable(self.sensor.phase_steps_rad, row) for row in self["harmonics"]]

    @property
    def waveforms(self) -> tuple[FourierSeries, ...]:
        return tuple(waveform_of(row) for row in self["harmonics"])

    def pattern_basis(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(P, trend and knots): the smooth pattern's basis functions at these pixels."""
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
        shift = self["shift"][:, view] + self["walk"] @ self.walk_basis[view]
        return np.hstack([shift[:, None], self["bend"] + np.pad(tilt, ((0, 0), (0, 3)))])

    def phases(
        self, geometry: BoardGeometry, view: int, rays: np.ndarray, offsets_rad: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predict ψ (F, P) for rays (P, 3), and give how many squares beyond the pattern each one lands."""
        distance, x, y = geometry.plane(view, rays)
        stray = stray_basis(geometry, view, np.nan_to_num(x), np.nan_to_num(y)) @ self.stray_terms(view).T
        stray[:, 0] += np.nan_to_num(distance)
        phases = self.to_phases @ stray.T + offsets_rad + self["drift"] * self.warming_c[view]
        return phases * rays[:, 2] if self.is_z else phases, geometry.board.beyond(x, y)

    def moved(self, step: np.ndarray, posterior_variances: np.ndarray) -> "PhaseModel":
        """Apply a step, and re-estimate the prior variances by MacKay's update."""
        values, variances = self.values + step.reshape(self.values.shape), self.variances.copy()
        shown = np.maximum(1 - posterior_variances.reshape(values.shape) / variances, 0)
        relative = (values / self.deviations) ** 2
        for group in self.scaled_groups:
            squares, count = (a[:, group].sum(axis=1, keepdims=True) for a in (relative, shown))
            variances[:, group] = (
                self.deviations[group] ** 2 * (squares + _GUESS_WEIGHT) / (count + _GUESS_WEIGHT)
            )
        variances[:, self.heavy_tailed] = (
            student_deviation(self.deviations[self.heavy_tailed], values[:, self.heavy_tailed]) ** 2
        )
        return replace(self, values=values, variances=variances)

    def _axis(self, axis: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate from −1 to 1, and each knot's share in a linear interpolation."""
        share, count = pixels / (self.shape[axis] - 1), _KNOTS[axis]
        return 2 * share - 1, np.maximum(1 - np.abs(share[:, None] * (count - 1) - np.arange(count)), 0)


def stray_basis(geometry: BoardGeometry, view: int | np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(P, 6) at places on the board: a constant, two slopes and three curvatures."""
    board, signs = geometry.board, geometry.axis_signs[view]
    across, down = (
        _REACH * np.tanh(signs[..., axis] * (2 * place - count + 1) / (count + 1) / _REACH)
        for axis, (place, count) in enumerate(((x, board.columns), (y, board.rows)))
    )
    return np.column_stack([np.ones_like(across), _quadratic(across, down)])


def _walk_basis(distances_m: np.ndarray) -> np.ndarray:
    shares = (distances_m - distances_m.min()) / max(np.ptp(distances_m), _SHORTEST_WALK_M)
    modes = np.arange(1, _WALK_MODES + 1)
    basis = np.cos(np.pi * np.outer(shares, modes)) / modes
    return basis - basis.mean(axis=0)


def _quadratic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The five terms of a quadratic without its constant, each with a mean of 0 between −1 and 1."""
    return np.stack([x, y, x * y, x * x - 1 / 3, y * y - 1 / 3], axis=-1)
