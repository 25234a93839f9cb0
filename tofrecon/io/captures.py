"""Capture files."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.io import _hdf5, _limits
from tofrecon.io._files import PathLike
from tofrecon.io._optics import read_distance_error, read_optics, write_distance_error, write_optics
from tofrecon.io._origin import (
    AMPLITUDE_DATASET,
    DEPTH_DATASET,
    read_convention,
    read_frame_id,
    write_convention,
)
from tofrecon.io._recording import Recording
from tofrecon.io._shapes import as_waveforms, for_each
from tofrecon.model import Capture, Cosine, DepthImage, Sampled, Sensor, Waveform
from tofrecon.model._checks import depth_interval
from tofrecon.model.capture import PER_FRAME_FIELDS, check_sample_shape
from tofrecon.model.depth_image import NOMINAL_FREQUENCY_HZ

__all__ = ["CaptureFile", "Recording", "read_capture", "write_capture", "write_frames"]

# Only a depth camera's capture has the later version. It stores its images in place of samples.
_RAW_VERSION, _VERSION = 1, 2
_TRUTH = "ground_truth/depth"
# The datasets that may differ between frames, by `Capture` field.
_VARYING = {name: name for name in PER_FRAME_FIELDS} | {"ground_truth_m": _TRUTH}
_VALUES_A_CHUNK = 1024
# Far more than any sensor takes; work on the steps grows with the square of their number.
_MOST_STEPS = 1024
_MOST_USUAL_STEPS = 16


class CaptureFile(Recording):
    """An open capture file. `frequencies_hz` replaces the stored frequencies."""

    def __init__(self, path: PathLike, *, frequencies_hz: ArrayLike | None = None) -> None:
        self.path = Path(path)
        self._file = _open(self.path)
        try:
            with _hdf5.naming_errors(path):
                has_depth = DEPTH_DATASET in self._file
                self._images = _hdf5.find_dataset(self._file, DEPTH_DATASET if has_depth else "samples")
                self._shape = _implied_shape(self._images.shape) if has_depth else self._images.shape
                _limits.check_size("a frame of samples", self._shape[-4:])
                blank = _blank_depth_image(self._file, frequencies_hz is not None) if has_depth else None
                if blank is not None:
                    frequencies_hz = _depth_frequency(self._file, frequencies_hz)
                self.sensor = _read_sensor(self._file, self._shape, frequencies_hz, has_depth)
                self._frame_shape = (len(self.sensor.frequencies_hz), *self._shape[-3:])
                _limits.check_frame_count("samples", self.frame_count)
                self._header = self._read_header(blank)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    @property
    def is_sequence(self) -> bool:
        return len(self._shape) == 5

    @property
    def frame_count(self) -> int:
        return len(self._images) if self.is_sequence else 1

    def header(self) -> Capture:
        return self._header

    def frame(self, index: int) -> Capture:
        index = range(self.frame_count)[index]
        if not self.is_sequence:
            return self.read()
        with _hdf5.naming_errors(self.path):
            values = {field: self._frame_of(name, index) for field, name in self._varying.items()}
            if self._header.depth_image is not None:
                return self._with_depth(self._header.depth_image, index, values)
            return replace(self._header, samples=self._images[index], **values)

    def read(self) -> Capture:
        with _hdf5.naming_errors(self.path):
            values: dict[str, Any] = {field: self._whole(name) for field, name in self._varying.items()}
            if self._header.depth_image is not None:
                _limits.check_size("samples", self._shape, _limits.MAX_LOADED_VALUES)
                return self._with_depth(self._header.depth_image, (), values)
            samples = _hdf5.read_array(self._file, "samples", _limits.MAX_LOADED_VALUES)
            return replace(self._header, samples=samples[None] if samples.ndim == 3 else samples, **values)

    def _with_depth(self, blank: DepthImage, index: int | tuple[()], values: dict[str, Any]) -> Capture:
        amplitude = self._file[AMPLITUDE_DATASET][index] if blank.has_amplitude else None
        image = replace(blank, depth_m=self._images[index], amplitude=amplitude)
        return self._header.with_depth(image, **values)

    @cached_property
    def _varying(self) -> dict[str, str]:
        return {field: name for field, name in _VARYING.items() if _hdf5.has_values(self._file, name)}

    def _whole(self, name: str) -> np.ndarray:
        if name in self._file:
            values = _hdf5.read_array(self._file, name, _limits.MAX_LOADED_VALUES)
        else:
            values = np.asarray(_hdf5.attribute(self._file, name))
        if name == _TRUTH:
            return values
        values = for_each(values, self.frame_count, self._header.shape)
        return values[0] if not self.is_sequence and values.shape[:1] == (1,) else values

    def _frame_of(self, name: str, index: int) -> Any:
        values = _hdf5.find_dataset(self._file, name) if name in self._file else self._whole(name)
        if name == _TRUTH and values.ndim == 2:
            return _hdf5.read_array(self._file, name)
        if name != _TRUTH and values.shape not in (
            (self.frame_count,),
            (self.frame_count, *self._header.shape),
        ):
            values = self._whole(name)
        if values.shape[:1] != (self.frame_count,):
            raise InputError(f"{name} has shape {values.shape}, but there are {self.frame_count} frames")
        _limits.check_size(name, values.shape[1:])
        return values[index]

    def _read_header(self, blank: DepthImage | None) -> Capture:
        file = self._file
        span = _hdf5.read_optional(file, "depth_range_m")
        upsample = _hdf5.number_attribute(file, "upsample", 1)
        multipath = _hdf5.number_attribute(file, "has_multipath")
        return Capture(
            np.broadcast_to(np.zeros((), np.float32 if blank else self._images.dtype), self._frame_shape),
            self.sensor,
            amplitude=_per_frequency(file, "amplitude", self._frame_shape),
            camera=_hdf5.read_camera(file),
            depth_range_m=None if span is None else depth_interval(span),
            saturation_level=_hdf5.number_attribute(file, "saturation_level"),
            noise=_hdf5.read_noise(file),
            upsample=int(upsample) if float(upsample).is_integer() else upsample,
            blur_px=_hdf5.number_attribute(file, "blur_px", 0.0),
            convention=read_convention(file),
            frame_id=read_frame_id(file),
            depth_image=blank,
            has_multipath=None if multipath is None else bool(multipath),
            calibration_error=read_distance_error(file),
            **read_optics(file),
        )


def read_capture(path: PathLike) -> Capture:
    """Read a whole capture file. For a long recording, use `CaptureFile`."""
    with CaptureFile(path) as file:
        return file.read()


def write_capture(capture: Capture, path: PathLike) -> None:
    """Write a capture file; on failure, whatever was at `path` stays."""
    with _hdf5.create_format(path, "capture", _RAW_VERSION) as file:
        _write_header(file, capture)
        _hdf5.write_present(file, _frame_values(capture))


def write_frames(frames: Iterable[Capture], path: PathLike) -> None:
    """Write single frames as one sequence, holding only one in memory.

    The first frame supplies the sensor and all else that the frames share. On failure, whatever was at
    `path` stays.
    """
    with _hdf5.create_format(path, "capture", _RAW_VERSION) as file:
        datasets: dict[str, h5py.Dataset] = {}
        for index, frame in enumerate(frames):
            if frame.is_sequence:
                raise InputError("write_frames takes single frames; write a sequence with write_capture")
            values = _frame_values(frame)
            if not index:
                _write_header(file, frame)
                sensor, datasets = frame.sensor, {name: _growing(file, name, v) for name, v in values.items()}
            if not _same_modulation(frame.sensor, sensor) or not _fit(values, datasets):
                raise InputError(
                    f"frame {index} differs from the first in its size, type, fields, frequencies or steps; "
                    "write it to a capture of its own"
                )
            for name, dataset in datasets.items():
                dataset.resize(index + 1, axis=0)
                dataset[index] = values[name]
        if not datasets:
            raise InputError("there are no frames to write; a capture needs at least one")


def _frame_values(capture: Capture) -> dict[str, np.ndarray]:
    """The datasets that may differ between frames, by name."""
    image = capture.depth_image
    values = (
        {DEPTH_DATASET: image.depth_m, AMPLITUDE_DATASET: image.amplitude}
        if image
        else {"samples": capture.samples}
    )
    values |= {name: getattr(capture, field) for field, name in _VARYING.items()}
    return {name: value for name, value in values.items() if value is not None}


def _growing(file: h5py.File, name: str, first: np.ndarray) -> h5py.Dataset:
    shape = first.shape
    chunks = (1, *shape) if shape else (_VALUES_A_CHUNK,)
    # A first timestamp of 0 does not make the later ones whole numbers.
    dtype = first.dtype if shape or name == "timestamps_ns" else float
    return file.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks)


def _fit(values: dict[str, np.ndarray], datasets: dict[str, h5py.Dataset]) -> bool:
    return values.keys() == datasets.keys() and all(
        values[name].shape == dataset.shape[1:] and np.can_cast(values[name].dtype, dataset.dtype)
        for name, dataset in datasets.items()
    )


def _same_modulation(first: Sensor, second: Sensor) -> bool:
    return np.array_equal(first.frequencies_hz, second.frequencies_hz) and np.array_equal(
        first.phase_steps_rad, second.phase_steps_rad
    )


def _write_header(file: h5py.File, capture: Capture) -> None:
    sensor, image = capture.sensor, capture.depth_image
    if image is not None:
        file.attrs.update(version=_VERSION, depth_is_z=image.is_z, depth_step_m=image.step_m)
    datasets = {
        "frequencies_hz": sensor.frequencies_hz if image is None or image.has_frequency else None,
        "phase_steps_rad": sensor.phase_steps_rad,
        "waveform": _waveform_table(sensor.waveforms),
        "phase_offset_rad": sensor.phase_offset_rad if sensor.phase_offset_rad.any() else None,
        "amplitude": capture.amplitude,
    }
    attributes = {
        "depth_range_m": capture.depth_range_m,
        "saturation_level": capture.saturation_level,
        "upsample": capture.upsample,
        "blur_px": capture.blur_px or None,
        "frame_id": capture.frame_id,
        "has_multipath": None if capture.has_multipath is None else int(capture.has_multipath),
    }
    _hdf5.write_present(file, datasets)
    _hdf5.write_present(file.attrs, attributes)
    _hdf5.write_camera(file, capture.camera)
    _hdf5.write_noise(file, capture.noise)
    write_optics(file, capture)
    write_distance_error(file, capture.calibration_error)
    write_convention(file, capture.convention)


def _waveform_table(waveforms: tuple[Waveform, ...]) -> np.ndarray | None:
    if all(isinstance(g, Cosine) for g in waveforms):
        return None
    size = max(len(g.values) if isinstance(g, Sampled) else 1024 for g in waveforms)
    return np.array([g.table(size) for g in waveforms])


def _open(path: Path) -> h5py.File:
    try:
        return _hdf5.open_format(path, "capture", _VERSION)
    except InputError:
        if not path.is_file() or not h5py.is_hdf5(path) or _hdf5.stored_kind(path):
            raise
    from tofrecon.io._foreign.advice.commands import advice

    raise InputError(f"{path}: this is no tofrecon capture. {advice([path])}")


def _per_frequency(file: h5py.File, name: str, frame_shape: tuple[int, ...]) -> np.ndarray | None:
    values = _hdf5.read_optional(file, name)
    return None if values is None else for_each(values, frame_shape[0], frame_shape[2:])


def _implied_shape(depth_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the samples that depth images of this shape stand for."""
    if len(depth_shape) not in (2, 3) or 0 in depth_shape:
        raise InputError(f"{DEPTH_DATASET} has shape {depth_shape}, but must be ([frame,] row, column)")
    return (*depth_shape[:-2], 1, 4, *depth_shape[-2:])


