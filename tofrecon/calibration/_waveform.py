"""One frequency's waveform, drift and sampled offsets, by robust Gauss-Newton steps.

The first harmonic is fixed at 1: amplitudes and offsets take up its size and phase. The unknowns are
the drift, then Re and Im of harmonics 2, 3, ...
"""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.calibration._amplitude import AmplitudeModel
from tofrecon.calibration._curve import Misfit, WaveformTable, phase_errors
from tofrecon.calibration._equations import NormalEquations, best_step
from tofrecon.calibration._harmonics import orders_of, prior_deviations, waveform_of
from tofrecon.calibration._sweep import Observations
from tofrecon.calibration._weights import directions, ratio
from tofrecon.model import FourierSeries, Sensor
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.posterior import Evidence

# The folds of the cross-validation over the positions.
_FOLDS = 10
# A bound on the Gauss-Newton steps, which normally stop earlier.
_MOST_STEPS = 12
# The noise below which a sweep counts as exact, relative to its amplitude.
_LEAST_NOISE = 1e-4
# This is far above any real drift. It only keeps the equations regular at a constant temperature.
_DRIFT_PRIOR_RAD_PER_C = 1.0
# The prior precision that holds an unknown at 0.
_PINNED = 1e18


@dataclass(frozen=True, eq=False)
class WaveformEstimate:
    """The global `unknowns` and the sampled pixels' offsets, and whether the amplitudes count as data."""

    unknowns: np.ndarray
    offsets_rad: np.ndarray
    uses_amplitudes: bool = False

    @property
    def harmonic_count(self) -> int:
        return (len(self.unknowns) + 1) // 2

    @property
    def drift_rad_per_c(self) -> float:
        return float(self.unknowns[0])

    @property
    def waveform(self) -> FourierSeries:
        return waveform_of(self.unknowns[1:])

    def with_harmonics(self, count: int) -> "WaveformEstimate":
        unknowns = np.pad(self.unknowns, (0, 2 * count))[: _size(count)]
        return replace(self, unknowns=unknowns)

    def moved(self, step: np.ndarray, data: NormalEquations) -> "WaveformEstimate":
        return replace(
            self, unknowns=self.unknowns + step, offsets_rad=self.offsets_rad + data.pixel_steps(step)
        )


