"""The camera's own effects on a cell's phasors: gains, offsets, harmonics and glare.

    measured = glare(gain × wiggle(φ) × exp(i offset) × what an ideal camera sees)

`columns` are the derivatives (parameters, F, n) of the log phasors at some flat cell indices.
"""

import math

import numpy as np

from tofrecon.model import FourierSeries, Glare, Sensor
from tofrecon.model._phasors import turns
from tofrecon.model.glare import cosine_basis, gaussian_response
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.fitting.selection import Nested, Term

# A source that is on for half of the period has no even harmonics, and its odd ones fall as 1 / n² or faster.
_HARMONICS = {n: (1 if n % 2 else 0.3) / n**2 for n in (2, 3, 4, 5, 7, 9, 11, 13)}
_LARGE_HARMONIC = 0.03
# In cells.
_GLARE_WIDTHS, _NARROW = (0.6, 1.2, 2.4, 4.8, 9.6, 19.2), 3
_HARMONIC_LIMIT, _GLARE_LIMIT = 2.5, 4.0
_SKEW_DEGREE, _SKEW_RAD, _SKEW_RIVALRY = 4, 0.1, 1.2
# The χ² that an effect must explain. The model is not exact, so that is far more than noise would.
_DEMAND = 100.0
_OFFSET_RIVALRY, _HARMONIC_RIVALRY, _GLARE_RIVALRY = 1.0, 0.15, 0.1


class Gains(Term):
    """The logarithm of each frequency's gain."""

    def __init__(self, gains: np.ndarray) -> None:
        super().__init__(np.zeros(len(gains)), np.ones(len(gains)))
        self.values = np.log(gains)

    def columns(self, count: int) -> np.ndarray:
        return np.eye(len(self.values), dtype=np.complex64)[..., None].repeat(count, axis=2)


