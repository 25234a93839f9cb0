"""Estimating the memory that a frame needs, and refusing it beforehand if there is too little."""

from tofrecon._compute import Backend, backend_for, pitch_of
from tofrecon.model import Capture
from tofrecon.optim.lifting import lifting_bytes
from tofrecon.reconstruction import unwrapping
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels.intervals import label_grid
from tofrecon.reconstruction.methods import paper

_INTERVALS_PER_WRAP = {"auto": unwrapping.INTERVALS_PER_WRAP, "paper": paper.INTERVALS_PER_WRAP}
_LIFTING_REMEDY = (
    "narrow the depth range, lower the upsampling factor, crop the image, or use a per-pixel method"
)
_REMEDY = "lower the upsampling factor, or crop the image"


def require_memory(backend: Backend, capture: Capture, method: str, factor: int) -> None:
    """Raise, with a remedy, if the host or the device lacks the memory for this capture."""
    host, device = memory_needed(capture, method, factor)
    remedy = _LIFTING_REMEDY if method in _INTERVALS_PER_WRAP else _REMEDY
    if backend.name == "CPU":
        backend.require_memory(host + device, remedy)
    else:
        backend_for("cpu").require_memory(host, remedy)
        backend.require_memory(device, remedy)


def require_blur_memory(job: Job) -> None:
    """Check the memory again for deblurring, since a blur may be found only after the first check."""
    job.backend.require_memory(blur_bytes(job), _REMEDY)


def blur_bytes(job: Job) -> int:
    coarse, fine = (4 * (height + 4) * pitch_of(width) for height, width in (job.signal.shape, job.shape))
    return (54 + 3 * job.signal.channels) * fine + (24 + 13 * job.signal.channels) * coarse


def memory_needed(capture: Capture, method: str, factor: int) -> tuple[int, int]:
    """Estimate the bytes on the host and on the device, by counting the images that are alive at the peak."""
    sensor, (height, width) = capture.sensor, capture.shape
    coarse, fine = (4 * (s * height + 4) * pitch_of(s * width) for s in (1, factor))
    channels = len(sensor.frequencies_hz) * len(sensor.difference_matrix)
    host = (10 + 6 * channels) * coarse + (14 + 7 * (capture.frame_count - 1)) * fine
    device = (8 + 4 * channels) * coarse + 4 * fine
    if method == "auto" and capture.depth_image:
        return host, device + 36 * fine
    if method not in _INTERVALS_PER_WRAP:
        return host, device
    intervals = label_grid(sensor, capture.search_range_m, _INTERVALS_PER_WRAP[method])[1]
    lifting = lifting_bytes(1, intervals) // 4
    if method == "auto":
        return host, device + max(lifting * coarse, 36 * fine + (10 + 2 * channels) * coarse)
    return host, device + (lifting + 20 + 9 * channels) * fine
