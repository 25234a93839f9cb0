"""Foreign files, read as if they were a capture."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.decoding.decoder import Decoder
from tofrecon.io._foreign.decoding.depth import DepthDecoder, check_resolution
from tofrecon.io._foreign.decoding.words import found_shift
from tofrecon.io._foreign.layout.components import evident_axes, warn_if_swapped
from tofrecon.io._foreign.layout.pairs import matched_files
from tofrecon.io._foreign.layout.stacks import (
    Chosen,
    Joined,
    LayoutMismatch,
    Wanted,
    choose,
    gather,
    stack_up,
)
from tofrecon.io._foreign.layout.window import Window
from tofrecon.io._foreign.metadata.frequencies import frequencies_hz
from tofrecon.io._foreign.metadata.header import stored_number, stored_truth, with_stored_settings
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._foreign.metadata.origin import exact_stamps, format_lens, with_origin
from tofrecon.io._foreign.metadata.per_frame import per_frame_values
from tofrecon.io._foreign.metadata.steps import are_taps, phase_steps, split_steps, twin_steps
from tofrecon.io._foreign.plausibility.stored_values import contradictions
from tofrecon.io._foreign.readers.container import Container
from tofrecon.io._foreign.readers.sources import Files, UnknownContents, recognised_sensor
from tofrecon.io._foreign.settings.options import COMPONENTS
from tofrecon.io._foreign.settings.profile import (
    SensorProfile,
    has_depth,
    has_points,
    overridden,
    stated_camera,
)
from tofrecon.io._foreign.settings.profile_files import read_profile
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io._recording import Recording
from tofrecon.model import Capture, Sensor

_ESPROS_RESULTS = ("Distance", "Amplitude", "Grayscale", "Point Cloud")


class ForeignRecording(Recording):
    """One or more files in the layout that a profile states. Without one, the file must name its sensor.

    Args:
        opened: it stands in for the file of its path.
    """

    def __init__(
        self, paths: list[Path], profile: SensorProfile | None, opened: Container | None = None
    ) -> None:
        self._files = Files(paths, profile or SensorProfile(), opened)
        self._is_checked = False
        try:
            self._files.drop_unreadable_splits()
            self.path = self._files.paths[0]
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

    @property
    def file(self) -> Container:
        """The first of the files."""
        return self._files[self.path]

    def header(self) -> Capture:
        return self._header

    def frame(self, index: int) -> Capture:
        index = range(self.frame_count)[index]
        values: dict[str, Any] = {field: values[index] for field, values in self._per_frame.items()}
        if isinstance(self._decoder, DepthDecoder):
            return self._header.with_depth(self._decoder.decode(self._stored(index)), **values)
        return replace(self._header, samples=self._samples(self._decoder, index), **values)

    def read(self) -> Capture:
        if not self.is_sequence:
            return self.frame(0)
        shape = (self.frame_count, *self._header.samples.shape)
        check_size(
            str(self.path), shape if all(shape) else (self.frame_count, 2, *shape[-2:]), MAX_LOADED_VALUES
        )
        values: dict[str, Any] = self._per_frame
        if isinstance(self._decoder, DepthDecoder):
            images = [self._decoder.decode(self._stored(index)) for index in range(self.frame_count)]
            amplitude = np.array([image.amplitude for image in images]) if images[0].has_amplitude else None
            depth = np.array([image.depth_m for image in images])
            return self._header.with_depth(replace(images[0], depth_m=depth, amplitude=amplitude), **values)
        samples = np.empty(shape, self._decoder.dtype)
        for index in range(self.frame_count):
            samples[index] = self._samples(self._decoder, index)
        return replace(self._header, samples=samples, **values)

    def _stored(self, index: int) -> np.ndarray:
        return self._window.cut(self._whole(index))

    def _whole(self, index: int) -> np.ndarray:
        which = int(np.searchsorted(self._ends, index, side="right"))
        stack = self._stacks[which]
        return stack.frame(index - int(self._ends[which]) + stack.layout.frame_count)

    def _probes(self, *, whole: bool = False) -> Iterator[np.ndarray]:
        """A few stored frames, since a camera's first ones may be blank."""
        indices = dict.fromkeys((0, self.frame_count // 2, self.frame_count - 1))
        return map(self._whole if whole else self._stored, indices)

    def _samples(self, decoder: Decoder, index: int) -> np.ndarray:
        stored = self._stored(index)
        if not self._is_checked:
            self._is_checked = True
            for problem in contradictions(decoder, stored):
                warnings.warn(f"{self.path}: {problem}", DataWarning, stacklevel=3)
        return decoder.decode(stored)

    def _completed(self, profile: SensorProfile | None) -> SensorProfile:
        """The stated profile, completed by what the file implies, such as the sensor that recorded it."""
        file = self.file
        if own := file.completed(profile or SensorProfile()):
            return own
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
        if not has_depth(profile) and (
            profile.is_z is not None or profile.depth_unit_m or profile.depth_offset_m
        ):
            raise InputError(
                "--z, --radial and --depth-unit are for depth images; add --components depth, or "
                "--components depth-amplitude"
            )
        if (profile.topics or profile.driver) and not self.file.stream_names:
            raise InputError(f"{self.path} is no bag, and has no topics; choose its arrays with --dataset")
        arrays = choose(self._files, profile)
        if has_depth(profile) and not has_points(profile) and not (profile.images or profile.shape):
            arrays = self._matched(arrays, profile)
        stored = Stored(self._files, {own[0].path: [array.names[0] for array in own] for own in arrays})
        stored_type = np.result_type(*{array.dtype for own in arrays for array in own})
        if stored_type.kind == "c":
            if profile.components not in (None, "iq"):
                raise InputError(
                    f"{self.path} holds complex numbers, which are I + iQ; leave --components out"
                )
            profile, stored_type = replace(profile, components="iq"), np.zeros((), stored_type).real.dtype
        frequencies = frequencies_hz(stored, profile)
        if has_depth(profile):
            profile = _for_depth(profile, [array for own in arrays for array in own], frequencies)
        count = 1 if has_depth(profile) else len(frequencies)
        steps = self._lay_out(gather(arrays, count), stored, profile, count)
        layout = self._stacks[0].layout
        self._window = Window.stated(profile, layout.frame_shape[2:])
        if profile.shift == "auto":
            profile = replace(profile, shift=found_shift(profile, self._probes()))
        self._decoder: Decoder | DepthDecoder
        lens, view = format_lens(stored, profile, self._window), None
        if has_depth(profile):
            self._decoder = DepthDecoder(profile, stored_type, self._probes(whole=has_points(profile)), lens)
            view = self._decoder.view
            header = Capture.of_depth(self._decoder.blank(self._window.shape), max(frequencies, default=None))
        else:
            twins = twin_steps(steps) if "m" in layout.sizes else None
            level = stored_number(stored, "saturation_level")
            self._decoder = Decoder(
                profile, stored_type, steps if len(steps) > 1 else (), twins, level, frequencies
            )
            header = self._raw_header(self._decoder, frequencies, steps, twins)
        keeps_steps = isinstance(self._decoder, Decoder) and self._decoder.keeps_steps
        header = with_stored_settings(
            header, stored, self._window, is_transposed=layout.is_transposed, keeps_steps=keeps_steps
        )
        header = with_origin(header, stored, profile, self._window, view.camera if view else lens)
        if (
            view
            and view.is_turned
            and header.frame_id
            and header.frame_id == self.file.attributes.get("cloud_frame_id")
        ):
            # The results are in optical axes, which the frame of the points does not have.
            header = replace(header, frame_id=f"{header.frame_id}_optical")
        self._complete(header, stored, profile)

    def _matched(self, arrays: list[list[Chosen]], profile: SensorProfile) -> list[list[Chosen]]:
        """The arrays of the files that make whole frames, where each file is one depth or amplitude image."""
        by_path = {own[0].path: own for own in arrays}
        if len(by_path) < len(arrays) or any(len(own) > 1 or len(own[0].shape) != 2 for own in arrays):
            return arrays
        self._files.paths = matched_files(self._files.paths, COMPONENTS[profile.components or "depth"])
        self.path = self._files.paths[0]
        return [by_path[path] for path in self._files.paths]

    def _raw_header(
        self,
        decoder: Decoder,
        frequencies: tuple[float, ...],
        steps: list[np.ndarray],
        twins: np.ndarray | None,
    ) -> Capture:
        if decoder.letters or len(steps) > 1:
            sensor = Sensor(frequencies, 4)
        elif twins is not None:
            sensor = Sensor(frequencies, steps[0][: len(twins)])
        else:
            sensor = Sensor(frequencies, steps[0] if steps else self._stacks[0].layout.frame_shape[1])
        if decoder.profile.negate_steps:
            sensor = replace(sensor, phase_steps_rad=-sensor.phase_steps_rad)
        shape = (len(frequencies), len(sensor.phase_steps_rad), *self._window.shape)
        zeros = np.broadcast_to(np.zeros((), decoder.dtype), shape)
        return Capture(zeros, sensor, saturation_level=decoder.saturation_level)

    def _complete(self, header: Capture, stored: Stored, profile: SensorProfile) -> None:
        """Add the stated lens and range, and find the values of each frame."""
        self._header = replace(
            header,
            camera=stated_camera(profile, header.camera),
            depth_range_m=profile.depth_range_m or header.depth_range_m,
        )
        self.sensor = header.sensor
        per_frame = exact_stamps(self._files, self.frame_counts)
        per_frame |= per_frame_values(stored, profile, self.frame_counts)
        self._per_frame = {field: self._window.cut(values) for field, values in per_frame.items()}
        if (truth := stored_truth(stored, header, self._window, self.frame_count)) is not None:
            self._per_frame["ground_truth_m"] = truth

    def _lay_out(
        self, members: list[Chosen], stored: Stored, profile: SensorProfile, frequencies: int
    ) -> list[np.ndarray]:
        """Find where the frames lie in the arrays, and return the phase steps that fit this layout."""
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
            except LayoutMismatch as misfit:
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


def _for_depth(profile: SensorProfile, arrays: list[Chosen], frequencies: tuple[float, ...]) -> SensorProfile:
    """The profile with the stored frequencies, and with the axes that the arrays' names show."""
    letters = COMPONENTS[profile.components or "depth"]
    warn_if_swapped(arrays, letters)
    depth = arrays[-1 if letters == "ad" else 0]
    if not profile.depth_unit_m:
        check_resolution(f"{depth.path} {depth.names[0]}".strip(), depth.dtype)
    axes = profile.axes or (None if profile.images or profile.shape else evident_axes(arrays, letters))
    return replace(profile, axes=axes, frequencies_hz=frequencies or None)
