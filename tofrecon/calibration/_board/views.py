"""The frames as pictures and as phasors, and the pixels that do not work."""

import cv2
import numpy as np

from tofrecon.calibration._weights import ratio
from tofrecon.model import Capture, Sensor
from tofrecon.model._phasors import unit_phasor

# A pixel is dead if its regression on its neighbours has a slope below the first value, where a sound one has
# 1, and that slope's standard error is below the second.
_LEAST_RESPONSE, _RESPONSE_ERROR = 0.3, 0.12
# A depth camera's depth is handled as a phase. Any frequency serves at which its errors are far below a turn.
_DEPTH_SENSOR = Sensor([60e6])


def box(image: np.ndarray, side: int) -> np.ndarray:
    """The mean over a square window, of a real or complex image."""
    if np.iscomplexobj(image):
        pairs = np.ascontiguousarray(image, np.complex64)[..., None].view(np.float32)
        return cv2.blur(pairs, (side, side)).view(np.complex64)[..., 0]
    return cv2.blur(image.astype(np.float32, copy=False), (side, side))


def angle_of(image: np.ndarray) -> np.ndarray:
    """`np.angle` of an image, to 2e-4 of its value and ten times as fast."""
    return np.where(image == 0, 0, cv2.phase(-image.real, -image.imag) - np.float32(np.pi))


def sensor_of(capture: Capture) -> Sensor:
    """The frequencies and steps of `phasors_of`."""
    stated = capture.sensor
    return _DEPTH_SENSOR if capture.depth_image else Sensor(stated.frequencies_hz, stated.phase_steps_rad)


def phasors_of(frame: Capture) -> np.ndarray:
    """(F, H, W), and 0 where a sample is saturated or missing. A depth camera's Z stays Z."""
    with np.errstate(invalid="ignore"):
        if (image := frame.depth_image) is None:
            phasors = frame.sensor.phasors(frame.usable_samples()).astype(np.complex64, copy=False)
        else:
            phasors = image.amplitude * unit_phasor(_DEPTH_SENSOR.wavenumbers[:, None, None] * image.depth_m)
    return np.where(np.isfinite(phasors), phasors, 0)


def dead_pixels(frames: list[np.ndarray]) -> np.ndarray:
    """(H, W): the pixels whose phasors do not follow their neighbours' over these frames, at any offset."""
    products = np.zeros_like(frames[0])
    information, measured = np.zeros(products.shape[1:], np.float32), np.zeros(products.shape[1:], bool)
    for phasors in frames:
        for product, image in zip(products, phasors, strict=True):
            neighbours = (9 * box(image, 3) - image) / 8
            power, usable = np.abs(neighbours) ** 2, image != 0
            # Texture and edges count as noise.
            weight = ratio(usable, box(np.abs(image - neighbours) ** 2, 5) + 1e-3 * power)
            product += weight * image * neighbours.conj()
            information += weight * power
            measured |= usable
    unresponsive = np.abs(products).sum(axis=0) < _LEAST_RESPONSE * information
    # A whole region without a measurement is a lamp or a reflection, which the next scene will not have.
    return (unresponsive & (information > _RESPONSE_ERROR**-2)) | (~measured & (box(measured, 5) > 0.5))


def picture_of(frame: Capture, dead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amplitude image for the corner search, and the mask of saturated pixels.

    Saturated pixels are made white, and missing ones are filled in from their nearest neighbours.
    """
    if frame.depth_image is None or frame.depth_image.amplitude is None:
        amplitudes, saturated = np.abs(phasors_of(frame)), frame.saturated().any(axis=(0, 1)) & ~dead
    else:
        saturated = np.isposinf(frame.depth_image.amplitude)
        amplitudes = np.nan_to_num(frame.depth_image.amplitude[None], posinf=0, neginf=0)
    image, missing = amplitudes.mean(axis=0), (amplitudes <= 0).any(axis=0) | dead
    if missing.all() or not missing.any():
        return image, saturated
    _, nearest = cv2.distanceTransformWithLabels(
        missing.view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    image = image[~missing][nearest - 1]
    image = np.where(missing, cv2.medianBlur(image, 3), image)
    return np.where(saturated, image.max(), image), saturated