class Offsets(Nested):
    """Each frequency's offset. No data tell the shift common to all depths, so it stays that of `start`."""

    def __init__(self, start: np.ndarray, cells: Cells) -> None:
        count, shape = len(start), cells.noise.shape
        self._k, self._basis = (
            cells.wavenumbers.ravel(),
            offset_basis(shape, cells.shape, cells.size).reshape(-1, math.prod(shape)),
        )
        shift = self._k * (self._k @ start) / (self._k @ self._k)
        constant = Term(shift, np.ones(count), demand=_DEMAND, rivalry=_OFFSET_RIVALRY)
        constant.values = start
        # As a sensor's clock and its source's delay do, they may vary over the image. That moves no depth.
        terms = np.eye(len(self._basis))
        varying = np.kron(terms[:, 1:], np.linalg.svd(self._k[None])[2][1:].T)
        size = varying.shape[1]
        skew = Term(np.zeros(size), np.full(size, _SKEW_RAD), demand=_DEMAND, rivalry=_SKEW_RIVALRY)
        super().__init__((np.kron(terms[:, :1], np.eye(count)), constant), (varying, skew))

    def phases(self) -> np.ndarray:
        """(F, cells), or (F, 1) if they do not vary."""
        polynomial = self.polynomial().astype(np.float32)
        return polynomial.T @ self._basis if len(polynomial) > 1 else polynomial.T

    def polynomial(self) -> np.ndarray:
        """(terms, F): the coefficients of `offset_basis`; only the constant if they do not vary."""
        coefficients = self.coefficients().reshape(len(self._basis), -1)
        return coefficients if coefficients[1:].any() else coefficients[:1]

    def columns(self, at: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        count, images = len(self._k), self._basis[:, at]
        return [
            (term, 1j * (basis.reshape(len(images), count, -1).T.astype(np.float32) @ images))
            for basis, term in self._forms
        ]


def offset_basis(grid: tuple[int, ...], shape: tuple[int, ...], size: int) -> np.ndarray:
    """(terms, *grid): polynomials over an image of `shape`, at the middles of blocks of `size` pixels."""
    down, across = (
        np.polynomial.legendre.legvander(2 * size * (np.arange(count) + 0.5) / side - 1, _SKEW_DEGREE).T
        for count, side in zip(grid, shape, strict=True)
    )
    degrees = [(i, j) for i in range(_SKEW_DEGREE + 1) for j in range(_SKEW_DEGREE + 1 - i)]
    return np.array([np.outer(down[i], across[j]) for i, j in degrees], np.float32)


class Harmonics(Nested):
    """Each frequency's harmonics that the phase steps fold onto the first. They make the phasor wiggle."""

    def __init__(self, sensor: Sensor, one_amplitude: bool) -> None:
        orders, self._one_amplitude = np.array(list(_HARMONICS)), one_amplitude
        waves = np.exp(1j * orders * sensor.phase_steps_rad[:, None])[None]
        real, imaginary = sensor.phasors(waves.real)[0], sensor.phasors(waves.imag)[0]
        # Re(h exp(in(φ + θ))) gives the phasor forwards × h exp(inφ) + backwards × conj(h exp(inφ)).
        forwards, backwards = (real + 1j * imaginary) / 2, (real - 1j * imaginary) / 2
        folds = np.abs(forwards) + np.abs(backwards) > 0.05
        self._orders, self._count = orders[folds], len(sensor.frequencies_hz)
        self._forwards, self._backwards = (a[folds, None].astype(np.complex64) for a in (forwards, backwards))
        # First one symmetric waveform for all frequencies, then one for each, then any.
        spread, each = np.array([_HARMONICS[n] for n in self._orders]), np.eye(self._count)
        real, imaginary = np.eye(2 * len(spread)).reshape(-1, 2, len(spread)).swapaxes(0, 1)
        forms = (
            (np.tile(real, (self._count, 1)), 1.0),
            (np.kron(each, real), 0.3),
            (np.kron(each, imaginary), 0.3),
        )
        # Phases alone cannot tell one frequency's wiggle from another's, nor from the scene's shape.
        rivalry = _HARMONIC_RIVALRY * (10 if one_amplitude else 1)
        super().__init__(
            *(
                (basis, _harmonic_term(share * np.resize(spread, basis.shape[1]), rivalry))
                for basis, share in forms[: 1 if one_amplitude else 3]
            )
        )

        self._forms, self._freer = self._forms[:1], self._forms[1:]

    def loosen(self) -> bool:
        """Let the freer forms in; whether there were any. Far from the answer, they would mislead the fit."""
        freer, self._freer = self._freer, ()
        self._forms += freer
        return bool(freer)

    @property
    def large(self) -> bool:
        return bool(np.abs(self.coefficients()).max(initial=0) > _LARGE_HARMONIC)

    def simplify(self) -> None:
        """Drop the free forms unless they are in use and large. Small ones imitate indirect light."""
        # Fitted to phases alone, or beyond a square wave's, they may stand for indirect light altogether.
        if self._one_amplitude or np.abs(self.coefficients()).max(initial=0) > 1.5 * _HARMONICS[3]:
            for _, term in self._forms:
                term.values = np.zeros_like(term.values)
        large = self.large
        self._forms = self._forms[:1] + tuple(form for form in self._forms[1:] if large and form[1].kept)

    def wiggle(self, phase: np.ndarray, variance: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """The phasors (F, n) over exp(iφ), for phases of this mean and variance.

        Only the `direct` part of the light, a complex share, keeps its harmonics.
        """
        return self._wiggle(self._shapes(phase, variance, direct))

    def columns(
        self, phase: np.ndarray, variance: np.ndarray, direct: np.ndarray
    ) -> list[tuple[Term, np.ndarray]]:
        shapes = self._shapes(phase, variance, direct)
        shapes *= 1 / self._wiggle(shapes)[:, None]
        columns = np.zeros((*shapes.shape[:2], *phase.shape), np.complex64)
        for index in range(self._count):
            columns[index, :, index] = shapes[index]
        return self._split(columns.reshape(-1, *phase.shape))

    def waveforms(self) -> tuple[FourierSeries, ...]:
        series = np.zeros((self._count, max(_HARMONICS)), complex)
        parts = self.coefficients().reshape(self._count, 2, -1)
        series[:, 0], series[:, self._orders - 1] = 1, parts[:, 0] + 1j * parts[:, 1]
        return tuple(FourierSeries(tuple(row)) for row in series)

    def _wiggle(self, shapes: np.ndarray) -> np.ndarray:
        return 1 + (self.coefficients().reshape(self._count, 1, -1).astype(np.complex64) @ shapes)[:, 0]

    def _shapes(self, phase: np.ndarray, variance: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """(F, 2 × orders, n): the wiggle of each harmonic's real part, then of each imaginary part."""
        orders = self._orders.astype(np.float32)[:, None]
        waves = turns(orders * phase[:, None]) * np.exp(
            -np.minimum(0.5 * (orders**2 - 1) * variance[:, None], 20)
        )
        back = (direct * turns(-phase))[:, None]
        ahead, behind = self._forwards * waves * back, self._backwards * waves.conj() * back
        return np.concatenate([ahead + behind, 1j * (ahead - behind)], axis=1)


def _harmonic_term(spread: np.ndarray, rivalry: float) -> Term:
    return Term(np.zeros(len(spread)), spread, demand=_DEMAND, rivalry=rivalry, limit=_HARMONIC_LIMIT)


class Tails(Nested):
    """The glare's shares at a ladder of widths, each over the share that is not spread."""

    def __init__(self, cells: Cells) -> None:
        count = len(_GLARE_WIDTHS)
        # First an even share for each octave, as a lens with a power-law tail has, then any shares.
        even = Term(np.zeros(1), np.full(1, 0.03), True, _DEMAND, _GLARE_RIVALRY, _GLARE_LIMIT)
        free = Term(np.zeros(count), np.full(count, 0.01), True, _DEMAND, _GLARE_RIVALRY, _GLARE_LIMIT)
        super().__init__((np.full((count, 1), 1 / count), even), (np.eye(count), free))
        self._size, quarters = cells.size, cells.quarters
        (down, along_y), (across, along_x) = (
            cosine_basis(side, 2 * _GLARE_WIDTHS[0]) for side in quarters.shape[1:]
        )
        spectrum = down @ np.stack([quarters.real, quarters.imag]) @ across.T
        down, across = (down[:, ::2] + down[:, 1::2]) / 2, (across[:, ::2] + across[:, 1::2]) / 2
        blurred, own = [], []
        for width in _GLARE_WIDTHS:
            rows = gaussian_response(along_y, 2 * width)[:, None] * down
            columns = gaussian_response(along_x, 2 * width)[:, None] * across
            real, imaginary = rows.T @ spectrum @ columns
            blurred.append(real + 1j * imaginary)
            own.append(4 * np.outer((rows * down).sum(axis=0), (columns * across).sum(axis=0)))
        # A cell's own light is left out. It changes no frequency against another, and its noise would.
        others = np.array(blurred) - np.array(own)[:, None] * cells.phasors
        self._others = others.reshape(count, len(quarters), -1)

    def simplify(self) -> None:
        """Wide tails alone look like indirect light. Tied to narrow ones, they must show at edges too."""
        (even_basis, even), (basis, free) = self._forms
        narrow = Term(
            free.prior[:_NARROW], free.spread[:_NARROW], True, _DEMAND, _GLARE_RIVALRY, _GLARE_LIMIT
        )
        even.values, narrow.values = np.zeros(1), free.values[:_NARROW]
        self._forms = (even_basis, even), (basis[:, :_NARROW], narrow)

    def light(self) -> np.ndarray:
        """(F, cells): what the glare brings from other cells."""
        return np.tensordot(self.coefficients().astype(np.complex64), self._others, 1)

    def columns(self, phasors: np.ndarray, at: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        return self._split(self._others[..., at] * (1 / phasors))

    def glare(self) -> Glare:
        shares = self.coefficients() / (1 + self.coefficients().sum())
        return Glare(tuple(self._size * np.array(_GLARE_WIDTHS)[shares > 0]), tuple(shares[shares > 0]))
