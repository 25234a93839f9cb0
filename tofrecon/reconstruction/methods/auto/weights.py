"""Setting up the default method's energy: the prior and the robust data term, weighted by the frame's noise.

The symbols are those of `kernels/prior.py` and `descent.py`. The job is only read.
"""

import numpy as np

from tofrecon._compute import Planes, filled, fused
from tofrecon.model._filters import box_mean, from_cells
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.depth_term import mixing_term
from tofrecon.reconstruction.kernels.prior import SurfacePrior
from tofrecon.reconstruction.signal.frequencies import local_mismatch
from tofrecon.reconstruction.signal.ranges import Ranges

# λ at each factor. A finer grid needs less per length of edge, as its pixels cannot follow the noise alone.
_STRENGTHS = {1: 1.8, 2: 0.58, 3: 0.35, 4: 0.25}
# ℓ in sensor pixels, and η.
_STIFFNESS, _SHADING = 2.7, 24.0
# ε at a reference level of a pixel's depth noise. Scene detail does not grow with the noise, so ε grows more
# slowly: by one power between captures, and by a smaller one between the pixels of a capture.
_SCALE_M, _REFERENCE_NOISE_M, _CAPTURE_POWER, _PIXEL_POWER = 0.043, 0.04, 0.8, 0.6
# More noise hides finer curvature, so ℓ grows by this power of it.
_STIFFNESS_POWER = 0.15
# The Cauchy loss's scale c over a pixel's usual χ², and that usual χ² for a depth camera.
ROBUST_SCALE, _USUAL_DEPTH_MISFIT = 15.0, 8.0
# The relative deviation that texture causes between a sensor pixel's amplitude and its fine pixels'
# brightness.
GAIN_SPREAD = 0.15


def surface_prior(job: Job) -> SurfacePrior:
    """Build the prior for this frame's noise, upsampling factor and `smoothness`."""
    planes, noise = Planes(job.backend, job.shape), job.signal.depth_noise_m
    typical = job.signal.typical_noise_m or _REFERENCE_NOISE_M
    level, knob = typical / _REFERENCE_NOISE_M, job.settings.smoothness**0.5
    scale = _SCALE_M * level**_CAPTURE_POWER / knob
    if job.factor == 1:
        sharpness = filled(planes, 1, _sharpness, noise, typical, scale)
    else:
        sharpness = planes.pack(from_cells(_sharpness(noise, typical, scale), job.factor, job.shape))
    if isinstance(signal := job.signal, Ranges):
        # A depth camera's depth tends to step where its amplitude does, even on a plane.
        shading = 0.0 if signal.amplitude is None or job.factor == 1 else _SHADING
    else:
        shading = _SHADING if signal.known_amplitude is None else 0.0
    return SurfacePrior(
        planes,
        sharpness=sharpness,
        typical_scale_m=scale,
        strength=_STRENGTHS[job.factor] * knob,
        stiffness=_STIFFNESS * level**_STIFFNESS_POWER * job.factor,
        shading=shading,
    )


@fused
def _sharpness(noise_m: np.ndarray, typical_m: float, scale_m: float) -> np.ndarray:
    """Give 1 / ε for each pixel, and 0 where there is no surface."""
    known = ~np.isnan(noise_m)
    logs = np.where(known, np.log((noise_m / typical_m).clip(0.05, 2)), 0)
    return (known * np.exp(-_PIXEL_POWER * box_mean(logs, 2)))[None] / scale_m


def depth_term(job: Job[Ranges]) -> DataTerm:
    """Build the descent's data term for upsampling a depth camera's frame."""
    data = mixing_term(job.backend, job.signal, job.bounds[1])
    data.plane(layout.ROBUST_SCALE)[...] = ROBUST_SCALE * _USUAL_DEPTH_MISFIT
    data.plane(layout.PRIOR_WEIGHT)[...] = GAIN_SPREAD**-2
    return data


def robust_term(job: Job, rough: np.ndarray, gain_spread: float = GAIN_SPREAD) -> DataTerm:
    """Build the descent's data term for raw samples. `rough` is a depth (H, W) that fits most pixels."""
    signal, data = job.signal, DataTerm.weighted(job.backend, job.signal)
    if job.factor > 1 and signal.mismatch:
        # Left in the data, a mismatch would be explained by phantom surfaces inside the blocks.
        data.correct(*local_mismatch(signal.sensor, signal.phasors, signal.gains, rough))
    data.plane(layout.ROBUST_SCALE)[...] = job.backend.to_device(ROBUST_SCALE * signal.usual_misfit)
    if signal.known_amplitude is None:
        # The brightness carries the amplitude, and each sensor pixel keeps a gain near 1.
        data.plane(layout.AMPLITUDE)[...] = 1
        data.plane(layout.PRIOR_WEIGHT)[...] = gain_spread**-2
    return data
