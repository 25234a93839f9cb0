"""The frames to reconstruct: chosen, read, averaged and calibrated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io import check_capture
from tofrecon.model import Capture
from tofrecon.model.calibration import Calibration
from tofrecon.reconstruction._video import is_blank
from tofrecon.recording._average import Average, noise_of_mean
from tofrecon.recording._fingerprint import fingerprint
from tofrecon.recording._inputs import Inputs


@dataclass(frozen=True, eq=False)
class Frame:
    """The input of one frame of the result: the mean of one or more recorded frames.

    Attributes:
        position: its index in the result.
        capture: None if none of its input frames is usable.
        sources: the input frames in `capture`.
        problems: why each of its other input frames is left out.
        past: the fingerprint of the earlier frames that it draws on.
    """

    position: int
    capture: Capture | None
    sources: list[int]
    problems: dict[int, str]
    timestamp_s: np.ndarray | None
    past: str = ""

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint((self.capture, self.sources))


class Frames:
    """The chosen input frames in groups of `average`, the last of which may be smaller."""

    def __init__(
        self, inputs: Inputs, chosen: int | slice | None, average: int, calibration: Calibration | None
    ) -> None:
        self.chosen = _select(len(inputs), chosen)
        self.is_sequence = inputs.is_sequence and (chosen is None or isinstance(chosen, slice))
        if average > len(self.chosen):
            raise InputError(f"cannot average {average} frames out of {len(self.chosen)}; lower --average")
        self._inputs, self._average, self._calibration = inputs, average, calibration
        self._checked = False

    def __len__(self) -> int:
        return len(self.chosen[:: self._average])

    def only(self) -> Capture:
        """Read the single frame of a job that is no sequence. Its faults end the job, so they are raised."""
        return self._prepared(self._inputs.frame(self.chosen[0]), 1)

    def read(self, position: int) -> Frame:
        capture, mean, timestamp = None, None, None
        sources: list[int] = []
        problems: dict[int, str] = {}
        for index in self.chosen[position * self._average : (position + 1) * self._average]:
            try:
                frame = self._inputs.frame(index)
            except (InputError, OSError) as error:
                self._inputs.require_files(index)
                problems[index] = str(error)
                continue
            timestamp = frame.timestamps_s
            if is_blank(frame):
                problems[index] = "its samples are all missing, saturated or constant"
                continue
            sources.append(index)
            if capture is None:
                capture = frame
            else:
                mean = mean or Average(capture)
                mean.add(frame)
        if capture is None:
            return Frame(position, None, sources, problems, timestamp)
        capture = self._prepared(mean.frame() if mean else capture, len(sources))
        return Frame(position, capture, sources, problems, capture.timestamps_s)

    def _prepared(self, capture: Capture, averaged: int) -> Capture:
        # What no reconstruction reads need not travel to a worker, nor keep a run from resuming.
        capture = replace(capture, ground_truth_m=None, reference_distance_m=None, wall_distance_m=None)
        if self._calibration is not None:
            noise = noise_of_mean(self._calibration.noise, averaged)
            capture = replace(self._calibration, noise=noise).apply(capture)
        if not self._checked:
            self._checked = True
            check_capture(capture)
        return capture


def _select(count: int, chosen: int | slice | None) -> range:
    if chosen is None:
        return range(count)
    available = f"the input has frames 0 to {count - 1}" if count > 1 else "the input has only frame 0"
    if not isinstance(chosen, slice):
        if not -count <= chosen < count:
            raise InputError(f"there is no frame {chosen}; {available}")
        return range(chosen % count, chosen % count + 1)
    if chosen.step is not None and chosen.step < 1:
        raise InputError(f"the step between frames is {chosen.step}; give 1 or more")
    if not range(count)[chosen]:
        raise InputError(f"the range of frames is empty; {available}, and a range ends before its stop")
    return range(count)[chosen]
