"""The entry point: check the settings, and send each frame on its way."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon._compute.devices import use_device
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Capture, Result
from tofrecon.model._checks import real_array
from tofrecon.model._holes import filled
from tofrecon.model.capture import source_gpu
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._pipeline import camera_effects, reconstruct_frame, with_settings
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.methods import per_pixel
from tofrecon.reconstruction.methods.memory import require_memory


def reconstruct(
    capture: Capture,
    *,
    method: str = "auto",
    upsample: int | None = None,
    depth_range_m: tuple[float, float] | None = None,
    alpha: float | None = None,
    smoothness: float = 1.0,
    device: str = "auto",
    start: np.ndarray | None = None,
    progress: Progress | None = None,
    multipath: str = "auto",
    self_calibrate: str = "auto",
) -> Result:
    """Radial depth from a capture. The frames of a sequence are reconstructed one by one.

    Args:
        method: one of `METHODS`.
        upsample: the result's resolution over the sensor's; the capture's own factor by default.
        depth_range_m: (near, far), the interval to search; the capture's own by default.
        alpha: the TV weight of "paper". By default it follows from the amplitude and the noise.
        smoothness: scales the regularization that a method chooses for itself.
        device: "cpu", "cuda", or "auto" for a GPU if one works. Samples that were a CuPy array name the GPU.
        start: a depth image at the result's resolution, from which "paper" starts instead of 1 m.
            Its NaN pixels take their nearest neighbour's depth.
        progress: called with the steps done and the most there will be.
        multipath: "auto" removes indirect light as far as the frequencies show it, "on" assumes it, which
            a single frequency needs, and "off" leaves it in. Only the method "auto" removes any.
        self_calibrate: with "auto", the method "auto" estimates the offsets, waveform, glare and blur that
            the capture does not state; "off" takes it at its word.
    """
    settings = Settings(method, upsample, depth_range_m, alpha, smoothness, multipath, self_calibrate)
    if method != "paper" and start is not None:
        raise InputError(f"only the method 'paper' takes a start; {method!r} needs none")
    capture, imaging = with_settings(capture, settings)
    factor = imaging.factor
    start = None if start is None else _filled(real_array("the start", start), capture, factor)
    report = progress or (lambda done, total: None)

    with use_device(device, source_gpu(capture)) as backend:
        require_memory(backend, capture, method, factor)
        if not capture.is_sequence:
            result = reconstruct_frame(backend, capture, settings, report, start=start)
            if np.isnan(result.depth).all():
                message = "no pixel has a usable signal: the frame is dark, constant, saturated or missing"
                warnings.warn(message, DataWarning, stacklevel=2)
            return result
        frames, camera = [], camera_effects(backend, capture.frame(0), settings)
        for index in range(capture.frame_count):
            frame = capture.frame(index)
            frames.append(
                reconstruct_frame(backend, frame, settings, lambda done, total: None, camera, start)
            )
            report(index + 1, capture.frame_count)
    images: dict[str, Any] = {
        name: np.stack([getattr(frame, name) for frame in frames]) for name in IMAGE_TYPES
    }
    return replace(frames[0], energy=None, timestamps_s=capture.timestamps_s, **images)


def wrapped_depths(capture: Capture) -> np.ndarray:
    """(F, H, W): the arctangent's depth for each frequency of one frame, within its first wrap."""
    if capture.is_sequence:
        raise InputError("this capture is a sequence; choose one frame with `capture.frame(index)`")
    return per_pixel.arctangent(capture.sensor, capture.sensor.phasors(capture.usable_samples()))


def _filled(start: np.ndarray, capture: Capture, factor: int) -> np.ndarray:
    shape = factor * capture.shape[0], factor * capture.shape[1]
    if start.shape != shape or not np.isfinite(start).any():
        raise InputError(
            f"the start has shape {start.shape}; it must have shape {shape} and hold finite depths"
        )
    return filled(start)
