"""The chosen arrays of one or more files, read frame by frame as one array."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign._advice import Entry, likely_axes
from tofrecon.io._foreign.layout.axes import Layout, fit_layout
from tofrecon.io._foreign.readers.container import Index
from tofrecon.io._foreign.readers.sources import Files, choose_arrays
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._limits import check_frame_count, check_size

# Up to this many things along the first of four axes may as well be frequencies as frames.
_MOST_FREQUENCIES = 4


@dataclass(frozen=True)
class Chosen:
    """The arrays that hold one file's samples. They all have this shape."""

    path: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class Stack:
    """An array whose axes are the file, the dataset, the dataset's own, and the parts of a complex number."""

    files: Files
    members: list[Chosen]
    layout: Layout

    def frame(self, index: int) -> np.ndarray:
        """The stored values, (F, N, H, W)."""
        return self.layout.arrange([self._read(selection) for selection in self.layout.selections(index)])

    def _read(self, index: Index) -> np.ndarray:
        of_files, of_names = (*index, slice(None), slice(None))[:2]
        values = np.array(
            [
                [self.files.read(member.path, name, index[2:]) for name in member.names[of_names]]
                for member in self.members[of_files]
            ]
        )
        return np.stack([values.real, values.imag], -1) if self.members[0].dtype.kind == "c" else values


def choose(files: Files, profile: SensorProfile) -> list[Chosen]:
    chosen = []
    for path in files.paths:
        names = choose_arrays(files[path], profile.datasets)
        entries: list[Entry] = [files[path].entries[name] for name in names]
        for name, entry in zip(names, entries, strict=True):
            if entry.shape != entries[0].shape:
                raise InputError(
                    f"{path}: {names[0]} has shape {entries[0].shape}, but {name} has {entry.shape}; "
                    "choose datasets of one shape"
                )
        dtype = np.result_type(*{entry.dtype for entry in entries})
        chosen.append(Chosen(path, tuple(names), entries[0].shape, dtype))
    if len({member.dtype.kind == "c" for member in chosen}) > 1:
        raise InputError("some of the files hold complex numbers and some do not; import one kind at a time")
    return chosen


def stack_up(
    files: Files, chosen: list[Chosen], profile: SensorProfile, frequencies: int, steps: int | None
) -> list[Stack]:
    """One stack of all files if they make frames together, and else one for each, to follow each other."""
    first = chosen[0]
    odd = next(
        (one for one in chosen if (one.shape, len(one.names)) != (first.shape, len(first.names))), None
    )
    if not odd and (layout := _layout(files, chosen, profile, frequencies, steps)):
        return [Stack(files, chosen, layout)]
    stacks: list[Stack] = []
    for member in chosen:
        layout = _layout(files, [member], profile, frequencies, steps)
        if layout is None or (stacks and layout.frame_shape != stacks[0].layout.frame_shape):
            if layout is None and odd and odd.shape[1:] == first.shape[1:]:
                raise _misfit([member], profile, frequencies, steps)
            if odd:
                other = member if stacks else odd
                raise InputError(
                    f"{first.path} holds {_contents([first])}, but {other.path} holds {_contents([other])}; "
                    "give files with frames of one size"
                )
            raise _misfit(chosen, profile, frequencies, steps)
        stacks.append(Stack(files, [member], layout))
    return stacks


def _layout(
    files: Files, members: list[Chosen], profile: SensorProfile, frequencies: int, steps: int | None
) -> Layout | None:
    first, file = members[0], files[members[0].path]
    is_complex, rank = first.dtype.kind == "c", len(first.shape)
    shape = (len(members), len(first.names), *_untiled(first.shape, profile), *[2] * is_complex)
    axes = (profile.axes or "hw").replace("n", "" if is_complex else "n")
    # Users may also name the axes of a MATLAB 7.3 file as HDF5 tools show them.
    for letters in [axes, axes[:-rank] + axes[-rank:][::-1]] if file.is_reversed and profile.axes else [axes]:
        layout = fit_layout(shape, letters + "n" * is_complex, frequencies, steps, 2 + file.counting_axes)
        if layout and (profile.axes or _is_evident(layout, shape, 2 + file.counting_axes)):
            check_size(f"{first.path}: a frame", layout.frame_shape)
            check_frame_count(str(first.path), layout.frame_count)
            return layout
    return None


def _untiled(shape: tuple[int, ...], profile: SensorProfile) -> tuple[int, ...]:
    """Some drivers deliver a frame of the stated shape as one tall image."""
    frame = tuple(profile.shape or ())
    is_tiled = len(frame) > 2 and shape[-2:] == (np.prod(frame[:-1]), frame[-1])
    return shape[:-2] + frame if is_tiled else shape


def _is_evident(layout: Layout, shape: tuple[int, ...], counting_axes: int) -> bool:
    """Whether a layout that nobody stated can be trusted."""
    may_be_frequencies = "f" not in layout.sizes and 1 < layout.frame_count <= _MOST_FREQUENCIES
    own = layout.groups[counting_axes:]
    # In (T, 1, N, H, W) the one frequency has an axis of its own.
    return not (may_be_frequencies and "t" in own and shape[0] == 1) or own[:3] == ("t", "", "n")


def _contents(members: list[Chosen]) -> str:
    first = members[0]
    datasets = f"{len(first.names)} datasets of " if len(first.names) > 1 else ""
    return f"{f'{len(members)} files with ' if len(members) > 1 else ''}{datasets}shape {first.shape}"


def _misfit(members: list[Chosen], profile: SensorProfile, frequencies: int, steps: int | None) -> InputError:
    first = members[0]
    wanted = f"{frequencies} frequenc{'y' if frequencies == 1 else 'ies'} with "
    wanted += "2 components" if steps == 2 else f"{steps or '3 or more'} phase steps"
    guess = likely_axes(first.shape) if len(first.shape) > 2 else None
    hint = f"; the shape suggests --axes {guess}" if guess and guess != profile.axes else ""
    if guess and "f" in guess and (count := first.shape[guess.index("f")]) != frequencies:
        hint += f"{' with' if hint else '; the shape suggests'} {count} frequencies"
        hint += f", or --axes {guess.replace('f', 't')} for frames" if "t" not in guess else ""
    return InputError(
        f"{first.path}: cannot read {_contents(members)} as {wanted}"
        f"{f' along the axes {profile.axes}' if profile.axes else ''}. "
        f"Check --axes, --frequencies, --steps and --components of `tofrecon import`{hint}"
    )
