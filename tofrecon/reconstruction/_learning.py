"""Which frames of a recording teach its camera, so that none decides for all others."""

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import cell_sums
from tofrecon.reconstruction.effects.camera import CameraEffects
from tofrecon.reconstruction.effects.lessons import combined, log_weight

# The lessons that are kept, and those that may follow each other at once if each shows something new.
_KEPT, _AT_ONCE = 6, 4
# A lesson's weight falls by e in the time of so many more, which lets the camera warm up.
_MEMORY = 8
# A frame is new if its waves differ from the last lesson's by this share of their length.
_NEW = 0.25
_STRIDE, _CELL = 4, 4


class Learning:
    """The lessons so far. On average, one is taken in each `interval` of frames."""

    def __init__(self, interval: int) -> None:
        self.camera: CameraEffects | None = None
        self._interval, self._clock, self._credit = interval, 0, _AT_ONCE * interval
        self._lessons: list[tuple[CameraEffects, float]] = []
        self._waves: np.ndarray | None = None

    def tick(self) -> None:
        """A frame has passed, usable or not."""
        self._clock, self._credit = self._clock + 1, min(self._credit + 1, _AT_ONCE * self._interval)

    def wants(self, frame: Capture) -> bool:
        if self._waves is None or self._credit == _AT_ONCE * self._interval:
            return True
        if self._credit < self._interval:
            return False
        waves = _waves(frame)
        return waves.shape != self._waves.shape or bool(
            np.linalg.norm(waves - self._waves) > _NEW * np.linalg.norm(waves)
        )

    def add(self, frame: Capture, lesson: CameraEffects) -> None:
        self._waves, self._credit = _waves(frame), self._credit - self._interval
        self._lessons.append((lesson, log_weight(lesson) + self._clock / (_MEMORY * self._interval)))
        self._lessons = sorted(self._lessons, key=lambda each: each[1])[-_KEPT:]
        lessons, log_weights = zip(*self._lessons, strict=True)
        self.camera = combined(lessons, log_weights, frame.sensor)


def _waves(frame: Capture) -> np.ndarray:
    """The samples less their level, summed over coarse cells."""
    with np.errstate(over="ignore", invalid="ignore"):
        samples = frame.samples[..., ::_STRIDE, ::_STRIDE].astype(np.float32)
        samples -= samples.mean(axis=1, keepdims=True)
    return cell_sums(np.nan_to_num(samples, posinf=0, neginf=0).astype(float), _CELL)
