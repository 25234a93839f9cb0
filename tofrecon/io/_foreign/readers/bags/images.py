"""The frames of one camera in a bag."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.bags.messages import Messages, spread
from tofrecon.io._foreign.readers.timed import TimedImages
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._pairing import paired
from tofrecon.io._ros.images import pixels
from tofrecon.io._ros.meaning import Meaning, interpret
from tofrecon.io._ros.topics import Topic, choose_topics
from tofrecon.io._text import printable
from tofrecon.model import Camera


class BagImages(TimedImages):
    """The chosen topics of a bag, without their messages that are unreadable or of another size."""

    def __init__(self, path: Path, bag: Messages, profile: SensorProfile) -> None:
        super().__init__(path)
        with ExitStack() as on_failure:
            self._bag = on_failure.enter_context(closing(bag))
            self.kind, self.topics, self._stated = self._bag.kind, self._bag.topics, profile
            with self._naming_the_bag():
                self.choice = choose_topics(self.topics, profile)
            images = self.choice.images
            self._rows = [self._usual_rows(topic) for topic in images]
            self._pair(
                [topic.name for topic in images],
                [
                    ArrayInfo((count, *t.size), t.dtype)
                    for t, count in zip(images, self.choice.channels, strict=True)
                ],
                [rows["stamp_ns"] for rows in self._rows],
                [rows["logged_ns"] for rows in self._rows],
            )
            self.attributes = {"frame_id": self.choice.frame_id, "cloud_frame_id": images[0].frame_id}
            on_failure.pop_all()

    def close(self) -> None:
        self._bag.close()

    def completed(self, profile: SensorProfile) -> SensorProfile:
        return self._meaning.profile

    def camera(self, shape: tuple[int, ...]) -> Camera | None:
        if self._meaning.lens_problem:
            raise InputError(self._meaning.lens_problem)
        return self._meaning.camera

    def remarks(self) -> list[tuple[str, str]]:
        driver, others = (
            self.choice.driver,
            filter(None, (self.choice.lens, self.choice.cloud, self.choice.rays)),
        )
        remarks = {"driver": driver and driver.name, "explained by": " and ".join(t.name for t in others)}
        return [(label, text) for label, text in remarks.items() if text]

    @cached_property
    def _meaning(self) -> Meaning:
        lens, depth, cloud = self.choice.lens, self.choice.depth, self.choice.cloud
        kinds = self._bag.kinds(lens.name) if lens else []
        # Of two lenses that are stated equally often, the later one is no placeholder.
        kinds.sort(key=lambda rows: (-len(rows), -rows["logged_ns"][-1]))
        infos = [(self._bag.message(lens.name, rows[0]), len(rows)) for rows in kinds if lens]
        with self._naming_the_bag():
            return interpret(
                self.choice, self._stated, infos, self._pairs(depth, cloud) if depth and cloud else []
            )

    def _pairs(self, depth: Topic, cloud: Topic) -> list[tuple[Any, Any]]:
        """A few depth images, each with the cloud of the same instant."""
        own, other = (self._bag.kinds(topic.name)[0] for topic in (depth, cloud))
        numbers = paired([own["stamp_ns"], other["stamp_ns"]], [own["logged_ns"], other["logged_ns"]])
        return [
            (self._bag.message(depth.name, own[first]), self._bag.message(cloud.name, other[second]))
            for first, second in spread(numbers)
        ]

    def _usual_rows(self, topic: Topic) -> np.ndarray:
        rows = self._bag.kinds(topic.name)[0]
        if lost := topic.count - len(rows):
            unreadable = int(np.sum(self._bag.rows[topic.name]["form"] == 0))
            reasons = [f"in one, {printable(self._bag.problems.get(topic.name))}"] * bool(unreadable)
            reasons += ["some differ from the rest in size or type, as after a change of mode"] * (
                lost > unreadable
            )
            warnings.warn(
                f"{self.path}: {lost} of the {topic.count} messages on {printable(topic.name)} cannot be "
                f"used, and are left out: {', and '.join(reasons)}",
                DataWarning,
                stacklevel=2,
            )
        return rows

    def _read_image(self, stream: int, number: int) -> np.ndarray:
        message = self._bag.message(self.choice.images[stream].name, self._rows[stream][number])
        return pixels(message)[: self.choice.channels[stream]]

    @contextmanager
    def _naming_the_bag(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
