"""The frames as pictures and as phasors, and the pixels that do not work."""

import cv2
import numpy as np
from scipy.ndimage import distance_transform_edt, median_filter

from tofrecon.calibration._curve import ratio
from tofrecon.model import Capture

# A dead pixel follows its neighbours by less than this share, and the data must be able to tell.
_LEAST_RESPONSE, _RESPONSE_ERROR = 0.3, 0.12


def box(image: np.ndarray, side: int) -> np.ndarray:
    """The mean over a square window, of a real or complex image."""
    if np.iscomplexobj(image):
        pairs = np.ascontiguousarray(image, np.complex64)[..., None].view(np.float32)
        return cv2.blur(pairs, (side, side)).view(np.complex64)[..., 0]
    return cv2.blur(image.astype(np.float32), (side, side))


def phasors_of(frames: Capture) -> np.ndarray:
    """(T, F, H, W), and 0 where a sample is saturated or missing."""
    stack = [frames.sensor.phasors(frames.frame(t).usable_samples()) for t in range(frames.frame_count)]
    return np.nan_to_num(np.array(stack, np.complex64), copy=False)


def dead_pixels(phasors: np.ndarray) -> np.ndarray:
    """(H, W): those that do not follow their neighbours, whatever is in view and whatever their offset."""
    shape = phasors.shape[2:]
    response, information, measured = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    for images in phasors.swapaxes(0, 1):
        product = np.zeros(shape, complex)
        for image in images:
            neighbours = (9 * box(image, 3) - image) / 8
            # Texture and edges count as noise.
            scatter = box(np.abs(image - neighbours) ** 2, 5) + 1e-3 * np.abs(neighbours) ** 2
            weight = ratio(image != 0, scatter)
            product += weight * image * neighbours.conj()
            information += weight * np.abs(neighbours) ** 2
            measured |= image != 0
        response += np.abs(product)
    unresponsive = (response < _LEAST_RESPONSE * information) & (information > _RESPONSE_ERROR**-2)
    # A whole region without a measurement is a lamp or a reflection, which the next scene will not have.
    return unresponsive | (~measured & (box(measured, 5) > 0.5))


def amplitude_image(phasors: np.ndarray, saturated: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """One view's picture, in which saturated pixels are bright and missing ones resemble their neighbours."""
    amplitudes = np.abs(phasors)
    image, missing = amplitudes.mean(axis=0), (amplitudes == 0).any(axis=0) | dead
    if missing.all() or not missing.any():
        return image
    image = image[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]
    image = np.where(missing, median_filter(image, 3), image)
    return np.where(saturated & ~dead, np.percentile(image, 99.5), image).astype(np.float32)
