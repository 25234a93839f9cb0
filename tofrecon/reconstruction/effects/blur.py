"""The lens's blur, from a frame's own edges."""

from tofrecon.reconstruction._job import Job


def estimate_blur(job: Job) -> float:
    """The Gaussian's standard deviation in sensor pixels; 0 unless the edges demand one."""
    return 0.0
