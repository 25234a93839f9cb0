"""The phase steps, in radians: no array if they are unknown, one for all frequencies, or one for each."""

import re
from collections.abc import Sequence

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._foreign.settings.options import COMPONENTS
from tofrecon.io._foreign.settings.profile import SensorProfile, stated_steps
from tofrecon.model._checks import finite_array

_NAME = "phase_steps_rad"


def phase_steps(stored: Stored, profile: SensorProfile, frequencies: int) -> list[np.ndarray]:
    """The stated steps, or else the stored ones."""
    stated, value = stated_steps(profile), stored.shared(_NAME)
    if COMPONENTS[profile.components or "steps"]:
        if stated:
            raise InputError(
                f"{profile.components} data have no phase steps; leave the steps out, and give "
                "--negate-steps if the sign is the other one"
            )
        if value is not None:
            stored.not_used(_NAME, f"{profile.components} data have no phase steps")
        return []
    if len(stated) not in (0, 1, frequencies):
        raise InputError(
            f"there are {len(stated)} lists of steps for {frequencies} frequencies; give one, or one each"
        )
    if value is None:
        return stated
    if stated:
        if value.size != stated[0].size or not np.allclose(np.cos(value.ravel() - stated[0]), 1):
            stored.not_used(_NAME, "other steps are stated")
        return stated
    rows = np.atleast_2d(finite_array(_NAME, value).squeeze())
    rows = rows.T if len(rows) != frequencies and rows.shape[-1] == frequencies and len(rows) > 1 else rows
    if rows.ndim > 2 or len(rows) not in (1, frequencies):
        raise InputError(f"{stored.path}: {_NAME} has shape {value.shape}; store one list, or give --steps")
    return [rows[0]] if (rows == rows[0]).all() else list(rows)


def split_steps(steps: list[np.ndarray], frequencies: int) -> list[np.ndarray]:
    """One list that runs through all frequencies, cut wherever its first angle comes again; else nothing."""
    if len(steps) != 1 or frequencies == 1:
        return []
    parts = np.split(steps[0], np.flatnonzero(steps[0] == steps[0][0])[1:])
    if len(parts) != frequencies or min(map(len, parts)) < 3:
        return []
    return parts[:1] if all(np.array_equal(part, parts[0]) for part in parts) else parts


def are_taps(names: Sequence[str]) -> bool:
    """Whether two datasets are named as a pixel's taps A and B."""
    if len(names) != 2:
        return False
    first, second = (
        re.findall(r"tap|[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) for name in names
    )
    return ("tap" in first and "tap" in second) or (set(first) - set(second), set(second) - set(first)) == (
        {"a"},
        {"b"},
    )


def twin_steps(steps: list[np.ndarray]) -> np.ndarray | None:
    """For each step of the first half, its one place in the second, if both halves have the same steps."""
    if len(steps) != 1:
        return None
    first, second = np.split(steps[0], 2)
    is_same = np.cos(first[:, None] - second) > 1 - 1e-6
    is_paired = (is_same.sum(axis=0) == 1).all() and (is_same.sum(axis=1) == 1).all()
    return len(first) + is_same.argmax(axis=1) if is_paired else None
