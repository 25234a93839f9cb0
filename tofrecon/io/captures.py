"""Capture files."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from tofrecon.errors import InputError
from tofrecon.io import _hdf5
from tofrecon.io._files import PathLike
from tofrecon.model import Capture, Cosine, NoiseModel, Sampled, Sensor, Waveform
from tofrecon.model.capture import PER_FRAME_FIELDS, check_sample_shape

_VERSION = 1
_TRUTH = "ground_truth/depth"


class CaptureFile:
    """An open capture file whose frames are read one at a time. Use it in a `with` block."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._file = _hdf5.open_format(path, "capture", _VERSION)
        try:
            with _hdf5.naming_errors(path):
                self._samples = _hdf5.find_dataset(self._file, "samples")
                _hdf5.check_size("a frame of samples", self._samples.shape[-4:])
                self.sensor = _read_sensor(self._file, self._samples.shape)
                self._header = self._read_header()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @property
    def is_sequence(self) -> bool:
        return bool(self._samples.ndim == 5)

    @property
    def frame_count(self) -> int:
        return len(self._samples) if self.is_sequence else 1

    def header(self) -> Capture:
        """A frame with all that the frames share, and zeros for samples; it reads none from disk."""
        return self._header

    def frame(self, index: int) -> Capture:
        """One frame, as a capture of its own."""
        index = range(self.frame_count)[index]
        if not self.is_sequence:
            return self.read()
        with _hdf5.naming_errors(self.path):
            values = {field: self._frame_of(name, index) for field, name in self._varying().items()}
            return replace(self._header, samples=self._samples[index], **values)

    def read(self) -> Capture:
        """The whole capture."""
        with _hdf5.naming_errors(self.path):
            names = {"samples": "samples", **self._varying()}
            limit = _hdf5.MAX_LOADED_VALUES
            values: dict[str, Any] = {
                field: _hdf5.read_array(self._file, name, limit) for field, name in names.items()
            }
            return replace(self._header, **values)

    def _varying(self) -> dict[str, str]:
        """The stored datasets that may differ between frames, by `Capture` field."""
        names = {name: name for name in PER_FRAME_FIELDS} | {"ground_truth_m": _TRUTH}
        return {field: name for field, name in names.items() if name in self._file}

    def _frame_of(self, name: str, index: int) -> Any:
        dataset = _hdf5.find_dataset(self._file, name)
        if name == _TRUTH and dataset.ndim == 2:
            return _hdf5.read_array(self._file, name)
        if dataset.shape[:1] != (self.frame_count,):
            raise InputError(f"{name} has shape {dataset.shape}, but there are {self.frame_count} frames")
        _hdf5.check_size(name, dataset.shape[1:])
        return dataset[index]

    def _read_header(self) -> Capture:
        file = self._file
        floor = _hdf5.number_attribute(file, "noise_floor")
        upsample = _hdf5.number_attribute(file, "upsample", 1)
        return Capture(
            np.broadcast_to(np.zeros((), self._samples.dtype), self._samples.shape[-4:]),
            self.sensor,
            amplitude=_hdf5.read_optional(file, "amplitude"),
            camera=_hdf5.read_camera(file),
            depth_range_m=_hdf5.attribute(file, "depth_range_m"),
            saturation_level=_hdf5.number_attribute(file, "saturation_level"),
            noise=None
            if floor is None
            else NoiseModel(floor, _hdf5.number_attribute(file, "noise_gain", 0.0)),
            upsample=int(upsample) if float(upsample).is_integer() else upsample,
            blur_px=_hdf5.number_attribute(file, "blur_px", 0.0),
        )


def read_capture(path: PathLike) -> Capture:
    """Read a whole capture file. For a long recording, use `CaptureFile`."""
    with CaptureFile(path) as file:
        return file.read()


def write_capture(capture: Capture, path: PathLike) -> None:
    """Write a capture file; on failure, whatever was at `path` stays."""
    with _hdf5.create_format(path, "capture", _VERSION) as file:
        _write_header(file, capture)
        names = ("samples", *PER_FRAME_FIELDS)
        _hdf5.write_present(
            file, {name: getattr(capture, name) for name in names} | {_TRUTH: capture.ground_truth_m}
        )


def _write_header(file: h5py.File, capture: Capture) -> None:
    sensor, noise = capture.sensor, capture.noise
    datasets = {
        "frequencies_hz": sensor.frequencies_hz,
        "phase_steps_rad": sensor.phase_steps_rad,
        "waveform": _waveform_table(sensor.waveforms),
        "phase_offset_rad": sensor.phase_offset_rad if sensor.phase_offset_rad.any() else None,
        "amplitude": capture.amplitude,
    }
    attributes = {
        "depth_range_m": capture.depth_range_m,
        "saturation_level": capture.saturation_level,
        "noise_floor": noise and noise.floor,
        "noise_gain": noise and noise.gain,
        "upsample": capture.upsample,
        "blur_px": capture.blur_px or None,
    }
    _hdf5.write_present(file, datasets)
    _hdf5.write_present(file.attrs, attributes)
    _hdf5.write_camera(file, capture.camera)


def _waveform_table(waveforms: tuple[Waveform, ...]) -> np.ndarray | None:
    if all(isinstance(g, Cosine) for g in waveforms):
        return None
    size = max(len(g.values) if isinstance(g, Sampled) else 1024 for g in waveforms)
    return np.array([g.table(size) for g in waveforms])


def _read_sensor(file: h5py.File, sample_shape: tuple[int, ...]) -> Sensor:
    steps = _hdf5.read_optional(file, "phase_steps_rad")
    table = _hdf5.read_optional(file, "waveform")
    sensor = Sensor(
        _hdf5.read_array(file, "frequencies_hz").squeeze(),
        (sample_shape[-3] if len(sample_shape) in (4, 5) else 4) if steps is None else steps.squeeze(),
        None if table is None else [Sampled(row) for row in np.atleast_2d(table)],
        _hdf5.read_optional(file, "phase_offset_rad"),
    )
    check_sample_shape(sample_shape, sensor)
    return sensor