def _blank_depth_image(file: h5py.File, states_frequency: bool) -> DepthImage:
    """A depth image of one frame with the file's settings, and all depths missing."""
    shape = file[DEPTH_DATASET].shape
    if AMPLITUDE_DATASET in file and _hdf5.find_dataset(file, AMPLITUDE_DATASET).shape != shape:
        raise InputError(
            f"{AMPLITUDE_DATASET} has shape {file[AMPLITUDE_DATASET].shape}, but the depth has {shape}"
        )
    if (is_z := _hdf5.number_attribute(file, "depth_is_z")) is None:
        raise InputError("the attribute depth_is_z is missing; store 1 for Z, or 0 for radial distance")
    blank = np.broadcast_to(np.float32("nan"), shape[-2:])
    return DepthImage(
        blank,
        bool(is_z),
        blank if AMPLITUDE_DATASET in file else None,
        states_frequency or _hdf5.has_values(file, "frequencies_hz"),
        _hdf5.number_attribute(file, "depth_step_m", 0.0),
    )


def _depth_frequency(file: h5py.File, stated_hz: ArrayLike | None) -> float:
    """The highest of the camera's frequencies, which weighs most in its depth."""
    frequencies = _hdf5.read_optional(file, "frequencies_hz") if stated_hz is None else stated_hz
    return NOMINAL_FREQUENCY_HZ if frequencies is None else Sensor(np.ravel(frequencies)).frequencies_hz.max()


