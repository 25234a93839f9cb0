"""What the names and shapes of a depth camera's arrays say about their order."""

import re
import warnings

from tofrecon.errors import DataWarning
from tofrecon.io._foreign.layout.stacks import Chosen
from tofrecon.io._foreign.readers.roles import DEPTH_ROLES, ImageRole, role_of


def evident_axes(arrays: list[Chosen], letters: str) -> str | None:
    """The axes of a depth camera's arrays, if their names and shapes leave no choice.

    That holds for stacks of one component, and for all frames of one component before those of the other.
    """
    shape, half = arrays[0].shape, len(arrays) // 2
    # Where the last axis is the shortest, it may as well be the one that counts.
    is_stack = len(shape) == 3 and shape[0] > 1 and shape[2] > min(shape[:2])
    if "x" in letters:
        return {3: "hwn", 4: "thwn"}.get(len(shape)) if shape[-1] == len(letters) else None
    if len(letters) == 1:
        return "thw" if is_stack else None
    kinds = [re.sub(r"\d+", "", f"{array.path} {array.names[0]}") for array in arrays]
    if not half or kinds != [kinds[0]] * half + [kinds[-1]] * half or kinds[0] == kinds[-1]:
        return None
    # Two arrays of two images each may also be two frames.
    is_named = ImageRole.AMPLITUDE in map(_role, arrays)
    are_frames = len(shape) == 2 if half > 1 else is_stack and (shape[0] > 2 or is_named)
    return "nthw" if are_frames else None


def warn_if_swapped(arrays: list[Chosen], letters: str) -> None:
    depth, amplitude = (arrays[0], arrays[-1]) if letters == "da" else (arrays[-1], arrays[0])
    if len(letters) == 2 and _role(depth) is ImageRole.AMPLITUDE and _role(amplitude) in DEPTH_ROLES:
        other = "amplitude-depth" if letters == "da" else "depth-amplitude"
        warnings.warn(
            f"by their names, the depth and the amplitude are swapped; if so, give --components {other}",
            DataWarning,
            stacklevel=2,
        )


def _role(array: Chosen) -> ImageRole | None:
    return role_of(array.names[0] or array.path.stem) or role_of(array.path.parent.name)
