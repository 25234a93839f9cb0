"""The methods for a depth camera's frame, except the default. Each reads a job and gives an `Estimate`."""

from dataclasses import replace

import numpy as np

from tofrecon.model import LIGHT_SPEED, Capture, DepthImage, Sensor
from tofrecon.model._holes import filled
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.methods import paper as of_samples
from tofrecon.reconstruction.signal.analysis import analyse
from tofrecon.reconstruction.signal.ranges import Ranges

# For the paper's method, the range takes up this share of a period, which keeps its two ends apart.
_SHARE_OF_PERIOD = 0.7


def own_depth(job: Job[Ranges]) -> Estimate:
    """Give the camera's own depth, which is what the arctangent and a matched filter would find."""
    return Estimate(job.blocks.enlarge(job.signal.depth_m), pooled=False)


def filtered(job: Job[Ranges]) -> Estimate:
    """Denoise the depth by total variation (Chambolle, 2004), and then by a 5×5 median."""
    from scipy.ndimage import median_filter
    from skimage.restoration import denoise_tv_chambolle

    ranges, smoothness = job.signal, job.settings.smoothness
    smooth = denoise_tv_chambolle(
        filled(np.asarray(ranges.depth_m)), 0.8 * smoothness * ranges.typical_noise_m + 1e-9
    )
    return Estimate(
        median_filter(job.blocks.enlarge(smooth), 5), pooled=True, parameters={"smoothness": smoothness}
    )


def paper(job: Job[Ranges]) -> Estimate:
    """Run the paper's method on samples made from the depth, at a frequency too low to wrap."""
    ranges, far_m = job.signal, float(np.fmax.reduce(job.signal.depth_m, axis=None, initial=job.bounds[1]))
    sensor = Sensor([_SHARE_OF_PERIOD * LIGHT_SPEED / (2 * far_m)])
    samples = DepthImage(ranges.depth_m, False, ranges.amplitude).samples(sensor, None)
    signal = analyse(Capture(samples, sensor, depth_range_m=job.bounds), job.factor > 1)
    return of_samples.paper(replace(job, signal=signal))  # type: ignore[arg-type]
