"""A frame with its motion taken out."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Finding, Job


@dataclass(frozen=True, eq=False)
class Still:
    """The samples that the scene would have given had it stood still, as far as they can be known.

    Attributes:
        noise_scale: (H, W), a pixel's variance over that of the frame's noise model; None if they are equal.
        noise: that of `capture`, if it has been estimated already.
        distortion: the variance of a sample's error that neighbours share, over the squared amplitude.
    """

    capture: Capture
    noise_scale: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()
    noise: NoiseEstimate | None = None
    distortion: np.ndarray | float = 0.0

    @property
    def is_damaged(self) -> bool:
        return any("damage" in finding.parameters for finding in self.findings)

    def weigh(self, job: Job) -> Job:
        """The job of `capture`, told how far to trust each pixel."""
        signal, scale = job.signal, self.noise_scale
        if scale is not None:
            signal = replace(signal, variance=scale * signal.variance)
        if np.any(self.distortion):
            shared = self.distortion * signal.ideal_spread * signal.amplitude**2
            signal = replace(signal, correction_variance=shared)
        return replace(job, signal=signal, findings=(*self.findings, *job.findings))
