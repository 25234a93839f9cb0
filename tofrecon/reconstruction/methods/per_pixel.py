"""The methods without a regularizer, which the variational ones are measured against."""

import math
from dataclasses import replace

import numpy as np

from tofrecon.model import Sensor
from tofrecon.model._holes import filled
from tofrecon.model.sensor import fundamentals, offset_images
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.signal.analysis import Signal


def arctangent(sensor: Sensor, phasors: np.ndarray) -> np.ndarray:
    """(F, H, W): each frequency's depth within its first wrap; NaN where a phasor is."""
    offsets = offset_images(sensor) + np.angle(fundamentals(sensor))[:, None, None]
    depths = (np.angle(phasors) - offsets) % (2 * np.pi) / sensor.wavenumbers[:, None, None]
    return depths.astype(np.float32)


def closed_form(job: Job) -> Estimate:
    """Among all combinations of wraps, the one whose depths agree best, by weighted least squares."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    wrapped = arctangent(sensor, job.signal.phasors)
    wraps = sensor.wrap_lengths_m.astype(np.float32)[:, None, None]
    weights = np.nan_to_num(np.abs(job.signal.phasors) / wraps) ** 2
    total = weights.sum(axis=0)
    weights /= np.where(total > 0, total, 1)
    wrapped = np.nan_to_num(wrapped)
    least, depth = np.full(total.shape, np.inf, np.float32), np.full(total.shape, np.nan, np.float32)
    # Each consistent combination is the nearest one to some guess on a grid this fine.
    for guess in np.linspace(near, far, math.ceil(4 * (far - near) / wraps.min()) + 1, dtype=np.float32):
        unwrapped = wrapped + wraps * np.rint((guess - wrapped) / wraps)
        mean = (weights * unwrapped).sum(axis=0).clip(near, far)
        spread = (weights * (unwrapped - mean) ** 2).sum(axis=0)
        # On a tie, the nearer wrap stays.
        better = (spread < least - 1e-7 * wraps.min() ** 2) & (total > 0)
        least[better], depth[better] = spread[better], mean[better]
    return Estimate(job.imaging.enlarge(depth), pooled=False)


def matched(job: Job) -> Estimate:
    """Each sensor pixel's maximum-likelihood depth under the capture's own waveform."""
    return Estimate(job.imaging.enlarge(_decode(job, job.signal)), pooled=False)


def filtered(job: Job) -> Estimate:
    """Total-variation denoising of the measurements, matched decoding, then a 5×5 median."""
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
