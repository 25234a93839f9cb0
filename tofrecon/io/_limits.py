"""The largest sizes that a file may declare, which are checked before anything is allocated."""

import math

from tofrecon.errors import InputError

# Real sensors hold under 2**25 samples a frame. A recording of any length streams frame by frame.
MAX_FRAME_VALUES = 2**28
MAX_LOADED_VALUES = 2**30
# Six days at 30 frames a second.
MAX_FRAMES = 2**24


def check_size(name: str, shape: tuple[int, ...], limit: int = MAX_FRAME_VALUES) -> None:
    """Refuse a declared shape before anything is allocated for it."""
    if math.prod(shape) > limit:
        raise InputError(
            f"{name} declares shape {shape}, over the limit of {limit:,} values read at once; "
            "check that the file is intact, or read a long recording frame by frame"
        )


def check_frame_count(name: str, count: int) -> None:
    if count > MAX_FRAMES:
        raise InputError(
            f"{name} declares {count:,} frames, over the limit of {MAX_FRAMES:,}; "
            "check that the file is intact"
        )