def _read_sensor(
    file: h5py.File, stored_shape: tuple[int, ...], frequencies_hz: ArrayLike | None, has_depth: bool
) -> Sensor:
    if frequencies_hz is None:
        stored = _hdf5.read_optional(file, "frequencies_hz")
        frequencies_hz = (_hdf5.read_array(file, "frequencies_hz") if stored is None else stored).squeeze()
    count = int(np.size(frequencies_hz))
    shape = (1, *stored_shape) if len(stored_shape) == 3 and count == 1 else stored_shape
    if len(shape) not in (4, 5) or 0 in shape or shape[-3] > _MOST_STEPS:
        raise InputError(
            f"samples has shape {shape}, but must be ([frame,] frequency, step, row, column) and not "
            "empty; `tofrecon import --axes` converts other layouts"
        )
    steps = _hdf5.read_optional(file, "phase_steps_rad")
    table = _hdf5.read_optional(file, "waveform")
    if steps is None and shape[-4] == count and not has_depth:
        _refuse_steps_last(stored_shape)
    sensor = Sensor(
        frequencies_hz,
        shape[-3] if steps is None else steps.squeeze(),
        None if table is None else as_waveforms(table, count),
        _per_frequency(file, "phase_offset_rad", (count, *shape[-3:])),
    )
    check_sample_shape(shape, sensor)
    return sensor


def _refuse_steps_last(shape: tuple[int, ...]) -> None:
    """Refuse samples whose shape suggests that the phase steps are the last axis.

    Dozens of steps of an image a few pixels wide are far less likely than an image with its steps last.
    """
    steps, height, width = shape[-3:]
    if 3 <= width <= _MOST_USUAL_STEPS and (
        min(steps, height) >= 2 * width or min(steps, height) > _MOST_USUAL_STEPS
    ):
        raise InputError(
            f"samples has shape {shape}, which would be {steps} phase steps of {width}×{height} pixels. If "
            f"the steps come last, convert it with `tofrecon import --axes {'tfhwn'[-len(shape) :]}`; if "
            "not, store its phase_steps_rad"
        )
