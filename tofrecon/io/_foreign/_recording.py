"""Foreign files, read as if they were a capture."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign import _stored_settings
from tofrecon.io._foreign._advice import recognised_sensor
from tofrecon.io._foreign.decoding.decoder import Decoder
from tofrecon.io._foreign.layout.stacks import choose, stack_up
from tofrecon.io._foreign.readers.sources import Files, refusal
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden, stated_camera
from tofrecon.io._foreign.settings.profile_files import read_profile
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io.captures import Recording
from tofrecon.model import Capture, Sensor

_ESPROS_RESULTS = ("Distance", "Amplitude", "Grayscale", "Point Cloud")


class ForeignRecording(Recording):
    """One or more files in the layout that a profile states. Without one, the file must name its sensor."""

    def __init__(self, paths: list[Path], profile: SensorProfile | None) -> None:
        self.path = paths[0]
        self._files = Files(paths, profile or SensorProfile())
        self._is_checked = False
        try:
            self._open(self._completed(profile))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._files.close()

    @property
    def is_sequence(self) -> bool:
        return self._is_sequence

    @property
    def frame_count(self) -> int:
        return int(self._ends[-1])

    def header(self) -> Capture:
        return self._header

    def frame(self, index: int) -> Capture:
        index = range(self.frame_count)[index]
        values: dict[str, Any] = {field: values[index] for field, values in self._per_frame.items()}
        return replace(self._header, samples=self._samples(index), **values)

    def read(self) -> Capture:
        if not self.is_sequence:
            return self.frame(0)
        shape = (self.frame_count, *self._header.samples.shape)
        check_size(str(self.path), shape, MAX_LOADED_VALUES)
        samples = np.empty(shape, self._decoder.dtype)
        for index in range(self.frame_count):
            samples[index] = self._samples(index)
        values: dict[str, Any] = self._per_frame
        return replace(self._header, samples=samples, **values)

    def _samples(self, index: int) -> np.ndarray:
        which = int(np.searchsorted(self._ends, index, side="right"))
        stack = self._stacks[which]
        stored = stack.frame(index - int(self._ends[which]) + stack.layout.frame_count)
        if not self._is_checked:
            self._is_checked = True
            for problem in self._decoder.contradictions(stored):
                warnings.warn(f"{self.path}: {problem}", DataWarning, stacklevel=3)
        return self._decoder.decode(stored)

    def _completed(self, profile: SensorProfile | None) -> SensorProfile:
        """The profile on top of the built-in one of the sensor that the file names, if it does."""
        file = self._files[self.path]
        if sensor := recognised_sensor(file.entries, file.attributes):
            return overridden(read_profile(sensor), profile or SensorProfile())
        if (recorded := str(file.attributes.get("image_type"))) in _ESPROS_RESULTS:
            raise InputError(
                f"{self.path}: the camera recorded {recorded} images, not raw samples; record DCS"
            )
        if profile is None:
            raise refusal(file, "this is no tofrecon capture")
        return profile

    def _open(self, profile: SensorProfile) -> None:
        files = self._files
        chosen = choose(files, profile)
        stored_type = np.result_type(*{member.dtype for member in chosen})
        if stored_type.kind == "c":
            if profile.components not in (None, "iq"):
                raise InputError(
                    f"{self.path} holds complex numbers, which are I + iQ; leave --components out"
                )
            profile, stored_type = replace(profile, components="iq"), np.zeros((), stored_type).real.dtype
        self._decoder = decoder = Decoder(profile, stored_type)
        frequencies, steps = _stored_settings.frequencies_hz(files, profile), self._steps_rad(profile)
        size = 2 if not decoder.has_steps else None if steps is None else steps.size
        self._stacks = stack_up(files, chosen, profile, len(frequencies), size)
        counts = [stack.layout.frame_count for stack in self._stacks]
        self._ends = np.cumsum(counts)
        # The frames in each file; where files make up frames together, only their total.
        self.frame_counts = counts
        self._is_sequence = self.frame_count > 1 or "t" in (profile.axes or "")
        _, size, height, width = self._stacks[0].layout.frame_shape
        sensor = Sensor(frequencies, (size if decoder.has_steps else 4) if steps is None else steps)
        self.sensor = (
            replace(sensor, phase_steps_rad=-sensor.phase_steps_rad) if profile.negate_steps else sensor
        )
        shape = (len(frequencies), len(sensor.phase_steps_rad), height, width)
        self._header = Capture(
            np.broadcast_to(np.zeros((), decoder.dtype), shape),
            self.sensor,
            camera=stated_camera(profile, _stored_settings.stored_camera(files)),
            depth_range_m=profile.depth_range_m,
            saturation_level=decoder.saturation_level,
        )
        self._per_frame = _stored_settings.per_frame_values(files, profile, counts)

    def _steps_rad(self, profile: SensorProfile) -> np.ndarray | None:
        if not self._decoder.has_steps:
            if profile.steps_deg:
                raise InputError(
                    f"{profile.components} data have no phase steps; leave the steps out, and give "
                    "--negate-steps if the sign is the other one"
                )
            return None
        if profile.steps_deg:
            return np.radians(profile.steps_deg)
        return _stored_settings.stored_array(self._files, "phase_steps_rad")
