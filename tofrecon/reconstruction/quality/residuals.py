"""Comparing an estimated depth with the raw samples: each pixel's χ², and the amplitude that fits best.

The rest of `quality/` works from these residuals. Nothing here changes the job or the estimate.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Planes, fused, resident
from tofrecon.model._filters import cell_sums
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm


@dataclass(frozen=True, eq=False)
class Residuals:
    """A depth at the result's resolution, and how it fits each sensor pixel.

    Attributes:
        misfit: χ² of the pixel's measurements.
        shares: each fine pixel's amplitude over its sensor pixel's; None if they are all 1.
        step_m: the Gauss-Newton step from the depth to the pixel's own best one. None if the depth was
            upsampled or deblurred.
    """

    depth: np.ndarray
    amplitude: np.ndarray
    misfit: np.ndarray
    shares: np.ndarray | None
    step_m: np.ndarray | None = None


def residuals_of(job: Job, estimate: Estimate) -> Residuals:
    """Evaluate the data term at the estimate, unless the method has done so already."""
    signal = job.signal
    depth = _not_below(estimate.depth, float(job.bounds[0]))
    amplitude, shares = signal.amplitude, None
    if estimate.brightness is not None and (job.factor > 1 or estimate.misfit is not None):
        amplitude = cell_sums(estimate.brightness, job.factor) / job.factor**2
        shares = estimate.brightness / job.imaging.enlarge(amplitude) if job.factor > 1 else None
    if estimate.misfit is not None:
        return Residuals(depth, amplitude, estimate.misfit, shares)
    view, fit = Planes(job.backend, signal.shape).view, estimate.own_fit
    if fit is None:
        data = DataTerm.weighted(job.backend, signal)
        fit = data.fit(data.flat_surface(depth, None if shares is None else np.log(shares)))
    # The phasors hold two measurements of each frequency. A pixel that lacks one has not been fitted.
    of_phasors = fit is estimate.own_fit
    amplitude, misfit, *step = _from_planes(
        resident(view(fit.planes)[: layout.FIT_WEIGHT]),
        resident(view(fit.local)[: layout.DEPTH_PULL + 1]) if job.factor == 1 else None,
        signal.phasors if of_phasors and not signal.is_whole else None,
        signal.amplitude,
        float(of_phasors * (signal.channels - 2 * len(signal.gains))),
        # Beyond an eighth of a wrap, χ² is no parabola in the depth.
        float(signal.sensor.wrap_lengths_m.min()) / 8,
    )
    return Residuals(
        depth, amplitude if signal.known_amplitude is None else signal.amplitude, misfit, shares, *step
    )


@fused
def _not_below(depth: np.ndarray, near: float) -> np.ndarray:
    return np.fmax(depth, near)


@fused
def _from_planes(
    fit: np.ndarray,
    model: np.ndarray | None,
    phasors: np.ndarray | None,
    local_amplitude: np.ndarray,
    unfitted: float,
    reach_m: float,
) -> tuple[np.ndarray, ...]:
    """Read the amplitude and χ² from a data term's planes, and the Gauss-Newton step if there is a `model`.

    Each of the `unfitted` measurements, which the phasors do not hold, adds its expected χ² of 1.
    """
    amplitude, misfit = fit[layout.FIT_AMPLITUDE], fit[layout.FIT_MISFIT] + unfitted
    if phasors is not None:
        amplitude = np.where(np.isnan(phasors).any(axis=0), local_amplitude, amplitude)
    if model is None:
        return amplitude, misfit
    step = model[layout.DEPTH_PULL] / (model[layout.DEPTH_CURVATURE] + 1e-12)
    return amplitude, misfit, step.clip(-reach_m, reach_m)
