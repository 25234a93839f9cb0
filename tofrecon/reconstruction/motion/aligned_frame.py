"""What the damage and motion stages hand on: a motion-compensated frame, and how far to trust its pixels."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Capture
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.signal.ranges import Ranges


@dataclass(frozen=True, eq=False)
class AlignedFrame:
    """The samples that the scene would have given had it stood still, as far as they can be known.

    Attributes:
        noise_scale: (H, W), a pixel's variance over that of the frame's noise model; None if they are equal.
        noise: that of `capture`, if it has been estimated already.
        distortion: the variance of a sample's error that neighbours share, over the squared amplitude.
        ranges: a depth camera's frame, in place of samples.
    """

    capture: Capture
    noise_scale: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()
    noise: NoiseEstimate | None = None
    distortion: np.ndarray | float = 0.0
    ranges: Ranges | None = None

    def with_finding(self, finding: Finding) -> "AlignedFrame":
        return replace(self, findings=(*self.findings, finding))

    @property
    def is_damaged(self) -> bool:
        return any("damage" in finding.parameters for finding in self.findings)

    def weigh(self, job: Job) -> Job:
        """Add this frame's findings and extra variance to a job that was made from its `capture`."""
        signal = job.signal
        if self.noise_scale is not None or np.any(self.distortion):
            scale, shared = 1.0 if self.noise_scale is None else self.noise_scale, self.distortion
            variance, shared = _weighed(signal.variance, signal.amplitude, scale, shared, signal.ideal_spread)
            signal = replace(signal, variance=variance, correction_variance=shared)
        return replace(job, signal=signal, findings=(*self.findings, *job.findings))


@fused
def _weighed(
    variance: np.ndarray,
    amplitude: np.ndarray,
    scale: np.ndarray | float,
    distortion: np.ndarray | float,
    spread: float,
) -> tuple[np.ndarray, np.ndarray]:
    return scale * variance, distortion * spread * amplitude**2
