"""Describing a file to a person."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io import SensorProfile, _hdf5, check_capture, open_recording
from tofrecon.io._files import PathLike
from tofrecon.io._foreign._recording import ForeignRecording
from tofrecon.io._foreign.advice.commands import advice, dump_advice, timed_advice
from tofrecon.io._foreign.readers.container import reporting_damage
from tofrecon.io._foreign.readers.sources import (
    find_files,
    is_bag,
    is_dump,
    is_timed,
    open_container,
    recognised_sensor,
    require_reader,
)
from tofrecon.io._foreign.settings.frequencies import Frequencies
from tofrecon.io._ros.topics import listing
from tofrecon.io._text import printable
from tofrecon.io.calibrations import read_calibration
from tofrecon.io.captures import CaptureFile, Recording
from tofrecon.io.results import read_result
from tofrecon.model import Calibration, Camera, Capture, Cosine, DepthImage, NoiseModel, Sensor, Status
from tofrecon.model.depth_image import NOMINAL_FREQUENCY_HZ

__all__ = ["describe"]

Rows = Iterator[tuple[str, str]]

_OFF_AXIS_DEGREES = 30
_PER_FRAME = {
    "timestamps_s": ("time", "s"),
    "temperature_c": ("temperature", "°C"),
    "reference_distance_m": ("sweep distance", "m, radial"),
    "wall_distance_m": ("sweep distance", "m, Z of a wall"),
}


def describe(
    path: PathLike,
    *,
    sensor: PathLike | SensorProfile | None = None,
    frequencies: Frequencies | None = None,
    check: bool = False,
) -> str:
    """A few lines on a capture, result or calibration, or on what a foreign file holds and how to import it.

    With `sensor` or `frequencies`, a foreign file is described as `open_recording` reads it. With `check`,
    the first frame goes through `check_capture`. The text is for people, and its wording may change.
    """
    paths = find_files(path)
    kind = _hdf5.stored_kind(paths[0])
    if kind == "result":
        return _table(f"{paths[0]}: tofrecon result", _result_rows(paths[0]))
    if kind == "calibration":
        return _table(f"{paths[0]}: tofrecon calibration", _calibration_rows(paths[0]))
    if kind is None and sensor is None and frequencies is None:
        return _timed(Path(path), paths) if is_timed(paths[0]) else _foreign(Path(path), paths)
    with open_recording(path, sensor=sensor, frequencies=frequencies) as recording:
        first = recording.frame(0)
        if check:
            check_capture(first)
        title = "depth images" if first.depth_image else "raw data"
        title = "tofrecon capture" if isinstance(recording, CaptureFile) else title
        return _table(f"{path}: {title}", _capture_rows(recording, first))


def _table(title: str, rows: Rows) -> str:
    cells = [(printable(label), printable(text)) for label, text in rows]
    width = max((len(label) for label, _ in cells), default=0)
    return "\n".join([printable(title), *(f"  {label:{width}}  {text}" for label, text in cells)])


def _capture_rows(recording: Recording, first: Capture) -> Rows:
    yield "size", _size(first.shape, recording.frame_count if recording.is_sequence else None)
    which = " of frame 0" if recording.frame_count > 1 else ""
    image = first.depth_image
    yield from _sample_rows(first, which) if image is None else _depth_rows(first, image, which)
    if first.saturation_level is not None:
        yield "saturation level", f"{first.saturation_level:g}"
    if first.amplitude is not None:
        yield "amplitude", _extent(first.amplitude)
    if first.noise:
        yield "noise variance", _noise(first.noise)
    yield "intrinsics", "none, so the depth stays Z" if first.depth_is_z else _camera(first.camera)
    if first.frame_id:
        yield "ROS frame", first.frame_id
    yield from _optics_rows(first.blur_px / first.upsample, first)
    if first.upsample > 1:
        yield "upsampling", f"×{first.upsample}"
    if first.ground_truth_m is not None:
        yield "ground truth", f"{_size(first.ground_truth_m.shape)}, {_extent(first.ground_truth_m)} m"
    present = [field for field in _PER_FRAME if getattr(first, field) is not None]
    ends = [first, recording.frame(-1)] if present and recording.frame_count > 1 else [first]
    for field in present:
        label, unit = _PER_FRAME[field]
        values = [f"{_median(getattr(frame, field)):.{12 if unit == 's' else 4}g}" for frame in ends]
        yield label, f"{' to '.join(values)} {unit}" + (" (first and last frame)" if len(ends) > 1 else "")


def _sample_rows(first: Capture, which: str) -> Rows:
    yield from _sensor_rows(first.sensor)
    near, far = first.search_range_m
    remark = "" if first.depth_range_m else " (default)"
    if far - near > 1.001 * first.sensor.unambiguous_range_m:
        remark = ", longer than the unambiguous range: the samples cannot tell its wraps apart"
    yield "depth range", f"{near:.4g} to {far:.4g} m{remark}"
    saturated, usable = first.saturated(), first.usable_samples()
    missing = np.isnan(usable) & ~saturated
    shares = f"{_share(saturated)} saturated, {_share(missing)} missing"
    yield f"samples{which}", f"{first.samples.dtype.name}, {_extent(usable)}; {shares}"


def _depth_rows(first: Capture, image: DepthImage, which: str) -> Rows:
    kind, step = (
        "Z" if image.is_z else "radial",
        f" in steps of {1e3 * image.step_m:g} mm" * bool(image.step_m),
    )
    missing = _share(np.isnan(image.depth_m))
    yield f"depth{which}", f"{kind}, {_extent(image.depth_m)} m{step}; {missing} missing"
    yield f"amplitude{which}", "none" if image.amplitude is None else _extent(image.amplitude)
    frequency = f"{first.sensor.frequencies_hz[0] / 1e6:.9g} MHz"
    yield "frequency", frequency if image.has_frequency else "not stated"
    if first.depth_range_m:
        yield "depth range", "{:.4g} to {:.4g} m".format(*first.depth_range_m)


def _result_rows(path: Path) -> Rows:
    result = read_result(path, frame=0)
    with _hdf5.open_hdf5(path) as file, _hdf5.naming_errors(path):
        shape = _hdf5.find_dataset(file, "depth").shape
        version = _hdf5.attribute(file, "program_version")
    count = shape[0] if len(shape) == 3 else None
    which = " of frame 0" if count and count > 1 else ""
    yield "size", _size(shape[-2:], count)
    yield "method", result.method + (f", by tofrecon {version}" if version else "")
    valid = np.isfinite(result.depth)
    extent = f"{_extent(result.depth)} m, {'Z' if result.depth_is_z else 'radial'}" if valid.any() else "none"
    yield f"depth{which}", f"{extent}; {_share(valid)} valid"
    if valid.any():
        yield "confidence", f"median {_median(result.confidence[valid]):.2f}"
        yield "uncertainty", _uncertainty(result.uncertainty_m[valid])
    flags = {str(flag.name).lower().replace("_", " "): result.status & flag.value > 0 for flag in Status}
    yield "flags", ", ".join(f"{_share(on)} {name}" for name, on in flags.items() if on.any()) or "none"
    if result.energy is not None and np.size(result.energy):
        energy = np.ravel(result.energy)
        yield "energy", f"{energy[0]:.6g} to {energy[-1]:.6g} in {len(energy) - 1} iterations"
    yield "intrinsics", "none, so no point cloud" if result.depth_is_z else _camera(result.camera)
    if result.frame_id:
        yield "ROS frame", result.frame_id
    parameters = dict(result.parameters)
    if parameters.get("frequencies_hz") == [NOMINAL_FREQUENCY_HZ]:
        del parameters["frequencies_hz"]
    if parameters.get("frequencies_hz"):
        yield "unambiguous range", _unambiguous_range(Sensor(parameters["frequencies_hz"]))
    notes = parameters.pop("notes", None) or []
    for note in notes if isinstance(notes, list) else [notes]:
        yield f"note{which.replace('of', 'on')}", str(note)
    for name, value in parameters.items():
        yield name, _value(value)


def _calibration_rows(path: Path) -> Rows:
    calibration = read_calibration(path)
    yield "size", _size(calibration.shape)
    yield from _sensor_rows(calibration.sensor)
    yield "step sign", "as its captures state" if calibration.step_sign == 1 else "opposite to its captures'"
    yield "dead pixels", str(0 if calibration.dead is None else int(calibration.dead.sum()))
    if calibration.noise:
        yield "noise variance", _noise(calibration.noise)
    if calibration.drift_rad_per_c is not None:
        drift = 1e3 * calibration.drift_rad_per_c / calibration.sensor.wavenumbers
        yield "drift", f"{_list(drift, '.3g')} mm/°C from {calibration.temperature_c:.1f} °C"
    yield "intrinsics", _camera(calibration.camera) if calibration.camera else "none; a capture keeps its own"
    yield from _optics_rows(calibration.blur_px, calibration)


def _optics_rows(blur_px: float, owner: Capture | Calibration) -> Rows:
    glare, glass, source = owner.glare, owner.cover_glass, owner.source
    if blur_px:
        yield "blur", f"σ of {blur_px:.3g} sensor pixels"
    if glare is not None:
        tails = zip(glare.shares, glare.widths_px, strict=True)
        yield "glare", ", ".join(f"{s:.2%} over {width:.3g} pixels" for s, width in tails if s) or "none"
    if glass is not None:
        amplitudes = np.hypot(*glass.known_values.reshape(-1, 2).T) * abs(glass.patterns.item())
        yield "cover glass", f"returns an amplitude of {_list(amplitudes, '.3g')} to every pixel"
    if source is not None:
        white = source.white_amplitude
        strength = "strength not known" if white is None else f"amplitude {white:.4g} from white at 1 m"
        angle = np.radians(_OFF_AXIS_DEGREES)
        share = source.intensity(np.array([np.sin(angle), 0, np.cos(angle)]))
        yield "light source", f"{strength}; {share:.0%} as bright {_OFF_AXIS_DEGREES}° off the axis"


def _sensor_rows(sensor: Sensor) -> Rows:
    yield "frequencies", f"{_list(sensor.frequencies_hz / 1e6, '.9g')} MHz"
    yield "unambiguous range", _unambiguous_range(sensor)
    yield "phase steps", f"{_list(np.degrees(sensor.phase_steps_rad).round(3) + 0.0, 'g')} degrees"
    if all(isinstance(g, Cosine) for g in sensor.waveforms):
        yield "waveform", "cosine"
    else:
        spectra = [np.abs(np.fft.rfft(g.table())) for g in sensor.waveforms]
        shares = np.array([np.linalg.norm(spectrum[2:]) / max(spectrum[1], 1e-12) for spectrum in spectra])
        yield "waveform", f"harmonics of {_list(100 * shares, '.1f')}% of the fundamental"
    if sensor.phase_offset_rad.any():
        turns = np.exp(1j * sensor.phase_offset_rad.reshape(len(sensor.frequencies_hz), -1))
        means = np.angle(turns.mean(axis=1))
        spread = np.angle(turns * np.exp(-1j * means[:, None])).std(axis=1)
        per_pixel = f", varying by {_list(spread, '.3f')} between pixels" if turns.shape[1] > 1 else ""
        yield "phase offsets", f"{_list(means, '.3f')} rad{per_pixel}"


def _foreign(source: Path, paths: list[Path]) -> str:
    many = f"{len(paths)} files, from {paths[0].name} to {paths[-1].name}; the first is a " * (len(paths) > 1)
    if is_dump(paths[0]):
        what = f"file of {paths[0].stat().st_size:,} bytes in no known format. If it is a headerless dump"
        return f"{printable(source)}: {many}{what}, try:\n{dump_advice(paths, source)}"
    with closing(open_container(paths[0], SensorProfile())) as file:
        kind = "Espros DCS recording" if recognised_sensor(file) else file.kind
        rows = ((f"attribute {name}", _value(value)) for name, value in file.attributes.items())
        table = _table(f"{source}: {many}{kind}, no tofrecon capture", rows)
    return f"{table}\n{advice(paths, source)}"


def _timed(source: Path, paths: list[Path]) -> str:
    """What would be read from a bag or a Matroska file, and a bag's topics."""
    try:
        with ForeignRecording(paths, None) as recording:
            check_capture(first := recording.frame(0))
            file = recording.file
            read = [("read from", " and ".join(file.stream_names)), *file.remarks()]
            table = _table(f"{source}: {file.kind}", chain(read, _capture_rows(recording, first)))
            topics = listing(getattr(file, "topics", ()))
    except InputError as error:
        if not is_bag(paths[0]):
            raise
        require_reader(paths[0])
        from tofrecon.io._foreign.readers.bags.bag import Bag

        with reporting_damage(paths[0]), closing(Bag(paths[0])) as bag:
            title, topics = printable(f"{source}: {bag.kind}"), listing(bag.topics)
        problem = str(error).removeprefix(f"{paths[0]}: ")
        return f"{title}\n" + f"{topics}\n" * (topics not in problem) + f"To import it: {problem}"
    return f"{table}\n" + f"Its topics:\n{topics}\n" * is_bag(paths[0]) + timed_advice(paths, source)


