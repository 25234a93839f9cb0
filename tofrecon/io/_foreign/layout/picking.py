"""Frames that hold more images than their phase steps, such as a grey or a dark one."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.io._foreign.layout.axes import USUAL_STEPS, Layout, fit_layout
from tofrecon.io._foreign.settings.options import positions
from tofrecon.io._foreign.settings.profile import SensorProfile

_MOST_IMAGES = 128


def fit_picked(
    shape: tuple[int, ...],
    axes: str,
    frequencies: int,
    steps: int | None,
    counting_axes: int,
    profile: SensorProfile,
) -> Layout | None:
    """As `fit_layout`, for the profile's `images` of each frame.

    They count all of a frame's images. Only if that cannot fit do they count those of each frequency.
    """
    images = [str(part) for part in np.ravel(np.array(profile.images))]
    in_a_row = axes.replace("f", ""), 1
    readings = [(axes, frequencies), in_a_row] if "f" in axes else [in_a_row, (axes, frequencies)]
    is_step_first = "f" in axes and "n" in axes[: axes.index("f")]
    counts = [count for count in range(1, _MOST_IMAGES + 1) if any(size % count == 0 for size in shape)]
    for letters, groups in readings:
        found = []
        for count in counts:
            picks = next(
                _picks(images, groups, count, frequencies, steps, is_step_first and groups == 1), None
            )
            if picks is not None and (layout := fit_layout(shape, letters, groups, count, counting_axes)):
                found.append(replace(layout, picks=picks))
        if found:
            return _likeliest(found, profile.shape)
    return None


def _picks(
    images: Sequence[str], groups: int, count: int, frequencies: int, steps: int | None, is_step_first: bool
) -> Iterator[np.ndarray]:
    """Each (F, N) choice from a frame of `groups` times `count` images that has the steps wanted."""
    of_frame, of_group = (
        [i for part in images for i in positions(part, size)] for size in (groups * count, count)
    )
    for picks in of_frame, [group * count + i for group in range(groups) for i in of_group]:
        size, left_over = divmod(len(picks), frequencies)
        if not left_over and (size == steps if steps else size >= 3):
            yield np.reshape(picks, (size, -1)).T if is_step_first else np.reshape(picks, (-1, size))


def _likeliest(layouts: list[Layout], stated_shape: Sequence[int] | None) -> Layout:
    """The layout with the likeliest number of images a frame, which a run of pages or files does not show."""

    def objections(layout: Layout) -> tuple[bool, ...]:
        count, (frequencies, steps, *_) = _stored_images(layout), layout.frame_shape
        is_stated = stated_shape is not None and count == np.prod(stated_shape[:-2])
        return not is_stated, count == frequencies * steps, steps != USUAL_STEPS

    best, *others = sorted(layouts, key=objections)
    if others and objections(others[0]) == objections(best):
        count, (*_, height, width) = _stored_images(best), best.frame_shape
        warnings.warn(
            f"a frame is taken to be {count} images, though {_stored_images(others[0])} would fit too; state "
            f"it, as in --shape {count} {height} {width}",
            DataWarning,
            stacklevel=2,
        )
    return best


def _stored_images(layout: Layout) -> int:
    return layout.sizes.get("f", 1) * layout.sizes["n"]
