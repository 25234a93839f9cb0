"""The modulation frequencies, under any of their usual names."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._foreign.readers.sources import UnknownContents, recognised_sensor
from tofrecon.io._foreign.settings.frequencies import format_frequencies, parse_frequencies
from tofrecon.io._foreign.settings.profile import SensorProfile, has_depth

_FREQUENCY_NAMES = [
    prefix + name
    for name in ("frequencies", "frequency", "freqs", "freq")
    for prefix in ("", "mod_", "modulation_")
]
_MOST_FREQUENCIES = 64


def frequencies_hz(beside: Stored, profile: SensorProfile) -> tuple[float, ...]:
    """The stated frequencies, or else those that the first file stores in a certain unit.

    Depth images may have none.
    """
    files, path = beside.files, beside.path
    name, stored, unit = _stored_frequencies(beside, path)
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
        if has_depth(profile):
            return ()
        if recognised_sensor(file) or "" in file.entries or profile.datasets:
            raise InputError(f"{path} does not store its frequencies; give them, as in --frequencies 12MHz")
        raise UnknownContents(f"{path}: it does not store its frequencies; give --frequencies")
    for other in files.paths[1:]:
        if not np.array_equal(_stored_frequencies(beside, other)[1], stored):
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


def _stored_frequencies(beside: Stored, path: Path) -> tuple[str, np.ndarray, str]:
    """Name, values and unit (if the name tells it) of the attribute or array that holds the frequencies."""
    files, file = beside.files, beside.files[path]
    attributes = file.attributes_near(beside.samples[path][0])
    last_parts = Counter(name.rpartition("/")[2].lower() for name in file.entries)
    # One inside a group or a struct counts if it is the only one of its name.
    candidates = {
        last: name for name in file.entries if last_parts[last := name.rpartition("/")[2].lower()] == 1
    }
    candidates |= {name.lower(): name for name in (*attributes, *file.entries)}
    # Espros lists all the frequencies that the camera offers under this name.
    if recognised_sensor(file):
        candidates.pop("modulation_frequencies", None)
    for unit in "Hz", "MHz", "":
        for stem in _FREQUENCY_NAMES:
            if name := candidates.get(f"{stem}_{unit.lower()}".rstrip("_")):
                entry = file.entries.get(name)
                if entry and (
                    entry.dtype.kind not in "iuf" or not 0 < np.prod(entry.shape) <= _MOST_FREQUENCIES
                ):
                    continue
                values = np.ravel(files.read_whole(path, name) if entry else attributes[name])
                if values.dtype.kind in "iuf":
                    return name, values.astype(float), unit
    return "", np.empty(0), ""
