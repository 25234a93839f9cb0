"""How a depth fits the samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Planes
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
    signal, to_host = job.signal, job.backend.to_host
    depth = np.fmax(estimate.depth, np.float32(job.bounds[0]), order="C")
    amplitude, shares = signal.amplitude, None
    if estimate.brightness is not None and (job.factor > 1 or estimate.misfit is not None):
        amplitude = cell_sums(estimate.brightness, job.factor) / job.factor**2
        shares = estimate.brightness / job.imaging.enlarge(amplitude) if job.factor > 1 else None
    if estimate.misfit is not None:
        return Fit(depth, amplitude, estimate.misfit, shares)
    planes, fit = Planes(job.backend, signal.shape), estimate.own_fit
    if fit is None:
        data = DataTerm.weighted(job.backend, signal)
        fit = data.fit(data.flat_surface(depth, None if shares is None else np.log(shares)))

    def images(stack: Any, *indices: int) -> list[np.ndarray]:
        return [np.ascontiguousarray(to_host(planes.view(stack)[index])) for index in indices]

    amplitude, misfit = images(fit.planes, layout.FIT_AMPLITUDE, layout.FIT_MISFIT)
    if fit is estimate.own_fit:
        # The phasors hold two measurements of each frequency. A pixel that lacks one has not been fitted.
        misfit += signal.channels - 2 * len(signal.gains)
        if signal.flags.any():
            amplitude = np.where(np.isnan(signal.phasors).any(axis=0), signal.amplitude, amplitude)
    amplitude = amplitude if signal.known_amplitude is None else signal.amplitude
    if job.factor > 1:
        return Fit(depth, amplitude, misfit, shares)
    curvature, pull = images(fit.local, layout.DEPTH_CURVATURE, layout.DEPTH_PULL)
    # Further off, χ² is no parabola.
    reach = float(signal.sensor.wrap_lengths_m.min()) / 8
    step = (pull / (curvature + 1e-12)).clip(-reach, reach)
    return Fit(depth, amplitude, misfit, None, step)
