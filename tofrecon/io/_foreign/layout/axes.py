"""Which stored axis is which, and where in them a frame lies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tofrecon.io._foreign.settings.options import MAX_STEPS

USUAL_STEPS = 4
# More images than this in a row are taken for several frames, unless the steps are stated.
_MOST_UNSTATED_STEPS = 9


@dataclass(frozen=True)
class Layout:
    """The meaning of each axis of a stored array.

    `groups` holds the letters of each stored axis, slowest first, and `sizes` the size of each letter.

    The letter m counts taps, whose steps follow each other. `picks`, (F, N), numbers the images of a stored
    frame that are kept.
    """

    groups: tuple[str, ...]
    sizes: dict[str, int]
    picks: np.ndarray | None = field(default=None, compare=False)

    @property
    def frame_count(self) -> int:
        return self.sizes.get("t", 1)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        frequencies, taps, steps, *image = (self.sizes.get(letter, 1) for letter in "fmnhw")
        return (*((frequencies, taps * steps) if self.picks is None else self.picks.shape), *image)

    @property
    def is_transposed(self) -> bool:
        return self.groups.index("w") < self.groups.index("h")

    def selections(self, frame: int) -> list[tuple[slice, ...]]:
        """The parts of the stored array that make up a frame. They join along their last sliced axis."""
        for axis, group in enumerate(self.groups):
            if "t" in group:
                runs, length = (math.prod(self.sizes[letter] for letter in side) for side in group.split("t"))
                starts = [(run * self.frame_count + frame) * length for run in range(runs)]
                return [(*[slice(None)] * axis, slice(start, start + length)) for start in starts]
        return [()]

    def arrange(self, parts: list[np.ndarray]) -> np.ndarray:
        """One frame, (F, N, H, W), from the parts of the array that `selections` names."""
        axis = next((axis for axis, group in enumerate(self.groups) if "t" in group), 0)
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
        letters = "".join(self.groups).replace("t", "")
        values = values.reshape([self.sizes[letter] for letter in letters])
        order = [letters.index(letter) for letter in "fmnhw" if letter in letters]
        values = values.transpose(order)
        if self.picks is None:
            return values.reshape(self.frame_shape)
        return values.reshape(-1, *self.frame_shape[2:])[self.picks]


def fit_layout(
    shape: tuple[int, ...], axes: str, frequencies: int, steps: int | None, counting_axes: int
) -> Layout | None:
    """The reading of an array that agrees with what is stated, if there is one.

    Letters left out of `axes` come first, in the order t, f, n, and t only as the last resort. Neighbours
    among these three may share an axis, as the f and n of eight PNG files do. The first two axes count
    files and datasets, and up to `counting_axes` pages or a dump's frames; the others are an array's own.
    """
    letters = "f" * (frequencies > 1 and "f" not in axes) + "n" * ("n" not in axes) + axes
    for candidate in [letters] if "t" in axes else [letters, "t" + letters]:
        for groups in sorted(_groupings(candidate, shape), key=lambda groups: max(map(len, groups))):
            own = groups[counting_axes:]
            has_image = {"h", "w"} <= set(groups[2:])
            if has_image and not _is_far_fetched(groups, own, axes, frequencies):
                sizes = _sizes(groups, shape, frequencies, steps)
                if sizes and (steps or _is_likely_step_count(sizes, has_own_axis="n" in own)):
                    return Layout(groups, sizes)
    return None


def fit_taps(
    shape: tuple[int, ...], axes: str, frequencies: int, steps: int, counting_axes: int
) -> Layout | None:
    """As `fit_layout`, with the steps shared between two datasets, two files, or an axis of length 2."""
    for axis in [1, 0, *range(2, len(shape))] if steps >= USUAL_STEPS and steps % 2 == 0 else []:
        if shape[axis] == 2:
            rest = (*shape[:axis], 1, *shape[axis + 1 :])
            layout = fit_layout(rest, axes, frequencies, steps // 2, counting_axes)
            if (
                layout
                and all(layout.sizes[letter] == 1 for letter in layout.groups[axis])
                and "t" not in layout.groups[axis]
            ):
                groups = (*layout.groups[:axis], layout.groups[axis] + "m", *layout.groups[axis + 1 :])
                return Layout(groups, layout.sizes | {"m": 2})
    return None


def _is_far_fetched(groups: tuple[str, ...], own: tuple[str, ...], axes: str, frequencies: int) -> bool:
    """Whether a wrong shape or a forgotten frequency explains the array better than letters sharing axes."""
    with_frames = next((group for group in groups if "t" in group), "")
    if "t" in axes and "f" in with_frames and "f" not in axes:
        return True
    is_shared_unasked = "t" not in axes and len(with_frames) > 1
    if is_shared_unasked and (with_frames in own or (with_frames, frequencies) == ("tf", 1)):
        return True
    has_unnamed_axis = any(len(group) < 2 and not set(group) & set(axes) for group in own)
    return has_unnamed_axis and max(map(len, own)) > 1


def _is_likely_step_count(sizes: dict[str, int], *, has_own_axis: bool) -> bool:
    most = min(MAX_STEPS if has_own_axis else _MOST_UNSTATED_STEPS, sizes["h"], sizes["w"])
    return 3 <= sizes["n"] <= max(most, USUAL_STEPS)


def _groupings(letters: str, shape: tuple[int, ...]) -> Iterator[tuple[str, ...]]:
    """Each way to deal the letters out to the axes in order. An axis of size 1 may go without."""
    if not shape:
        if not letters:
            yield ()
        return
    for count in range(4):
        group = letters[:count]
        if (count == 0 and shape[0] > 1) or (count > 1 and set(group) & set("hw")) or count > len(letters):
            continue
        for rest in _groupings(letters[count:], shape[1:]):
            yield group, *rest


def _sizes(
    groups: tuple[str, ...], shape: tuple[int, ...], frequencies: int, steps: int | None
) -> dict[str, int] | None:
    sizes: dict[str, int] = {}
    for group, size in zip(groups, shape, strict=True):
        known = {"f": frequencies, "n": steps or (USUAL_STEPS if "t" in group else 0)}
        known = {letter: known[letter] for letter in group if known.get(letter)}
        rest, left_over = divmod(size, math.prod(known.values()))
        if left_over or (len(known) == len(group) and rest != 1):
            return None
        sizes |= dict.fromkeys(group, rest) | known
    return sizes
