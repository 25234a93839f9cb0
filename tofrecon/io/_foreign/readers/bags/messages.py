"""Topics of numbered messages, which a bag holds or a node has heard."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tofrecon.io._ros.topics import Topic

# A message in the index. Its form is a hash that similar messages share, and 0 if it cannot be read.
ROW = np.dtype([("logged_ns", "i8"), ("stamp_ns", "i8"), ("form", "i8"), ("file", "i8"), ("place", "i8", 3)])

_PROBES = 5


class Messages(ABC):
    """A `ROW` for each image, cloud and CameraInfo.

    Attributes:
        rows: by topic, in the order of recording.
        problems: by topic, why the first of its unreadable messages cannot be read.
    """

    kind: str
    rows: dict[str, np.ndarray]
    problems: dict[str, str]
    topics: list[Topic]

    @abstractmethod
    def message(self, name: str, row: np.void) -> Any:
        """The message of one of a topic's rows."""

    def close(self) -> None:  # noqa: B027
        """Release the files, if there are any."""

    def kinds(self, name: str) -> list[np.ndarray]:
        """A topic's readable messages, grouped by their form: the few largest groups, in that order."""
        rows = self.rows[name][self.rows[name]["form"] != 0]
        forms, firsts, counts = np.unique(rows["form"], return_index=True, return_counts=True)
        return [rows[rows["form"] == form] for form in forms[np.lexsort((firsts, -counts))[: 2 * _PROBES]]]

    def _topic(self, name: str) -> Topic:
        """The topic's description, from a message of its usual size and type.

        Several are tried, because a compressed message may still be broken.
        """
        topic = Topic(name, len(self.rows[name]), "", self.problems.get(name, ""))
        for row in spread(next(iter(self.kinds(name)), self.rows[name][:0])):
            topic = Topic.of(name, self.message(name, row), topic.count)
            if topic.channels or topic.is_lens:
                break
        return topic


def spread(rows: np.ndarray) -> np.ndarray:
    """A few of the rows, from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _PROBES)).astype(int)]
