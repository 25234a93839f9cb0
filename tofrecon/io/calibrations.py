"""Calibration files."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from tofrecon.errors import InputError
from tofrecon.io import _hdf5
from tofrecon.io._files import PathLike
from tofrecon.io._optics import read_distance_error, read_optics, write_distance_error, write_optics
from tofrecon.io._origin import read_convention, write_convention
from tofrecon.model import Cosine, FourierSeries, Sensor, Waveform
from tofrecon.model._checks import finite_array
from tofrecon.model.calibration import Calibration
from tofrecon.model.posterior import Evidence, Posterior

__all__ = ["read_calibration", "write_calibration"]

_VERSION = 1


def read_calibration(path: PathLike) -> Calibration:
    """Read a calibration file."""
    with _hdf5.open_format(path, "calibration", _VERSION) as file, _hdf5.naming_errors(path):
        sensor = Sensor(
            _hdf5.read_array(file, "frequencies_hz"),
            _hdf5.read_array(file, "phase_steps_rad"),
            _read_waveforms(file),
            _hdf5.read_array(file, "phase_offset_rad"),
        )
        error = read_distance_error(file)
        return Calibration(
            sensor,
            step_sign=_hdf5.number_attribute(file, "step_sign", 1),
            dead=_hdf5.read_optional(file, "dead"),
            noise=_hdf5.read_noise(file),
            drift_rad_per_c=_hdf5.read_optional(file, "drift_rad_per_c"),
            temperature_c=_hdf5.number_attribute(file, "temperature_c"),
            camera=_hdf5.read_camera(file),
            blur_px=_hdf5.number_attribute(file, "blur_px", 0.0),
            error=error and replace(error, pixel_errors_m=_hdf5.read_optional(file, "pixel_errors_m")),
            convention=read_convention(file),
            posterior=_read_posterior(file),
            **read_optics(file),
        )


def write_calibration(calibration: Calibration, path: PathLike) -> None:
    """Write a calibration file; on failure, whatever was at `path` stays."""
    sensor, dead = calibration.sensor, calibration.dead
    series = [_harmonics(g) for g in sensor.waveforms]
    harmonics = np.array([np.pad(row, (0, max(map(len, series)) - len(row))) for row in series])
    datasets = {
        "frequencies_hz": sensor.frequencies_hz,
        "phase_steps_rad": sensor.phase_steps_rad,
        "harmonics": np.stack([harmonics.real, harmonics.imag], axis=-1),
        "phase_offset_rad": sensor.phase_offset_rad.astype(np.float32),
        "dead": None if dead is None else dead.astype(np.uint8),
        "drift_rad_per_c": calibration.drift_rad_per_c,
        "pixel_errors_m": calibration.error and calibration.error.pixel_errors_m,
    }
    attributes = {
        "step_sign": calibration.step_sign,
        "temperature_c": calibration.temperature_c,
        "blur_px": calibration.blur_px or None,
    }
    with _hdf5.create_format(path, "calibration", _VERSION) as file:
        _hdf5.write_present(file, datasets)
        _hdf5.write_present(file.attrs, attributes)
        _hdf5.write_noise(file, calibration.noise)
        _hdf5.write_camera(file, calibration.camera)
        write_optics(file, calibration)
        write_distance_error(file, calibration.error)
        write_convention(file, calibration.convention)
        if (posterior := calibration.posterior) is not None:
            file["posterior/curvature"], file["posterior/pull"] = (
                posterior.evidence.curvature,
                posterior.evidence.pull,
            )
            file.attrs["posterior"] = json.dumps(
                {"sizes": dict(posterior.sizes), "log_odds": dict(posterior.log_odds)}
            )


def calibration_identity(path: PathLike) -> dict[str, str]:
    """What a result records of the calibration that it was made with."""
    path = Path(path)
    return {"calibration": path.name, "calibration_sha256": hashlib.sha256(path.read_bytes()).hexdigest()}


def _read_posterior(file: h5py.File) -> Posterior | None:
    if "posterior" not in file:
        return None
    evidence = Evidence(*(_hdf5.read_array(file, f"posterior/{name}") for name in ("curvature", "pull")))
    return Posterior(evidence=evidence, **json.loads(_hdf5.attribute(file, "posterior")))


def _harmonics(waveform: Waveform) -> np.ndarray:
    if isinstance(waveform, FourierSeries):
        return np.array(waveform.harmonics)
    if isinstance(waveform, Cosine):
        return np.ones(1)
    table = waveform.table()
    return 2 * np.fft.rfft(table)[1:-1] / len(table)


def _read_waveforms(file: h5py.File) -> list[Waveform]:
    parts = finite_array("harmonics", _hdf5.read_array(file, "harmonics"))
    if parts.ndim != 3 or parts.shape[-1] != 2:
        raise InputError(f"harmonics has shape {parts.shape}, but must be (frequency, harmonic, 2)")
    return [FourierSeries(tuple(np.trim_zeros(row, "b"))) for row in parts @ [1, 1j]]
