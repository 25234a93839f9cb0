"""Opening raw data of any kind, and converting them to a capture file."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._files import PathLike, check_hdf5_output
from tofrecon.io._foreign._recording import ForeignRecording
from tofrecon.io._foreign.advice.commands import advice
from tofrecon.io._foreign.advice.hints import hint
from tofrecon.io._foreign.ground_truth import GroundTruth, truth_adder
from tofrecon.io._foreign.layout.stacks import LayoutMismatch
from tofrecon.io._foreign.metadata.per_frame import one_a_frame
from tofrecon.io._foreign.plausibility.check import check_capture
from tofrecon.io._foreign.readers.sources import UnknownContents, find_files
from tofrecon.io._foreign.settings.frequencies import Frequencies, parse_frequencies
from tofrecon.io._foreign.settings.options import KEYS
from tofrecon.io._foreign.settings.profile import SensorProfile, stated, stated_camera, stated_steps
from tofrecon.io._foreign.settings.profile_files import read_profile
from tofrecon.io._hdf5 import stored_kind
from tofrecon.io.captures import CaptureFile, Recording, write_capture, write_frames
from tofrecon.io.lenses import read_lens
from tofrecon.model import Capture
from tofrecon.model.capture import PER_FRAME_FIELDS

Source = PathLike | Sequence[PathLike]

# The settings that say how values are stored. With one of them, even a capture is read as a foreign file.
_STORAGE = {
    *("datasets", "axes", "images", "rows", "columns", "flip_rows", "flip_columns", "components"),
    *("swap_bytes", "shift", "error_bit", "encoding", "saturation_codes", "invalid_codes"),
    *("is_z", "depth_unit_m", "depth_offset_m", "phase_offsets_deg"),
}


def open_recording(
    source: Source, *, sensor: PathLike | SensorProfile | None = None, frequencies: Frequencies | None = None
) -> Recording:
    """Open a capture, or raw data in another layout, to be read frame by frame in a `with` block.

    Args:
        source: a file, a folder, a wildcard pattern, or a list of them.
        sensor: how the data are stored: a built-in profile's name, a profile file, or a `SensorProfile`.
            A capture needs none, nor does an Espros recording. A capture takes only corrections from a
            `SensorProfile`, and ignores a named profile.
        frequencies: such as "90MHz 120MHz" or [90e6, 120e6], in place of those in the profile or the file.
    """
    paths = find_files(source)
    kind = stored_kind(paths[0])
    profile = sensor if sensor is None or isinstance(sensor, SensorProfile) else read_profile(sensor)
    if kind == "capture" and len(paths) == 1 and profile is not sensor:
        _warn(f"{paths[0]} is already a tofrecon capture, so the sensor profile {sensor} is not used")
        profile = None
    if frequencies is not None:
        profile = replace(profile or SensorProfile(), frequencies_hz=frequencies)
    is_stored_otherwise = profile and (stated(profile).keys() & _STORAGE or len(stated_steps(profile)) > 1)
    if kind is None or (kind == "capture" and (len(paths) > 1 or is_stored_otherwise)):
        return _open_foreign(source, paths, (profile or SensorProfile()) if kind else profile)
    return _CorrectedCapture(paths[0], profile) if profile else CaptureFile(paths[0])


def import_capture(
    source: Source,
    output: PathLike,
    *,
    sensor: PathLike | SensorProfile | None = None,
    frequencies: Frequencies | None = None,
    lens: PathLike | None = None,
    ground_truth: GroundTruth | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Convert raw data to a capture file, one frame at a time. See `open_recording` for the arguments.

    The first frame goes through `check_capture`. `lens` is a file for `read_lens`, whose camera replaces any
    other.
    """
    paths = find_files(source)
    check_hdf5_output(output, [*paths, None if isinstance(sensor, SensorProfile) else sensor, lens])
    check_hdf5_output(output, ground_truth.paths if ground_truth else [])
    with open_recording(source, sensor=sensor or SensorProfile(), frequencies=frequencies) as recording:
        first = recording.frame(0)
        if lens is not None:
            first = replace(first, camera=read_lens(lens, first.shape))
        check_capture(first)
        with_truth = truth_adder(ground_truth, recording, first)
        first = with_truth(first, 0)

        def frames() -> Iterator[Capture]:
            for index in range(recording.frame_count):
                yield with_truth(recording.frame(index), index) if index else first
                if progress:
                    progress(index + 1, recording.frame_count)

        if recording.is_sequence:
            write_frames(frames(), output)
        else:
            write_capture(first, output)


def _open_foreign(source: Source, paths: list[Path], profile: SensorProfile | None) -> ForeignRecording:
    try:
        return ForeignRecording(paths, profile)
    except UnknownContents as error:
        given = [source] if isinstance(source, str | os.PathLike) else source
        raise InputError(f"{error}. {advice(paths, Path(given[0]) if len(given) == 1 else None)}") from None
    except LayoutMismatch as error:
        raise InputError(f"{error}{hint(error, paths, profile or SensorProfile())}") from None


class _CorrectedCapture(CaptureFile):
    """A capture file with the stated frequencies, steps, camera, range and distances in place of its own."""

    def __init__(self, path: Path, profile: SensorProfile) -> None:
        frequencies = None if profile.frequencies_hz is None else parse_frequencies(profile.frequencies_hz)
        super().__init__(path, frequencies_hz=frequencies)
        try:
            self._correct(profile)
        except BaseException:
            self.close()
            raise

    def frame(self, index: int) -> Capture:
        values: dict[str, Any] = {field: values[index] for field, values in self._per_frame.items()}
        return replace(super().frame(index), **values)

    def read(self) -> Capture:
        values: dict[str, Any] = self._per_frame
        return replace(super().read(), **values)

    def _correct(self, profile: SensorProfile) -> None:
        (steps,) = stated_steps(profile) or [self.sensor.phase_steps_rad]
        self.sensor = replace(self.sensor, phase_steps_rad=-steps if profile.negate_steps else steps)
        values = stated(profile)
        self._header = replace(
            self._header,
            sensor=self.sensor,
            camera=stated_camera(profile, self._header.camera),
            **{field: values[field] for field in values.keys() & {"depth_range_m", "saturation_level"}},
        )
        self._per_frame = {}
        for field in values.keys() & PER_FRAME_FIELDS:
            if isinstance(values[field], str):
                raise InputError(f"{self.path} is a tofrecon capture; give its {KEYS[field]} as numbers")
            self._per_frame[field] = one_a_frame(field, np.array(values[field]), [self.frame_count])


def _warn(problem: str) -> None:
    warnings.warn(problem, DataWarning, stacklevel=3)
