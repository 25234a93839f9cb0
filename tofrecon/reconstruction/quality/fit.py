"""How a depth fits the samples."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Planes, fused, resident
from tofrecon.model._filters import cell_sums
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm


@dataclass(frozen=True, eq=False)
class Fit:
    """A depth at the result's resolution, and images at the sensor's.

    Attributes:
        misfit: χ².
        shares: each fine pixel's amplitude over its block's, if they differ.
        step_m: from the depth to the nearest that the pixel would choose alone. None under a K.
    """

    depth: np.ndarray
    amplitude: np.ndarray
    misfit: np.ndarray
    shares: np.ndarray | None
    step_m: np.ndarray | None = None


def fit_estimate(job: Job, estimate: Estimate) -> Fit:
    signal = job.signal
    depth = _in_range(estimate.depth, float(job.bounds[0]))
    amplitude, shares = signal.amplitude, None
    if estimate.brightness is not None and (job.factor > 1 or estimate.misfit is not None):
        amplitude = cell_sums(estimate.brightness, job.factor) / job.factor**2
        shares = estimate.brightness / job.imaging.enlarge(amplitude) if job.factor > 1 else None
    if estimate.misfit is not None:
        return Fit(depth, amplitude, estimate.misfit, shares)
    view, fit = Planes(job.backend, signal.shape).view, estimate.own_fit
    if fit is None:
        data = DataTerm.weighted(job.backend, signal)
        fit = data.fit(data.flat_surface(depth, None if shares is None else np.log(shares)))
    # The phasors hold two measurements of each frequency. A pixel that lacks one has not been fitted.
    of_phasors = fit is estimate.own_fit
    amplitude, misfit, *step = _read(
        resident(view(fit.planes)[: layout.FIT_WEIGHT]),
        resident(view(fit.local)[: layout.DEPTH_PULL + 1]) if job.factor == 1 else None,
        signal.phasors if of_phasors and not signal.is_whole else None,
        signal.amplitude,
        float(of_phasors * (signal.channels - 2 * len(signal.gains))),
        # Further off, χ² is no parabola.
        float(signal.sensor.wrap_lengths_m.min()) / 8,
    )
    return Fit(
        depth, amplitude if signal.known_amplitude is None else signal.amplitude, misfit, shares, *step
    )


@fused
def _in_range(depth: np.ndarray, near: float) -> np.ndarray:
    return np.fmax(depth, near)


@fused
def _read(
    fit: np.ndarray,
    model: np.ndarray | None,
    phasors: np.ndarray | None,
    around: np.ndarray,
    unseen: float,
    reach_m: float,
) -> tuple[np.ndarray, ...]:
    """The amplitude, χ² with that of the `unseen` measurements, and the step if there is a `model`."""
    amplitude, misfit = fit[layout.FIT_AMPLITUDE], fit[layout.FIT_MISFIT] + unseen
    if phasors is not None:
        amplitude = np.where(np.isnan(phasors).any(axis=0), around, amplitude)
    if model is None:
        return amplitude, misfit
    step = model[layout.DEPTH_PULL] / (model[layout.DEPTH_CURVATURE] + 1e-12)
    return amplitude, misfit, step.clip(-reach_m, reach_m)
