"""The entries of drivers.toml."""

import re
import tomllib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._foreign.settings.profile_files import profile_of_table
from tofrecon.io._text import printable


@dataclass(frozen=True)
class Driver:
    """One entry, whose fields drivers.toml explains. `profile` holds its import options."""

    name: str
    profile: SensorProfile
    depth: Sequence[str]
    amplitude: Sequence[str] = ()
    lens: str = ""
    beside: Sequence[str] = ()
    named: str = ""
    types: Sequence[str] = ()
    unstated_unit: str = ""
    inverse_lens: bool = False

    def namespace(self, topic: str) -> str | None:
        """What precedes the driver's name for a depth in this topic; None if the topic has another name."""
        return next((topic.removesuffix(end) for end in self.depth if f"/{topic}".endswith(f"/{end}")), None)

    def is_certain(self, topic: str, frame_id: str, others: Collection[str]) -> bool:
        """Whether a topic with one of the driver's depth names cannot be another driver's."""
        if not self.named:
            return True
        is_beside = any(f"{self.namespace(topic)}{end}" in others for end in self.beside)
        return is_beside or bool(re.search(self.named, f"{topic} {frame_id}", re.IGNORECASE))


@cache
def known_drivers() -> tuple[Driver, ...]:
    drivers = []
    for name, table in tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8")).items():
        own = {field.name: table.pop(field.name) for field in fields(Driver) if field.name in table}
        drivers.append(Driver(name, profile_of_table(table | {"description": name}), **own))
    return tuple(drivers)


def driver_named(name: str) -> Driver:
    """The entry with this name, or with this word in its name."""
    wanted = name.lower().replace("_", "-")
    found = [driver for driver in known_drivers() if wanted in (driver.name, *driver.name.split("-"))]
    if not found:
        names = ", ".join(driver.name for driver in known_drivers())
        raise InputError(f"there is no driver '{printable(name)}'; choose --driver from {names}")
    return min(found, key=lambda driver: driver.name != wanted)
