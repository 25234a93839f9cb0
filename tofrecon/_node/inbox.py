"""The latest messages of each topic, handed from the thread that receives them to the one that works."""

from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from threading import Event, Lock
from typing import Any

import numpy as np

from tofrecon.io._pairing import paired
from tofrecon.io._ros.images import stamp_ns

# An image may arrive this many frames after its partner.
KEPT = 10
# While it listens, small images are kept for longer, so that a slow cloud still finds its depth image.
_MOST_KEPT, _KEPT_BYTES = 100, 2**26
# Listening ends this long after the last topic first spoke: soon if all have, and later if some are silent.
_SETTLING_NS, _PATIENCE_NS = 500_000_000, 2_000_000_000


@dataclass(frozen=True)
class Arrival:
    """A message, with its number among those of its topic, and its time on a monotonic clock."""

    message: Any
    number: int
    time_ns: int


class Inbox:
    """The latest messages by topic: at first of all topics, and then of the chosen camera's only.

    Attributes:
        advertised: the topics that have a publisher.
        news: set by each message.
    """

    def __init__(self) -> None:
        self.advertised: Collection[str] = ()
        self.news = Event()
        self._followed: Collection[str] = ()
        self._queues: dict[str, deque[Arrival]] = {}
        self._lock, self._changed_ns = Lock(), 0

    def wants(self, name: str) -> bool:
        return not (followed := self._followed) or name in followed

    def add(self, name: str, message: Any, now_ns: int) -> None:
        with self._lock:
            if not self.wants(name):
                return
            if name not in self._queues:
                self._queues[name], self._changed_ns = deque(maxlen=_room_for(message)), now_ns
            queue = self._queues[name]
            queue.append(Arrival(message, queue[-1].number + 1 if queue else 0, now_ns))
        self.news.set()

    def follow(self, names: Collection[str]) -> None:
        with self._lock:
            self._followed, self._queues = names, {name: deque(self._queues[name], KEPT) for name in names}

    def listen(self, now_ns: int) -> None:
        """Hear all topics anew. Only the last messages stay, since earlier ones show the camera as it was."""
        with self._lock:
            self._followed, self._changed_ns = (), now_ns
            self._queues = {
                name: deque([own[-1]], _room_for(own[-1].message)) for name, own in self._queues.items()
            }

    def has_settled(self, now_ns: int) -> bool:
        with self._lock:
            wait_ns = _SETTLING_NS if self._queues.keys() >= set(self.advertised) else _PATIENCE_NS
            return bool(self._queues) and now_ns - self._changed_ns >= wait_ns

    def heard(self) -> dict[str, list[Arrival]]:
        with self._lock:
            return {name: list(queue) for name, queue in self._queues.items()}


def _room_for(message: Any) -> int:
    return min(KEPT + _KEPT_BYTES // (len(getattr(message, "data", ())) + 1), _MOST_KEPT)


def newest_frame(topics: Sequence[Sequence[Arrival]]) -> list[Arrival] | None:
    """The newest messages that make a frame, one of each topic, paired as in a bag.

    The order of arrival counts, since the camera's clock may restart.
    """
    frames = paired(
        [np.array([stamp_ns(arrival.message) for arrival in topic]) for topic in topics],
        [np.array([arrival.time_ns for arrival in topic]) for topic in topics],
    )
    return [topic[index] for topic, index in zip(topics, frames[-1], strict=True)] if len(frames) else None
