"""The baseline methods, which decode each pixel by itself. Each reads a job and gives an `Estimate`."""

import math
from dataclasses import replace

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Sensor
from tofrecon.model._holes import filled
from tofrecon.model.sensor import fundamentals, offset_images
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.signal.analysis import Signal


def arctangent(sensor: Sensor, phasors: np.ndarray) -> np.ndarray:
    """(F, H, W): each frequency's depth within its first wrap; NaN where a phasor is."""
    depths = (np.angle(phasors) - _phase_offsets(sensor)) % (2 * np.pi) / sensor.wavenumbers[:, None, None]
    return depths.astype(np.float32)


def _phase_offsets(sensor: Sensor) -> np.ndarray:
    return offset_images(sensor) + np.angle(fundamentals(sensor))[:, None, None]


def closed_form(job: Job) -> Estimate:
    """Unwrap each pixel by the combination of wraps whose depths agree best, in weighted least squares."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    wraps, phasors = sensor.wrap_lengths_m[:, None, None], job.signal.phasors
    wrapped, weights, best = _weighted(phasors, _phase_offsets(sensor), wraps)
    # On a tie, the nearer wrap stays.
    margin = 1e-7 * float(wraps.min()) ** 2
    # Each consistent combination is the nearest one to some guess on a grid this fine.
    for guess in np.linspace(near, far, math.ceil(4 * (far - near) / wraps.min()) + 1):
        best = _with_guess(best, wrapped, weights, wraps, guess, float(near), float(far), margin)
    return Estimate(job.imaging.enlarge(np.asarray(best[1])), pooled=False)


@fused
def _weighted(phasors: np.ndarray, offsets: np.ndarray, wraps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each frequency's wrapped depth and its weight, and a start for `_with_guess`."""
    weights = np.nan_to_num(abs(phasors) / wraps) ** 2
    total = weights.sum(axis=0)
    turns = np.nan_to_num(np.angle(phasors) - offsets) / (2 * np.pi)
    return turns * wraps, weights / total, np.stack([0 * total + np.inf, 0 * total + np.nan])


@fused
def _with_guess(
    best: np.ndarray,
    wrapped: np.ndarray,
    weights: np.ndarray,
    wraps: np.ndarray,
    guess: float,
    near: float,
    far: float,
    margin: float,
) -> np.ndarray:
    """The least spread so far and its depth, (2, H, W), after trying the wraps nearest to a guess."""
    unwrapped = wrapped + wraps * np.rint((guess - wrapped) / wraps)
    mean = (weights * unwrapped).sum(axis=0).clip(near, far)
    spread = (weights * (unwrapped - mean) ** 2).sum(axis=0)
    return np.where(spread < best[0] - margin, np.stack([spread, mean]), best)


def matched(job: Job) -> Estimate:
    """Find each sensor pixel's maximum-likelihood depth under the capture's own waveform."""
    return Estimate(job.imaging.enlarge(_decode(job, job.signal)), pooled=False)


def filtered(job: Job) -> Estimate:
    """Denoise the measurements by total variation (Chambolle, 2004), decode them, and take a 5×5 median."""
    from scipy.ndimage import median_filter
    from skimage.restoration import denoise_tv_chambolle

    signal = job.signal
    weight = 0.6 * job.settings.smoothness * math.sqrt(2 * signal.typical(signal.variance, default=1.0))
    channels = signal.filled_measurements.reshape(-1, *signal.shape)
    smooth = denoise_tv_chambolle(channels, weight, channel_axis=0).reshape(signal.measurements.shape)
    depth = job.imaging.enlarge(filled(_decode(job, replace(signal, measurements=smooth))))
    return Estimate(median_filter(depth, 5), pooled=True, parameters={"smoothness": job.settings.smoothness})


def _decode(job: Job, signal: Signal) -> np.ndarray:
    depth = job.backend.to_host(DataTerm.weighted(job.backend, signal).decode(job.bounds))
    # One measurement alone cannot tell a depth.
    return np.where(signal.informative.sum(axis=(0, 1)) >= 2, depth, np.nan)
