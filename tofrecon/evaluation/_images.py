"""Making depth images comparable, pixel by pixel."""

import numpy as np

from tofrecon.errors import InputError


def resampled(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The same view at another resolution. Taking the nearest pixel invents no depth between surfaces."""
    if image.ndim != 2 or len(shape) != 2 or image.shape[0] * shape[1] != image.shape[1] * shape[0]:
        raise InputError(
            f"shapes {image.shape} and {shape} are not images of one view; crop or select a frame"
        )
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(image.shape, shape, strict=True)
    )
    return image[np.ix_(rows, columns)]


def on_finest_grid(*images: np.ndarray) -> list[np.ndarray]:
    finest = max(images, key=np.size).shape
    return [resampled(image, finest) for image in images]
