"""The image files that scenes are made of."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._files import require_file
from tofrecon.io._limits import check_size
from tofrecon.io._pfm import read_pfm

SUFFIXES = (".npy", ".png", ".tif", ".tiff", ".pfm")


def read_image(path: Path) -> np.ndarray:
    """An array in the file's own type, with its colour channels, if any, last."""
    suffix = require_file(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is no scene; give a Middlebury folder or a {' '.join(SUFFIXES)} file")
    if suffix == ".pfm":
        return read_pfm(path)
    try:
        if suffix == ".npy":
            mapped = np.lib.format.open_memmap(path, mode="r")
            check_size(str(path), mapped.shape)
            return np.array(mapped)
        if suffix != ".png":
            return _read_tiff(path)
        with iio.imopen(path, "r", plugin="pillow") as file:
            check_size(str(path), file.properties().shape)
            return file.read()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each decoder has its own exceptions for a damaged file.
        raise InputError(f"{path} is damaged or no {suffix} file ({error}); copy or save it again") from error


def read_map(path: Path) -> np.ndarray:
    """One number a pixel. A grey image may have been saved in colour."""
    image = read_image(path)
    if image.ndim == 3 and image.shape[-1] in (3, 4) and (image[..., :3] == image[..., :1]).all():
        image = image[..., 0]
    if image.ndim > 2:
        image = image.squeeze()
    if image.ndim != 2 or image.dtype.kind not in "iuf":
        raise InputError(
            f"{path} holds {image.dtype} values of shape {image.shape}; "
            "a scene is one image with one number a pixel, not a colour picture or a stack"
        )
    return image


def _read_tiff(path: Path) -> np.ndarray:
    import tifffile

    from tofrecon.io._tiff import read_page

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        check_size(str(path), series.shape)
        return np.reshape([read_page(page) for page in series.pages], series.shape)
