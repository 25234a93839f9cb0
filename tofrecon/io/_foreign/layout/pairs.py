"""Which files of a folder hold the depth, and which amplitude belongs to each."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.roles import DEPTH_ROLES, ImageRole, role_of
from tofrecon.io._listing import natural_order
from tofrecon.io._pairing import paired

_MOST_NAMED = 4


def matched_files(paths: list[Path], letters: str) -> list[Path]:
    """The files of the components with these letters, paired by their numbers. Each file has one image.

    Files that are named alike but for their digits are one series. The order of the series is kept.
    """
    series: dict[tuple[object, ...], list[Path]] = defaultdict(list)
    for path in paths:
        series[tuple(natural_order(path)[::2])].append(path)
    groups = list(series.values())
    roles = [role_of(group[0].stem) or role_of(group[0].parent.name) for group in groups]
    wanted = (*DEPTH_ROLES, ImageRole.AMPLITUDE) if "a" in letters else DEPTH_ROLES
    if len(groups) > len(letters) and set(roles) & set(DEPTH_ROLES):
        is_kept = [
            role in wanted or (role is None and not set(roles) >= {ImageRole.AMPLITUDE}) for role in roles
        ]
        groups = [group for group, keep in zip(groups, is_kept, strict=True) if keep]
        paths = _without_others(
            paths, groups, f"hold no {'depth or amplitude' if 'a' in letters else 'depth'}"
        )
    if len(letters) != 2 or len(paths) < 3:
        return paths
    groups = _numbered_in_two(paths) if len(groups) == 1 else groups
    return _in_pairs(paths, *groups) if len(groups) == 2 else paths


def _numbered_in_two(paths: list[Path]) -> list[list[Path]]:
    """The two series, if the last number of the names tells them apart, as in 0007_0.png and 0007_1.png."""
    lasts = [(natural_order(path.with_suffix(""))[1::2] or [0])[-1] for path in paths]
    kinds = list(dict.fromkeys(lasts))
    return [[path for path, last in zip(paths, lasts, strict=True) if last == kind] for kind in sorted(kinds)]


def _in_pairs(paths: list[Path], first: list[Path], second: list[Path]) -> list[Path]:
    numbers = _frame_numbers(first, second)
    pairs = [(first[i], second[j]) for i, j in (paired(numbers) if numbers else ())]
    if 2 * len(pairs) < min(len(first), len(second)) or not pairs:
        if len(first) == len(second):
            return paths
        raise InputError(
            f"there are {len(first)} files like {first[0]}, but {len(second)} like {second[0]}, and their "
            "numbers do not pair them; give each frame's two files the same number"
        )
    # The first file may lack its partner, so only a whole pair shows which of the two comes first.
    if paths.index(pairs[0][0]) > paths.index(pairs[0][1]):
        pairs = [pair[::-1] for pair in pairs]
    _without_others(paths, pairs, "have no partner with their number")
    is_in_blocks = paths[: len(first)] == first and min(len(first), len(second)) > 1
    return [path for group in (zip(*pairs, strict=True) if is_in_blocks else pairs) for path in group]


def _frame_numbers(*groups: list[Path]) -> list[np.ndarray]:
    """For each series, the digits that change within either of them, read as one count or time."""
    tables = [np.array([natural_order(path)[1::2] for path in group], object) for group in groups]
    changing = [np.flatnonzero((table != table[0]).any(axis=0)) for table in tables]
    if tables[0].shape[1] == tables[1].shape[1] and np.isin(changing[0], changing[1]).any() | (
        not all(map(len, changing))
    ):
        changing = [np.union1d(*changing)] * 2
    if len(changing[0]) != len(changing[1]) or not len(changing[0]):
        return []
    values = np.vstack([table[:, columns] for table, columns in zip(tables, changing, strict=True)])
    keys = np.zeros(len(values), object)
    for column in values.T:
        keys = keys * 10 ** len(str(column.max())) + column
    keys -= keys.min()
    if keys.max() >= 2**62:
        keys = 2 * np.unique(keys, return_inverse=True)[1]
    return np.split(keys.astype(np.int64), [len(groups[0])])


def _without_others(paths: list[Path], groups: Sequence[Sequence[Path]], reason: str) -> list[Path]:
    kept = {path for group in groups for path in group}
    if others := [path for path in paths if path not in kept]:
        names = ", ".join(map(str, others[:_MOST_NAMED])) + ", ..." * (len(others) > _MOST_NAMED)
        warnings.warn(
            f"{len(others)} of the {len(paths)} files {reason}, and are left out: {names}",
            DataWarning,
            stacklevel=2,
        )
    return [path for path in paths if path in kept]
