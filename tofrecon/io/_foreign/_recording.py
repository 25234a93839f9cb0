"""Foreign files, read as if they were a capture."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.decoding.decoder import Decoder
from tofrecon.io._foreign.layout.stacks import Chosen, Joined, Misfit, Wanted, choose, gather, stack_up
from tofrecon.io._foreign.layout.window import Window
from tofrecon.io._foreign.metadata.frequencies import frequencies_hz
from tofrecon.io._foreign.metadata.header import stored_number, stored_truth, with_stored_settings
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._foreign.metadata.per_frame import per_frame_values
from tofrecon.io._foreign.metadata.steps import are_taps, phase_steps, split_steps, twin_steps
from tofrecon.io._foreign.plausibility.stored_values import contradictions
from tofrecon.io._foreign.readers.sources import Files, UnknownContents, recognised_sensor
from tofrecon.io._foreign.settings.options import COMPONENTS
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden, stated_camera
from tofrecon.io._foreign.settings.profile_files import read_profile
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io._recording import Recording
from tofrecon.model import Capture, Convention, Sensor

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
        stored = self._window.cut(stack.frame(index - int(self._ends[which]) + stack.layout.frame_count))
        if not self._is_checked:
            self._is_checked = True
            for problem in contradictions(self._decoder, stored):
                warnings.warn(f"{self.path}: {problem}", DataWarning, stacklevel=3)
        return self._decoder.decode(stored)

    def _completed(self, profile: SensorProfile | None) -> SensorProfile:
        """The profile on top of the built-in one of the sensor that the file names, if it does."""
        file = self._files[self.path]
        if sensor := recognised_sensor(file):
            return overridden(read_profile(sensor), profile or SensorProfile())
        if (recorded := str(file.attributes.get("image_type"))) in _ESPROS_RESULTS:
            raise InputError(
                f"{self.path}: the camera recorded {recorded} images, not raw samples; record DCS"
            )
        if profile is None:
            raise UnknownContents(f"{self.path}: this is no tofrecon capture")
        return profile

    def _open(self, profile: SensorProfile) -> None:
        arrays = choose(self._files, profile)
        stored = Stored(self._files, {own[0].path: [array.names[0] for array in own] for own in arrays})
        stored_type = np.result_type(*{array.dtype for own in arrays for array in own})
        if stored_type.kind == "c":
            if profile.components not in (None, "iq"):
                raise InputError(
                    f"{self.path} holds complex numbers, which are I + iQ; leave --components out"
                )
            profile, stored_type = replace(profile, components="iq"), np.zeros((), stored_type).real.dtype
        frequencies = frequencies_hz(stored, profile)
        members = gather(arrays, len(frequencies))
        steps = self._lay_out(members, stored, profile, len(frequencies))
        layout = self._stacks[0].layout
        self._window = Window.stated(profile, layout.frame_shape[2:])
        twins = twin_steps(steps) if "m" in layout.sizes else None
        own_steps = steps if len(steps) > 1 else ()
        level = stored_number(stored, "saturation_level")
        self._decoder = decoder = Decoder(profile, stored_type, own_steps, twins, level)
        if decoder.letters or own_steps:
            sensor = Sensor(frequencies, 4)
        elif twins is not None:
            sensor = Sensor(frequencies, steps[0][: len(twins)])
        else:
            sensor = Sensor(frequencies, steps[0] if steps else layout.frame_shape[1])
        if profile.negate_steps:
            sensor = replace(sensor, phase_steps_rad=-sensor.phase_steps_rad)
        shape = (len(frequencies), len(sensor.phase_steps_rad), *self._window.shape)
        zeros = np.broadcast_to(np.zeros((), decoder.dtype), shape)
        header = with_stored_settings(
            Capture(zeros, sensor, saturation_level=decoder.saturation_level),
            stored,
            self._window,
            is_transposed=layout.is_transposed,
            keeps_steps=decoder.keeps_steps,
        )
        self._header = replace(
            header,
            camera=stated_camera(profile, header.camera),
            depth_range_m=profile.depth_range_m or header.depth_range_m,
            convention=Convention(
                profile.name or "",
                rows_flipped=self._window.rows.step < 0,
                columns_mirrored=self._window.columns.step < 0,
                origin=(min(self._window.rows), min(self._window.columns)),
            ),
        )
        self.sensor = header.sensor
        per_frame = per_frame_values(stored, profile, self.frame_counts)
        self._per_frame = {field: self._window.cut(values) for field, values in per_frame.items()}
        if (truth := stored_truth(stored, header, self._window, self.frame_count)) is not None:
            self._per_frame["ground_truth_m"] = truth

    def _lay_out(
        self, members: list[Chosen], stored: Stored, profile: SensorProfile, frequencies: int
    ) -> list[np.ndarray]:
        """Find the frames, and return the steps with which they fit."""
        first, letters = members[0], COMPONENTS[profile.components or "steps"]
        given = phase_steps(stored, profile, frequencies)
        if isinstance(first, Joined) and not given and not letters:
            given = [2 * np.pi * np.arange(count) / count for count in first.step_counts]
        readings = [given, *filter(None, [split_steps(given, frequencies)])]
        # Stored steps may count an image that is now dropped.
        readings += [[]] * bool(given and profile.images and not profile.steps_deg)
        misfits = []
        for steps in readings:
            counts = (len(letters),) if letters else tuple(map(len, steps))
            try:
                self._stacks = stack_up(
                    self._files, members, profile, Wanted(frequencies, counts, not letters)
                )
                break
            except Misfit as misfit:
                misfits.append(misfit)
        else:
            raise misfits[0]
        if given and not steps:
            stored.not_used(
                "phase_steps_rad", "it does not fit the images that are kept; even steps are assumed"
            )
        # The frames in each file; where files make up frames together, only their total.
        self.frame_counts = [stack.layout.frame_count for stack in self._stacks]
        self._ends = np.cumsum(self.frame_counts)
        self._is_sequence = self.frame_count > 1 or "t" in (profile.axes or "")
        if (
            are_taps(first.names)
            and "t" in self._stacks[0].layout.groups[1]
            and "t" not in (profile.axes or "")
        ):
            warnings.warn(
                f"{self.path}: {' and '.join(first.names)} are read as frames. If they are taps, state "
                "the steps of both, as in --steps 0 90 180 270 180 270 0 90",
                DataWarning,
                stacklevel=2,
            )
        return steps
