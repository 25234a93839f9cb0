"""The public `reconstruct`: it checks the settings, and sends each frame through `_pipeline.py`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Capture, Result, Status
from tofrecon.model._checks import real_array
from tofrecon.model._holes import filled
from tofrecon.model.capture import radial_depth
from tofrecon.model.effects import Effect
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._pipeline import with_settings
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._video import Task, Video
from tofrecon.reconstruction.damage.report import DamageReport, warn_if_damaged
from tofrecon.reconstruction.methods import per_pixel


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
    motion: str = "auto",
    exposure_times: ArrayLike | None = None,
    temporal: bool = False,
    fast: bool = False,
    penalty: str = "tv",
    effects: Sequence[Effect] = (),
) -> Result:
    """Radial depth from a capture. A sequence gives what a `Stream` would, frame by frame.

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
        multipath: "auto" removes indirect light as far as the frequencies, planes and shading show it, "on"
            takes it for granted, and "off" leaves it in. Only the method "auto" removes any.
        self_calibrate: with "auto", the method "auto" estimates the offsets, waveform, glare, stray light,
            blur and fixed pattern that the capture does not state; "off" takes it at its word.
        motion: with "auto", the method "auto" aligns the exposures of what moved during the frame, and flags
            what it cannot align; "off" takes the scene as still.
        exposure_times: when each of a frame's F × N stored images was taken, in any unit. By default they
            follow each other evenly, in the stored order.
        temporal: draw on the earlier frames of a sequence, wherever they still show the same.
        fast: run the method "auto" at a live rate, for a somewhat larger error.
        penalty: of the depth's gradient in "paper": "tv", "quadratic", "huber" or "charbonnier".
        effects: your own, on the light that the scene returns, or built-in ones. Those without values are
            fitted along with the others. All are taken out, and are in the result's `model`.
    """
    settings = Settings.among(locals())
    if method != "paper" and start is not None:
        raise InputError(f"only the method 'paper' takes a start; {method!r} needs none")
    capture, imaging = with_settings(capture, settings)
    factor = imaging.factor
    start = None if start is None else _filled(real_array("the start", start), capture, factor)
    if not capture.is_sequence:
        result = Task(capture).result(settings, device, progress, start, keeps_parts=True)
        warn_if_dark(result)
        warn_if_damaged(result.parameters)
        return result
    frames, video, damage = [], Video(settings, device), DamageReport()
    for index in range(capture.frame_count):
        frames.append(video.task(capture.frame(index)).result(settings, device, start=start))
        damage.add([index], frames[-1].parameters)
        if progress:
            progress(index + 1, capture.frame_count)
    damage.warn()
    images: dict[str, Any] = {
        name: np.stack([getattr(frame, name) for frame in frames]) for name in IMAGE_TYPES
    }
    return replace(
        frames[0],
        energy=None,
        model=None,
        timestamps_s=capture.timestamps_s,
        timestamps_ns=capture.timestamps_ns,
        **images,
    )


def warn_if_dark(result: Result) -> None:
    """Warn if no pixel has a depth. A frame that lies wholly outside the range has had its own warning."""
    if np.isnan(result.depth).all() and not (result.status & Status.OUT_OF_RANGE).any():
        message = "no pixel has a usable signal: the frame is dark, constant, saturated or missing"
        warnings.warn(message, DataWarning, stacklevel=3)


def wrapped_depths(capture: Capture) -> np.ndarray:
    """(F, H, W): the arctangent's depth for each frequency of one frame, within its first wrap."""
    if capture.is_sequence:
        raise InputError("this capture is a sequence; choose one frame with `capture.frame(index)`")
    if (own := radial_depth(capture)) is not None:
        return (own % capture.sensor.wrap_lengths_m[0])[None]
    return per_pixel.arctangent(capture.sensor, capture.sensor.phasors(capture.usable_samples()))


def _filled(start: np.ndarray, capture: Capture, factor: int) -> np.ndarray:
    shape = factor * capture.shape[0], factor * capture.shape[1]
    if start.shape != shape or not np.isfinite(start).any():
        raise InputError(
            f"the start has shape {start.shape}; it must have shape {shape} and hold finite depths"
        )
    return filled(start)