def _unambiguous_range(sensor: Sensor) -> str:
    joint = sensor.unambiguous_range_m
    alone = f" (each alone: {_list(sensor.wrap_lengths_m, '.3f')} m)" * (len(sensor.frequencies_hz) > 1)
    return (f"{joint:.3f} m" if np.isfinite(joint) else "over 10,000 wraps") + alone


def _size(shape: tuple[int, ...], frames: int | None = None) -> str:
    count = "" if frames is None else f", {frames} frame{'s' * (frames != 1)}"
    return f"{shape[-1]}×{shape[-2]} pixels{count}"


def _camera(camera: Camera | None) -> str:
    if camera is None:
        return "none, so no Z depth or point cloud"
    (fx, _, cx), (_, fy, cy), _ = camera.matrix
    distortion = "" if camera.distortion is None else f"; distortion {_list(camera.distortion, 'g')}"
    return f"fx {fx:g}, fy {fy:g}, cx {cx:g}, cy {cy:g}{distortion}"


def _uncertainty(values_m: np.ndarray) -> str:
    known = values_m[np.isfinite(values_m)]
    if not known.size:
        return "not stored"
    median, most = 1e3 * np.percentile(known, (50, 95))
    return f"median {median:.1f} mm; 95% of the depths have under {most:.1f} mm"


def _noise(noise: NoiseModel) -> str:
    return f"{noise.floor:.4g}" + (f" + {noise.gain:.4g} × level" if noise.gain else "")


def _extent(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    return f"{finite.min():.5g} to {finite.max():.5g}" if finite.size else "no values"


def _median(values: np.ndarray) -> float:
    finite = np.asarray(values)[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def _share(mask: np.ndarray) -> str:
    share = mask.mean() if mask.size else 0.0
    return "under 0.1%" if 0 < share < 1e-3 else "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def _list(values: np.ndarray, style: str) -> str:
    return ", ".join(format(value, style) for value in values)


def _value(value: object) -> str:
    if isinstance(value, list | np.ndarray):
        text = ", ".join(map(_value, value))
    else:
        text = f"{value:.9g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 100 else f"{text[:97]}..."
