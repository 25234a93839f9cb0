"""The chosen arrays of one or more files, read frame by frame as one array."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.layout.axes import Layout, fit_layout, fit_taps
from tofrecon.io._foreign.layout.picking import fit_picked
from tofrecon.io._foreign.readers.container import Index
from tofrecon.io._foreign.readers.sources import Files, choose_arrays
from tofrecon.io._foreign.settings.profile import SensorProfile, has_depth
from tofrecon.io._limits import check_frame_count, check_size

# Up to this many things along the first of four axes may as well be frequencies as frames.
_MOST_FREQUENCIES = 4
_STEP_COUNTS = range(3, 17)


class LayoutMismatch(InputError):
    """An error for arrays whose `shape` does not fit the stated options. Other options might fit."""

    shape: tuple[int, ...] = ()
    frequencies = 1


@dataclass(frozen=True)
class Wanted:
    """What a frame must hold: for each frequency, this many steps or components, if that is known.

    `counts` has one number for all frequencies, or one for each.
    """

    frequencies: int
    counts: tuple[int, ...]
    has_steps: bool

    @property
    def is_ragged(self) -> bool:
        return len(set(self.counts)) > 1

    def __str__(self) -> str:
        counts = " and ".join(map(str, self.counts if self.is_ragged else self.counts[:1])) or "3 or more"
        things = "phase steps" if self.has_steps else "component" + "s" * (self.counts != (1,))
        return f"{self.frequencies} frequenc{'y' if self.frequencies == 1 else 'ies'} with {counts} {things}"


@dataclass(frozen=True)
class Chosen:
    """The arrays that hold one file's samples. They all have this shape."""

    path: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class Joined(Chosen):
    """One array for each frequency, with unequal numbers of steps, end to end along that `axis`."""

    parts: tuple[tuple[Path, str], ...]
    axis: int
    step_counts: tuple[int, ...]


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
                [self._array(member, name, index[2:]) for name in member.names[of_names]]
                for member in self.members[of_files]
            ]
        )
        return np.stack([values.real, values.imag], -1) if self.members[0].dtype.kind == "c" else values

    def _array(self, member: Chosen, name: str, index: Index) -> np.ndarray:
        if isinstance(member, Joined):
            return np.concatenate([self.files.read(*part, index) for part in member.parts], member.axis)
        return self.files.read(member.path, name, index)


def choose(files: Files, profile: SensorProfile) -> list[list[Chosen]]:
    """The chosen arrays of each file."""
    chosen = []
    for path in files.paths:
        names = choose_arrays(files[path], profile.datasets)
        chosen.append([Chosen(path, (name,), *files[path].entries[name]) for name in names])
    if len({array.dtype.kind == "c" for arrays in chosen for array in arrays}) > 1:
        raise InputError("some of the arrays hold complex numbers and some do not; import one kind at a time")
    return chosen


def gather(chosen: list[list[Chosen]], frequencies: int) -> list[Chosen]:
    """One member of a stack for each file, which holds all of the file's chosen arrays."""
    firsts = [arrays[0] for arrays in chosen]
    if all(len(arrays) == 1 and len(arrays[0].shape) == 3 for arrays in chosen):
        joined = _joined(firsts, frequencies)
        # Files that could each hold whole frames follow each other.
        if joined and any(count % frequencies or count < 3 * frequencies for count in joined.step_counts):
            return [joined]
    members: list[Chosen] = []
    for first, arrays in zip(firsts, chosen, strict=True):
        odd = next((array for array in arrays if array.shape != first.shape), None)
        if odd is None:
            names = tuple(array.names[0] for array in arrays)
            members.append(Chosen(first.path, names, first.shape, np.result_type(*{a.dtype for a in arrays})))
        elif joined := _joined(arrays, frequencies):
            members.append(joined)
        else:
            raise InputError(
                f"{first.path}: {first.names[0]} has shape {first.shape}, but {odd.names[0]} has "
                f"{odd.shape}; choose datasets of one shape, or one for each frequency"
            )
    return members


def _joined(arrays: list[Chosen], frequencies: int) -> Joined | None:
    first = arrays[0]
    if len(arrays) != frequencies or any(len(array.shape) != len(first.shape) for array in arrays):
        return None
    sizes = list(zip(*(array.shape for array in arrays), strict=True))
    differing = [axis for axis, along in enumerate(sizes) if len(set(along)) > 1]
    if len(differing) != 1 or not set(counts := sizes[axis := differing[0]]) <= set(_STEP_COUNTS):
        return None
    shape = (*first.shape[:axis], sum(counts), *first.shape[axis + 1 :])
    dtype = np.result_type(*{array.dtype for array in arrays})
    return Joined(
        first.path, first.names, shape, dtype, tuple((a.path, a.names[0]) for a in arrays), axis, counts
    )


