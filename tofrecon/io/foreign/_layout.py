"""Which stored axis is which, and where in them a frame lies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tofrecon.io.foreign._settings import MAX_STEPS

_USUAL_STEPS = 4
# More images than this in a row are taken for several frames, unless the steps are stated.
_MOST_UNSTATED_STEPS = 16


@dataclass(frozen=True)
class Layout:
    """`groups` holds the letters of each stored axis, slowest first, and `sizes` the size of each letter."""

    groups: tuple[str, ...]
    sizes: dict[str, int]

    @property
    def frame_count(self) -> int:
        return self.sizes.get("t", 1)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.get(letter, 1) for letter in "fnhw")

    def selections(self, frame: int) -> list[tuple[slice, ...]]:
        """The parts of the stored array that make up a frame. They join along their last sliced axis."""
        for axis, group in enumerate(self.groups):
            if "t" in group:
                runs, length = (math.prod(self.sizes[letter] for letter in side) for side in group.split("t"))
                starts = [(run * self.frame_count + frame) * length for run in range(runs)]
                return [(*[slice(None)] * axis, slice(start, start + length)) for start in starts]
        return [()]

    def arrange(self, parts: list[np.ndarray]) -> np.ndarray:
        """One frame, (F, N, H, W), from what its selections hold."""
        axis = next((axis for axis, group in enumerate(self.groups) if "t" in group), 0)
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
        letters = "".join(self.groups).replace("t", "")
        values = values.reshape([self.sizes[letter] for letter in letters])
        order = [letters.index(letter) for letter in "fnhw" if letter in letters]
        return values.transpose(order).reshape(self.frame_shape)


def fit_layout(
    shape: tuple[int, ...], axes: str, frequencies: int, steps: int | None, counting_axes: int
) -> Layout | None:
    """The reading of an array that agrees with what is stated, if there is one.

    Letters left out of `axes` come first, in the order t, f, n. Neighbours among these three may share an
    axis, as the f and n of eight PNG files do. An unstated t is the last resort, and shares only one of
    the `counting_axes`, those of files or pages: elsewhere a size that is a multiple is a mistake.
    """
    letters = "f" * (frequencies > 1 and "f" not in axes) + "n" * ("n" not in axes) + axes
    for candidate in [letters] if "t" in axes else [letters, "t" + letters]:
        for groups in sorted(_groupings(candidate, shape), key=lambda groups: max(map(len, groups))):
            axis = next((axis for axis, group in enumerate(groups) if "t" in group), 0)
            shared = groups[axis].replace("t", "") if "t" in candidate else ""
            if "t" in axes:
                is_doubtful = "f" in shared and "f" not in axes
            else:
                is_doubtful = bool(shared) and (axis >= counting_axes or (shared, frequencies) == ("f", 1))
            if not is_doubtful and (sizes := _sizes(groups, shape, frequencies, steps)):
                return Layout(groups, sizes)
    return None


def _groupings(letters: str, shape: tuple[int, ...]) -> Iterator[tuple[str, ...]]:
    """Each way to deal the letters out to the axes in order. An axis of size 1 may go without."""
    if not shape:
        if not letters:
            yield ()
        return
    for count in 1, 0, 2, 3:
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
        known = {"f": frequencies, "n": steps or (_USUAL_STEPS if "t" in group else 0)}
        known = {letter: known[letter] for letter in group if known.get(letter)}
        rest, left_over = divmod(size, math.prod(known.values()))
        if left_over or (len(known) == len(group) and rest != 1):
            return None
        sizes |= dict.fromkeys(group, rest) | known
    most = MAX_STEPS if "n" in groups and len(groups) > 3 else _MOST_UNSTATED_STEPS
    return sizes if steps or 3 <= sizes["n"] <= most else None
