"""Timestamps, temperatures and distances."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._foreign.readers.sources import matching_names, recognised_sensor
from tofrecon.io._foreign.settings.options import KEYS
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.model.capture import PER_FRAME_FIELDS


def per_frame_values(stored: Stored, profile: SensorProfile, counts: list[int]) -> dict[str, np.ndarray]:
    """Each frame's timestamp, temperature and distance, by `Capture` field.

    `counts` are the numbers of frames in the stacks.
    """
    files, total = stored.files, sum(counts)

    def dataset(name: str) -> np.ndarray:
        return _gathered(
            stored, name, total, lambda path: files.read_whole(path, matching_names(files[path], name)[0])
        )

    def beside(name: str) -> np.ndarray:
        return _gathered(stored, name, total, lambda path: stored.in_file(path, name))

    found = {}
    for field in filter(KEYS.__contains__, PER_FRAME_FIELDS):
        source = getattr(profile, field)
        if source is not None:
            found[field] = one_a_frame(
                field, dataset(source) if isinstance(source, str) else np.array(source), counts
            )
        elif stored.in_first_file(field) is not None:
            with stored.trying(field):
                found[field] = one_a_frame(field, beside(field), counts)
    first = files[stored.path]
    if "timestamps_s" not in found and recognised_sensor(first) and "timestamps" in first.entries:
        # A recording that was cut short may lack its last timestamp; its frames are still good.
        values = dataset("timestamps")
        found |= {"timestamps_s": values} if values.shape == (total,) else {}
    return found


def one_a_frame(field: str, values: np.ndarray, counts: list[int]) -> np.ndarray:
    """One value for each frame, from values given for each frame, for each file, or once for all."""
    option, total = KEYS[field].replace("_", "-"), sum(counts)
    if len(values) not in (1, len(counts), total):
        raise InputError(
            f"there are {len(values)} {option} for {total} frame{'s' * (total > 1)}; give one for each frame"
        )
    if field.endswith("_m") and (values <= 0).all(axis=tuple(range(1, values.ndim))).any():
        raise InputError(f"{option} must be positive, in metres")
    return values if len(values) == total else np.repeat(values, counts if len(values) > 1 else total, axis=0)


def _gathered(stored: Stored, name: str, total: int, read: Callable[[Path], np.ndarray | None]) -> np.ndarray:
    """The first file's values if they cover all frames, and else those of all files in a row."""
    arrays = []
    for path in stored.files.paths:
        if (values := read(path)) is None:
            raise InputError(f"{path} has no {name}; store it in every file")
        values = values.squeeze().astype(float)
        arrays.append(values[None] if values.ndim in (0, 2) else values)
        if len(arrays[0]) == total:
            break
    if len({values.shape[1:] for values in arrays}) > 1:
        raise InputError(f"{name} differs in shape between the files; store one value a frame")
    return np.concatenate(arrays)
