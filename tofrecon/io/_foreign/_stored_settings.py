"""What a foreign file stores beside its samples, and how that combines with what is stated."""

import warnings
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign._advice import recognised_sensor
from tofrecon.io._foreign.readers.sources import Files, matching_names, refusal
from tofrecon.io._foreign.settings.frequencies import format_frequencies, parse_frequencies
from tofrecon.io._foreign.settings.options import KEYS
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.model import Camera
from tofrecon.model.capture import PER_FRAME_FIELDS

_FREQUENCY_NAMES = [
    prefix + name
    for name in ("frequencies", "frequency", "freqs", "freq")
    for prefix in ("", "mod_", "modulation_")
]
_MOST_FREQUENCIES = 64


def frequencies_hz(files: Files, profile: SensorProfile) -> tuple[float, ...]:
    """The stated frequencies, or else those that the first file stores in a certain unit."""
    path = files.paths[0]
    name, stored, unit = _stored_frequencies(files, path)
    if profile.frequencies_hz is not None:
        stated = parse_frequencies(profile.frequencies_hz)
        if len(stored) == len(stated) and not any(
            np.allclose(stored * hertz, stated, rtol=1e-3) for hertz in (1, 1e3, 1e6, 1e9)
        ):
            warnings.warn(
                f"{path} stores {name} = {stored.tolist()}, but {format_frequencies(stated)} is stated "
                "and used; check --frequencies",
                DataWarning,
                stacklevel=2,
            )
        return stated
    file = files[path]
    if not stored.size:
        if recognised_sensor(file.entries, file.attributes) or "" in file.entries or profile.datasets:
            raise InputError(f"{path} does not store its frequencies; give them, as in --frequencies 12MHz")
        raise refusal(file, "it does not store its frequencies; give --frequencies")
    for other in files.paths[1:]:
        if not np.array_equal(_stored_frequencies(files, other)[1], stored):
            raise InputError(
                f"{path} and {other} store different frequencies; if they make one frame together, give all "
                "with --frequencies, in the order of the files"
            )
    try:
        return parse_frequencies([f"{value}{unit}" for value in stored])
    except InputError as error:
        example = format_frequencies(stored * 1e6) if 0.1 <= stored.min() <= stored.max() < 1e3 else "90MHz"
        raise InputError(
            f"{path} stores {name} = {stored.tolist()}, which cannot be {unit or 'Hz'}; state the "
            f"frequencies with their unit, as in --frequencies {example}"
        ) from error


def stored_array(files: Files, name: str) -> np.ndarray | None:
    """An array of the first file that has the name which a capture would give it."""
    path = files.paths[0]
    return files.read_whole(path, name).squeeze() if name in files[path].entries else None


def stored_camera(files: Files) -> Camera | None:
    matrix = stored_array(files, "intrinsics")
    try:
        return None if matrix is None else Camera(matrix, stored_array(files, "distortion"))
    except InputError as error:
        message = f"{files.paths[0]}: the stored intrinsics are left out, as {error}"
        warnings.warn(message, DataWarning, stacklevel=2)
        return None


def per_frame_values(files: Files, profile: SensorProfile, counts: list[int]) -> dict[str, np.ndarray]:
    """Timestamps, temperatures and distances, by `Capture` field. `counts` are the frames of each stack."""
    first = files[files.paths[0]]
    is_espros = recognised_sensor(first.entries, first.attributes)
    found = {}
    for field in PER_FRAME_FIELDS:
        source = getattr(profile, field)
        if source is not None:
            values = _gathered(files, source, sum(counts)) if isinstance(source, str) else np.array(source)
            found[field] = one_a_frame(field, values, counts)
        elif field in first.entries:
            found[field] = one_a_frame(field, _gathered(files, field, sum(counts)), counts)
        elif field == "timestamps_s" and is_espros and "timestamps" in first.entries:
            # A recording that was cut short may lack its last timestamp; its frames are still good.
            values = _gathered(files, "timestamps", sum(counts))
            found |= {field: values} if values.shape == (sum(counts),) else {}
    return found


def one_a_frame(field: str, values: np.ndarray, counts: list[int]) -> np.ndarray:
    """The values for each frame, from those for each frame, for each file or for all."""
    option, total = KEYS[field].replace("_", "-"), sum(counts)
    if len(values) not in (1, len(counts), total):
        raise InputError(
            f"there are {len(values)} {option} for {total} frame{'s' * (total > 1)}; give one for each frame"
        )
    if field.endswith("_m") and (values <= 0).all(axis=tuple(range(1, values.ndim))).any():
        raise InputError(f"{option} must be positive, in metres")
    return values if len(values) == total else np.repeat(values, counts if len(values) > 1 else total, axis=0)


def _gathered(files: Files, name: str, total: int) -> np.ndarray:
    """The named array of the first file if that covers all frames, and else those of all files in a row."""
    arrays = []
    for path in files.paths:
        values = files.read_whole(path, matching_names(files[path], name)[0]).squeeze().astype(float)
        arrays.append(values[None] if values.ndim in (0, 2) else values)
        if len(arrays[0]) == total:
            break
    if len({values.shape[1:] for values in arrays}) > 1:
        raise InputError(f"{name} differs in shape between the files; store one value a frame")
    return np.concatenate(arrays)


def _stored_frequencies(files: Files, path: Path) -> tuple[str, np.ndarray, str]:
    """Name, values and unit (if the name tells it) of the attribute or array that holds the frequencies."""
    file = files[path]
    candidates = {name.lower(): name for name in (*file.attributes, *file.entries)}
    # Espros lists all the frequencies that the camera offers under this name.
    if recognised_sensor(file.entries, file.attributes):
        candidates.pop("modulation_frequencies", None)
    for unit in "Hz", "MHz", "":
        for stem in _FREQUENCY_NAMES:
            if name := candidates.get(f"{stem}_{unit.lower()}".rstrip("_")):
                entry = file.entries.get(name)
                if entry and (
                    entry.dtype.kind not in "iuf" or not 0 < np.prod(entry.shape) <= _MOST_FREQUENCIES
                ):
                    continue
                values = np.ravel(files.read_whole(path, name) if entry else file.attributes[name])
                if values.dtype.kind in "iuf":
                    return name, values.astype(float), unit
    return "", np.empty(0), ""
