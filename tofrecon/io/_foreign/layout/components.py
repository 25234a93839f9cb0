"""What the names of a depth camera's arrays say about their order."""

import re
import warnings

from tofrecon.errors import DataWarning
from tofrecon.io._foreign.layout.stacks import Chosen
from tofrecon.io._foreign.readers.roles import DEPTH_ROLES, Role, role_of


def named_axes(arrays: list[Chosen]) -> str | None:
    """ "nthw" where all frames of one component come before those of the other, as from two folders."""
    kinds = [re.sub(r"\d+", "", f"{array.path} {array.names[0]}") for array in arrays]
    half, shape = len(kinds) // 2, arrays[0].shape
    are_halves = half and kinds == [kinds[0]] * half + [kinds[-1]] * half and kinds[0] != kinds[-1]
    has_frames = len(shape) == 2 if half > 1 else len(shape) == 3 and 1 < shape[0] < min(shape[1:])
    return "nthw" if are_halves and has_frames else None


def role_of_array(array: Chosen) -> Role | None:
    return role_of(array.names[0] or array.path.stem) or role_of(array.path.parent.name)


def warn_if_swapped(first: Role | None, last: Role | None, letters: str) -> None:
    """Of the roles that the names of the first and the last array have."""
    depth, amplitude = (first, last) if letters == "da" else (last, first)
    if len(letters) == 2 and depth is Role.AMPLITUDE and amplitude in DEPTH_ROLES:
        other = "amplitude-depth" if letters == "da" else "depth-amplitude"
        warnings.warn(
            f"by their names, the depth and the amplitude are swapped; if so, give --components {other}",
            DataWarning,
            stacklevel=2,
        )