class WaveformFit:
    """The fit of one frequency, with the number of harmonics that predicts held-out positions best.

    Args:
        sensor: with the true sign of the steps.
        warming_c: (T,), each frame's temperature above the reference.
        positions: (T,), each frame's place in the order of the distinct distances.
    """

    def __init__(
        self, observed: Observations, sensor: Sensor, warming_c: np.ndarray, positions: np.ndarray, most: int
    ) -> None:
        self.observed, self.warming_c, self._steps = observed, warming_c, sensor.phase_steps_rad
        folds = positions % _FOLDS
        self._folds = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
        cosine = WaveformEstimate(
            np.zeros(1), np.angle(directions(phase_errors(observed, sensor)).sum(axis=0))
        )
        estimate = self._refined(cosine.with_harmonics(most))
        if self._amplitudes(estimate).has_spread:
            candidate = self._refined(replace(estimate, uses_amplitudes=True))
            estimate = candidate if self._amplitudes(candidate).fits else estimate
        count = self._cross_validated_count(estimate)
        self.estimate = self._refined(estimate.with_harmonics(count))

    def misfit(self, estimate: WaveformEstimate) -> Misfit:
        return WaveformTable(estimate.waveform, self._steps).compare(self.observed, self._shift(estimate))

    def frame_variances(self, misfit: Misfit) -> np.ndarray:
        """(T, 1): each frame's robust residual variance, but no less than the median frame's."""
        valid, freedom = self.observed.valid, len(self._steps) - 2
        own = np.nanmedian(np.where(valid, misfit.variance, np.nan), axis=1) / chi_squared_median(freedom)
        least = (_LEAST_NOISE * np.median(np.abs(misfit.amplitude[valid]))) ** 2
        return np.maximum(own, max(np.median(own), least))[:, None]

    def weights(self, misfit: Misfit) -> np.ndarray:
        variances = self.frame_variances(misfit)
        return self.observed.valid * misfit.robust_weight(variances) / variances

    def held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The (T, P) weighted pull and curvature of each frame, against a fit without that frame's fold."""
        parts, shared = self._linearized(self.estimate)
        pull, curvature = np.zeros((2, *self.observed.valid.shape))
        for fold, frames in enumerate(self._folds):
            training = NormalEquations.total(parts[:fold] + parts[fold + 1 :])
            unknowns = self.estimate.unknowns
            estimate = self.estimate.moved(
                best_step(training.reduced() + shared, unknowns, len(unknowns)), training
            )
            curve, observed = WaveformTable(estimate.waveform, self._steps), self.observed.frames(frames)
            misfit = curve.compare(observed, self._shift(estimate)[frames])
            pull[frames], curvature[frames] = misfit.pull, misfit.curvature
        weights = self.weights(self.misfit(self.estimate))
        return weights * pull, weights * curvature

    def undetermined(self) -> tuple[int, ...]:
        """The orders, at least up to N + 1, whose variance would grow tenfold under a far wider prior."""
        step_count = len(self._steps)
        estimate = self.estimate.with_harmonics(max(self.estimate.harmonic_count, step_count + 1))
        parts, shared = self._linearized(estimate)
        matrix = (NormalEquations.total(parts).reduced() + shared).curvature
        prior = np.diag(_precisions(estimate))
        tight, loose = (np.diag(np.linalg.inv(m))[1:].reshape(-1, 2) for m in (matrix, matrix - 0.99 * prior))
        orders = np.arange(2, estimate.harmonic_count + 1)
        open_ = (loose > 10 * tight).any(axis=1)
        if self._pairs_are_open(estimate):
            open_ |= np.isin(orders % step_count, (1, step_count - 1))
        return tuple(map(int, orders[open_]))

    def covariance(self) -> np.ndarray:
        """The covariance of the mean offset and the waveform's unknowns."""
        parts, shared = self._linearized(self.estimate)
        data = NormalEquations.total(parts)
        # The mean offset follows the other unknowns, and takes the drift's place among them.
        mapping = np.eye(len(data.vector))
        mapping[0] = -data.coupling.sum(axis=0) / data.pixel_curvature.sum()
        covariance = mapping @ np.linalg.inv((data.reduced() + shared).curvature) @ mapping.T
        covariance[0, 0] += 1 / data.pixel_curvature.sum()
        return covariance

    def _shift(self, estimate: WaveformEstimate) -> np.ndarray:
        return estimate.offsets_rad + estimate.drift_rad_per_c * self.warming_c[:, None]

    def _linearized(self, estimate: WaveformEstimate) -> tuple[list[NormalEquations], Evidence]:
        """Each fold's normal equations, and those of the prior and the amplitudes, which all folds share."""
        curve = WaveformTable(estimate.waveform, self._steps)
        turning, scaling = curve.sensitivities(estimate.harmonic_count)
        misfit = curve.compare(self.observed, self._shift(estimate))
        weights = self.weights(misfit)
        parts = [
            NormalEquations.of(misfit.frames(f), weights[f], turning, self.warming_c[f]) for f in self._folds
        ]
        precisions = _precisions(estimate)
        if self._pairs_are_open(estimate):
            # The lower harmonic of each pair stands for both. Left free, the pair would wander off.
            precisions[1:][orders_of(estimate.harmonic_count) % len(self._steps) == 1] = _PINNED
        shared = Evidence(np.diag(precisions), -precisions * estimate.unknowns)
        if estimate.uses_amplitudes:
            shared += AmplitudeModel(misfit, weights, scaling).equations()
        return parts, shared

    def _refined(self, estimate: WaveformEstimate) -> WaveformEstimate:
        """Take reweighted Gauss-Newton steps from this estimate until they converge."""
        for _ in range(_MOST_STEPS):
            parts, shared = self._linearized(estimate)
            data = NormalEquations.total(parts)
            evidence = data.reduced() + shared
            step = best_step(evidence, estimate.unknowns, len(estimate.unknowns))
            estimate = estimate.moved(step, data)
            pixel_gain = ratio(data.pixel_pull**2, data.pixel_curvature).mean()
            # Stop once the step is well within the standard errors, both the waveform's and the offsets'.
            if step @ evidence.pull < 1 and pixel_gain < 0.1:
                break
        return estimate

    def _amplitudes(self, estimate: WaveformEstimate) -> AmplitudeModel:
        misfit = self.misfit(estimate)
        _, scaling = WaveformTable(estimate.waveform, self._steps).sensitivities(estimate.harmonic_count)
        return AmplitudeModel(misfit, self.weights(misfit), scaling)

    def _pairs_are_open(self, estimate: WaveformEstimate) -> bool:
        """Whether harmonics mN − 1 and mN + 1 cannot be told apart; see `AmplitudeModel`."""
        turns = np.exp(1j * len(self._steps) * (self._steps - self._steps[0]))
        return not estimate.uses_amplitudes and np.allclose(turns, 1, atol=0.05)

    def _cross_validated_count(self, estimate: WaveformEstimate) -> int:
        """The fewest harmonics within one standard error of the best held-out loss (Breiman et al., 1984)."""
        parts, shared = self._linearized(estimate)
        losses = np.zeros((len(parts), estimate.harmonic_count))
        for fold, test in enumerate(parts):
            training = NormalEquations.total(parts[:fold] + parts[fold + 1 :])
            evidence = training.reduced() + shared
            for count in range(1, estimate.harmonic_count + 1):
                step = best_step(evidence, estimate.unknowns, _size(count))
                losses[fold, count - 1] = test.change(step, training.pixel_steps(step))
        excess = losses - losses[:, [losses.sum(axis=0).argmin()]]
        # The 1 is what a single useless unknown costs; it also covers rounding.
        return int(np.argmax(excess.sum(axis=0) <= np.sqrt(len(parts)) * excess.std(axis=0) + 1)) + 1


def _size(harmonic_count: int) -> int:
    """The number of unknowns: the drift, and two for each harmonic but the first."""
    return 2 * harmonic_count - 1


def _precisions(estimate: WaveformEstimate) -> np.ndarray:
    """The unknowns' inverse prior variances. The prior is wide, and matters only where data are lacking."""
    return np.append(_DRIFT_PRIOR_RAD_PER_C**-2, prior_deviations(estimate.harmonic_count) ** -2)
