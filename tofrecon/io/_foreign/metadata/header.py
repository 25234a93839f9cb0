"""The stored settings that all frames share: the sensor's, the lens's, the noise and the depth range."""

import io
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.layout.window import Window
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._optics import read_optics
from tofrecon.io._shapes import as_matrix, as_waveforms, for_each
from tofrecon.model import Camera, Capture, NoiseModel

_OPTICS = ("glare", "source_falloff", "source_white_amplitude")
# These describe the samples of the phase steps themselves.
_OF_STEPS = ("waveform", "amplitude", "noise_floor")
_TRUTH = "ground_truth/depth"


def stored_number(stored: Stored, name: str) -> float | None:
    with stored.trying(name):
        value = stored.shared(name)
        return None if value is None else _number(value)
    return None


def with_stored_settings(
    header: Capture, stored: Stored, window: Window, *, is_transposed: bool, keeps_steps: bool
) -> Capture:
    """The header with each stored setting that suits it.

    Args:
        is_transposed: whether the stored images have their columns first.
        keeps_steps: whether the samples are the stored steps, and not made from something else.
    """
    count = len(header.sensor.frequencies_hz)

    def per_frequency(values: np.ndarray) -> np.ndarray:
        image = window.stored_shape[::-1] if is_transposed else window.stored_shape
        values = for_each(values.squeeze(), count, image)
        return window.cut(values.swapaxes(1, 2) if is_transposed and values.ndim == 3 else values)

    def changes(name: str, value: np.ndarray) -> dict[str, Any]:
        if (name in _OF_STEPS and not keeps_steps) or (name == "phase_offset_rad" and header.depth_image):
            raise InputError("the samples are computed from the stored values")
        match name:
            case "phase_offset_rad":
                return {"sensor": replace(header.sensor, phase_offset_rad=per_frequency(value))}
            case "waveform":
                return {"sensor": replace(header.sensor, waveforms=as_waveforms(value, count))}
            case "amplitude":
                if value.size > count and stored.samples[stored.path][0].rpartition("/")[2] != "samples":
                    raise InputError("a camera's own amplitude image need not be in the samples' unit")
                return {name: per_frequency(value)}
            case "intrinsics":
                return {"camera": window.camera(Camera(as_matrix(value), stored.shared("distortion")))}
            case "noise_floor":
                return {"noise": NoiseModel(_number(value), stored_number(stored, "noise_gain") or 0.0)}
            case "upsample" | "blur_px":
                number = _number(value)
                return {name: int(number) if name == "upsample" and number.is_integer() else number}
        return {name: value}

    for name in ("phase_offset_rad", *_OF_STEPS, "intrinsics", "depth_range_m", "upsample", "blur_px"):
        if (value := stored.shared(name)) is not None:
            with stored.trying(name):
                header = replace(header, **changes(name, value))
    for name, partner, used in (
        ("distortion", "intrinsics", header.camera),
        ("noise_gain", "noise_floor", header.noise),
    ):
        if used is None and stored.in_first_file(name) is not None:
            stored.not_used(name, f"it needs a stored {partner}")
    return _with_optics(header, stored)


def stored_truth(stored: Stored, header: Capture, window: Window, frames: int) -> np.ndarray | None:
    """The ground truth of each frame, (T, sH, sW)."""
    if (truth := stored.in_first_file(_TRUTH)) is None:
        return None
    with stored.trying(_TRUTH):
        if not window.is_whole or len(stored.files.paths) > 1 or truth.shape[:-2] not in ((), (frames,)):
            raise InputError("it does not match the frames as they are imported")
        truth = np.broadcast_to(truth, (frames, *truth.shape[-2:]))
        replace(header, ground_truth_m=truth[0])
        return truth
    return None


def _with_optics(header: Capture, stored: Stored) -> Capture:
    """The header with the stored glare, cover glass and light source.

    The values go through a capture's own reader, by way of a file in memory.
    """
    values = {name: value for name in _OPTICS if (value := stored.shared(name)) is not None}
    if values:
        with stored.trying(" and ".join(values)), h5py.File(io.BytesIO(), "w") as file:
            file.update(values)
            return replace(header, **read_optics(file))
    return header


def _number(value: np.ndarray) -> float:
    if value.size != 1 or value.dtype.kind == "c" or np.isnan(value).any():
        raise InputError("it is not one number")
    return float(value.item())
