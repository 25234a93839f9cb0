"""Refusing a job that would not fit, before it starts."""

from tofrecon._compute import Backend, backend_for, pitch_of
from tofrecon.model import Capture
from tofrecon.optim.lifting._run import BYTES_PER_CELL
from tofrecon.reconstruction import _paper, _wraps
from tofrecon.reconstruction._labels import label_grid

_REMEDY = "narrow the depth range, lower the upsampling factor, crop the image, or use a per-pixel method"


def require_memory(backend: Backend, capture: Capture, method: str, factor: int) -> None:
    host, device = memory_needed(capture, method, factor)
    if backend.name == "CPU":
        backend.require_memory(host + device, _REMEDY)
    else:
        backend_for("cpu").require_memory(host, _REMEDY)
        backend.require_memory(device, _REMEDY)


def memory_needed(capture: Capture, method: str, factor: int) -> tuple[int, int]:
    """Bytes on the host and on the device, from a count of the images that are alive at the peak."""
    sensor, (height, width) = capture.sensor, capture.shape
    coarse, fine = (4 * (s * height + 4) * pitch_of(s * width) for s in (1, factor))
    channels = len(sensor.frequencies_hz) * len(sensor.difference_matrix)
    host = (10 + 6 * channels) * coarse + (14 + 7 * (capture.frame_count - 1)) * fine
    device = (8 + 4 * channels) * coarse + 4 * fine
    if method == "auto":
        lifting = (
            label_grid(sensor, capture.search_range_m, _wraps.INTERVALS_PER_WRAP)[1] * BYTES_PER_CELL // 4
        )
        device += max(lifting * coarse, 36 * fine + (10 + 2 * channels) * coarse)
    elif method == "paper":
        lifting = (
            label_grid(sensor, capture.search_range_m, _paper.INTERVALS_PER_WRAP)[1] * BYTES_PER_CELL // 4
        )
        device += (lifting + 20 + 9 * channels) * fine
    return host, device