def stack_up(files: Files, chosen: list[Chosen], profile: SensorProfile, wanted: Wanted) -> list[Stack]:
    """One stack of all files if the files make frames together, and else one stack for each file."""
    first = chosen[0]
    if any(isinstance(member, Joined) and member.step_counts != wanted.counts for member in chosen):
        raise LayoutMismatch(f"{first.path}: the arrays' numbers of steps do not fit {wanted}; check --steps")
    odd = next(
        (one for one in chosen if (one.shape, len(one.names)) != (first.shape, len(first.names))), None
    )
    if not odd and (layout := _layout(files, chosen, profile, wanted)):
        return [Stack(files, chosen, layout)]
    stacks: list[Stack] = []
    for member in chosen:
        layout = _layout(files, [member], profile, wanted)
        if layout is None or (stacks and layout.frame_shape != stacks[0].layout.frame_shape):
            if layout is None and odd and odd.shape[1:] == first.shape[1:]:
                raise _misfit([member], profile, wanted)
            if odd:
                other = member if stacks else odd
                raise InputError(
                    f"{first.path} holds {_contents([first])}, but {other.path} holds {_contents([other])}; "
                    "give files with frames of one size"
                )
            raise _misfit(chosen, profile, wanted)
        stacks.append(Stack(files, [member], layout))
    return stacks


def _layout(files: Files, members: list[Chosen], profile: SensorProfile, wanted: Wanted) -> Layout | None:
    first, file = members[0], files[members[0].path]
    is_complex, rank = first.dtype.kind == "c", len(first.shape)
    shape = (len(members), len(first.names), *_untiled(first.shape, profile), *[2] * is_complex)
    axes = (profile.axes or "hw").replace("n", "" if is_complex else "n")
    counting_axes = 2 + file.counting_axes
    # Users may also name the axes of a MATLAB 7.3 file as HDF5 tools show them.
    for letters in [axes, axes[:-rank] + axes[-rank:][::-1]] if file.is_reversed and profile.axes else [axes]:
        layout = _fit(shape, letters + "n" * is_complex, counting_axes, profile, wanted)
        if layout is None or (isinstance(first, Joined) and layout.groups[2 + first.axis] != "n"):
            continue
        if (
            profile.axes
            or wanted.frequencies > 1
            or has_depth(profile)
            or _is_evident(layout, shape, counting_axes)
        ):
            check_size(
                f"{first.path}: a frame",
                tuple(size for letter, size in layout.sizes.items() if letter != "t"),
            )
            check_frame_count(str(first.path), layout.frame_count)
            return layout
    return None


def _fit(
    shape: tuple[int, ...], axes: str, counting_axes: int, profile: SensorProfile, wanted: Wanted
) -> Layout | None:
    frequencies, steps = wanted.frequencies, wanted.counts[0] if wanted.counts else None
    if wanted.is_ragged:
        axes, frequencies, steps = axes.replace("f", ""), 1, sum(wanted.counts)
    if profile.images:
        return fit_picked(shape, axes, frequencies, steps, counting_axes, profile)
    layout = fit_layout(shape, axes, frequencies, steps, counting_axes)
    if layout is None and steps and wanted.has_steps and not wanted.is_ragged:
        return fit_taps(shape, axes, frequencies, steps, counting_axes)
    return layout


def _untiled(shape: tuple[int, ...], profile: SensorProfile) -> tuple[int, ...]:
    """The shape with the stated frame in place of one tall image, as which some drivers deliver a frame."""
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


def _misfit(members: list[Chosen], profile: SensorProfile, wanted: Wanted) -> LayoutMismatch:
    along = f" along the axes {profile.axes}" if profile.axes else ""
    options = "--images, " * bool(profile.images) + "--axes, --frequencies, --steps and --components"
    what = str(wanted)
    if has_depth(profile):
        what, options = f"{str(profile.components).replace('-', ' and ')} images", "--axes and --components"
    error = LayoutMismatch(
        f"{members[0].path}: cannot read {_contents(members)} as {what}{along}. "
        f"Check {options} of `tofrecon import`"
    )
    error.shape, error.frequencies = members[0].shape, wanted.frequencies
    return error
