"""Which frames of a recording teach its camera, so that none decides for all others."""

from tofrecon.model import Sensor
from tofrecon.reconstruction.effects.camera import CameraEffects
from tofrecon.reconstruction.effects.lessons import combined, log_weight

# The lessons that are kept, and those that may follow each other at once if each shows something new.
_KEPT, _AT_ONCE = 6, 4
# A lesson's weight falls by e in the time of so many more, which lets the camera warm up.
_MEMORY = 8
# A scene is new once this share of the view has changed since the last lesson.
_NEW = 0.5


class Learning:
    """The lessons so far. On average, one is taken in each `interval` of frames."""

    def __init__(self, interval: int) -> None:
        self.camera: CameraEffects | None = None
        self._interval, self._clock, self._credit = interval, 0, _AT_ONCE * interval
        self._lessons: list[tuple[CameraEffects, float]] = []
        self._novelty = 1.0

    def tick(self) -> None:
        """A frame has passed, usable or not."""
        self._clock, self._credit = self._clock + 1, min(self._credit + 1, _AT_ONCE * self._interval)

    def notice(self, novelty: float) -> None:
        """This share of the view has given way to another."""
        self._novelty += novelty

    @property
    def is_due(self) -> bool:
        return self._credit >= (1 if self._novelty >= _NEW else _AT_ONCE) * self._interval

    def add(self, sensor: Sensor, lesson: CameraEffects) -> None:
        self._novelty, self._credit = 0.0, self._credit - self._interval
        self._lessons.append((lesson, log_weight(lesson) + self._clock / (_MEMORY * self._interval)))
        self._lessons = sorted(self._lessons, key=lambda each: each[1])[-_KEPT:]
        lessons, log_weights = zip(*self._lessons, strict=True)
        self.camera = combined(lessons, log_weights, sensor)
