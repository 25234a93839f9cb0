"""The arrays in which renderers save transients and phasors."""

from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._files import require_file
from tofrecon.io._limits import check_size


def map_array(path: Path) -> np.ndarray:
    """An .npy file's array, of which only the parts in use are in memory."""
    if require_file(path).suffix.lower() != ".npy":
        raise InputError(f"{path} is no .npy file; save the transient with numpy.save")
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged or no .npy file ({error}); copy or save it again") from error


def read_phasors(path: Path) -> np.ndarray | None:
    """Complex (F, H, W), from such an array or from mitransient's phasor film; None for any other scene."""
    if path.suffix.lower() != ".npy" or not path.is_file():
        return None
    array = map_array(path)
    is_film = array.ndim == 4 and array.shape[3] == 2 and array.dtype.kind == "f"
    if array.dtype.kind != "c" and not is_film:
        # More than an image's colours can only be bins.
        if array.ndim > 2 and min(array.shape[:3]) > 4:
            raise InputError(f"{path} has shape {array.shape}; if it is a transient, give --bin-width-ps")
        return None
    check_size(str(path), array.shape)
    if is_film:
        # The film has (H, W, F, 2), and its phases fall with the time of flight.
        return np.moveaxis(array[..., 0] - 1j * array[..., 1], -1, 0)
    return np.array(array, ndmin=3)
