"""The entry point: check the settings, run a method, assess its depth."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon._compute import Backend
from tofrecon._compute.devices import use_device
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Capture, Downsampling, Result
from tofrecon.model._checks import real_array
from tofrecon.model._holes import filled
from tofrecon.model.capture import source_gpu
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Job, Progress
from tofrecon.reconstruction.methods import per_pixel
from tofrecon.reconstruction.methods.auto.descent import auto
from tofrecon.reconstruction.methods.memory import require_memory
from tofrecon.reconstruction.methods.paper import paper
from tofrecon.reconstruction.quality.assessment import assess
from tofrecon.reconstruction.signal.analysis import analyse

_METHODS = {
    "auto": auto,
    "paper": paper,
    "closed-form": per_pixel.closed_form,
    "matched": per_pixel.matched,
    "filtered": per_pixel.filtered,
}
METHODS = tuple(_METHODS)
_MAX_WRAPS = 500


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
    """
    _check_settings(method, alpha, smoothness, start)
    if depth_range_m is not None:
        capture = replace(capture, depth_range_m=depth_range_m)
    factor = capture.upsample if upsample is None else upsample
    imaging = Downsampling(factor, capture.blur_px * max(factor, 0) / capture.upsample)
    bounds = capture.search_range_m
    if bounds[1] > _MAX_WRAPS * capture.sensor.wrap_lengths_m.min():
        raise InputError(f"a range up to {bounds[1]:g} m spans over {_MAX_WRAPS} wraps; give it in metres")
    start = None if start is None else _filled(real_array("the start", start), capture, factor)
    report = progress or (lambda done, total: None)

    def run(backend: Backend, frame: Capture, progress: Progress) -> Result:
        signal = analyse(frame, factor > 1)
        job = Job(backend, signal, imaging, bounds, alpha, float(smoothness), start, progress)
        estimate = _METHODS[method](job)
        parameters: dict[str, Any] = {
            "upsample": int(factor),
            "depth_range_m": list(bounds),
            "device": backend.name.lower(),
            "frequencies_hz": capture.sensor.frequencies_hz.tolist(),
            "noise_floor": signal.noise and signal.noise.floor,
            "noise_gain": signal.noise and signal.noise.gain,
            "mismatch": signal.mismatch,
            **estimate.parameters,
        }
        return Result(
            method=method,
            parameters=parameters,
            energy=estimate.energy,
            camera=capture.camera and capture.camera.scaled(factor),
            timestamps_s=frame.timestamps_s,
            **assess(job, estimate),
        )

    with use_device(device, source_gpu(capture)) as backend:
        require_memory(backend, capture, method, factor)
        if not capture.is_sequence:
            result = run(backend, capture, report)
            if np.isnan(result.depth).all():
                message = "no pixel has a usable signal: the frame is dark, constant, saturated or missing"
                warnings.warn(message, DataWarning, stacklevel=2)
            return result
        frames = []
        for index in range(capture.frame_count):
            frames.append(run(backend, capture.frame(index), lambda done, total: None))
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


def _check_settings(method: str, alpha: float | None, smoothness: float, start: np.ndarray | None) -> None:
    if method not in _METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    if method != "paper" and alpha is not None:
        raise InputError(
            f"alpha belongs to the method 'paper'; choose that, or use smoothness with {method!r}"
        )
    if method != "paper" and start is not None:
        raise InputError(f"only the method 'paper' takes a start; {method!r} needs none")
    if alpha is not None and not 0 <= alpha < math.inf:
        raise InputError(f"alpha is {alpha}; give 0 or a positive number, such as 0.4")
    if not 1e-3 <= smoothness <= 1e3:
        raise InputError(f"the smoothness is {smoothness}; give a factor from 0.001 to 1000, such as 2")


def _filled(start: np.ndarray, capture: Capture, factor: int) -> np.ndarray:
    shape = factor * capture.shape[0], factor * capture.shape[1]
    if start.shape != shape or not np.isfinite(start).any():
        raise InputError(
            f"the start has shape {start.shape}; it must have shape {shape} and hold finite depths"
        )
    return filled(start)
