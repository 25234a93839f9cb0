"""Glare, or scattering in the lens: the wide tails of its point-spread function, as a sum of Gaussians."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon._compute import frozen, where_resident
from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array
from tofrecon.model._phasors import joined


@dataclass(frozen=True)
class Glare:
    """The lens spreads `shares` of all light over Gaussians of `widths_px` sensor pixels.

        seen = light + Σ_j share_j (Gaussian_j ∗ light − light)

    `Glare()` is a lens that is known to have none.
    """

    widths_px: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        widths = finite_array("the glare's widths", self.widths_px).ravel()
        shares = finite_array("the glare's shares", self.shares).ravel()
        if len(widths) != len(shares) or (widths <= 0).any() or (shares < 0).any() or shares.sum() >= 0.5:
            raise InputError(
                "glare needs a positive width in pixels for each share, and shares from 0 that add up "
                f"to less than 0.5, not widths {widths.tolist()} and shares {shares.tolist()}"
            )
        object.__setattr__(self, "widths_px", tuple(widths.tolist()))
        object.__setattr__(self, "shares", tuple(shares.tolist()))

    @classmethod
    def typical(cls, share: float, shape: tuple[int, ...]) -> "Glare":
        """A lens with an equal part of `share` in each octave, up to a quarter of the image's side."""
        widths = max(shape) / 4 / 2.0 ** np.arange(6)
        return cls(tuple(widths), (share / len(widths),) * len(widths))

    @property
    def share(self) -> float:
        """The part of the light that is spread."""
        return float(np.sum(self.shares))

    def added(self, light: np.ndarray) -> np.ndarray:
        """Add the glare to images (..., H, W), as the lens does."""
        return (1 - self.share) * light + self.spread(light)

    def removed(self, seen: np.ndarray) -> np.ndarray:
        """Remove the glare from images: the inverse of `added`."""
        return unscattered(seen, self.spread(seen), self.share)

    def spread(self, images: np.ndarray) -> np.ndarray:
        """Σ_j share_j Gaussian_j ∗ images, mirrored at the border."""
        return gaussian_blurs(images, np.array(self.widths_px), np.array([self.shares]))[0]


def unscattered(seen: np.ndarray, spread: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """The light before a lens has `spread` this share. What is spread twice, about share², is neglected."""
    return (seen - spread) / (1 - share)


def gaussian_blurs(images: np.ndarray, widths_px: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """For each row of `mixtures`, Σ_j mixture_j Gaussian_j ∗ images (..., H, W), mirrored at the border.

    `Resident` real images are blurred on their device.
    """
    used = mixtures.any(axis=0)
    if not used.any():
        return np.zeros((len(mixtures), *images.shape), images.dtype)
    if images.dtype.kind == "c":
        real, imaginary = gaussian_blurs(np.stack([images.real, images.imag]), widths_px, mixtures).swapaxes(
            0, 1
        )
        return joined(real, imaginary) if images.dtype == np.complex64 else real + 1j * imaginary
    # In a basis of cosines, a blur with a mirrored border is a product.
    down, across, responses = _responses(images.shape[-2:], tuple(widths_px[used].tolist()))
    mixed = np.tensordot(mixtures[:, used].astype(np.result_type(images.dtype, np.float32)), responses, 1)
    return where_resident(_filtered, images, down, across, mixed)


def _filtered(images: Any, down: Any, across: Any, responses: Any) -> Any:
    spectrum = down @ images @ across.T
    return (
        down.T
        @ (responses.reshape(len(responses), *[1] * (images.ndim - 2), *spectrum.shape[-2:]) * spectrum)
        @ across
    )


@lru_cache(8)
def _responses(shape: tuple[int, ...], widths_px: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """Give the cosine bases down and across, and each Gaussian's frequency response in them."""
    (down, along_y), (across, along_x) = (_cosine_basis(side, min(widths_px)) for side in shape)
    responses = [np.outer(_response(along_y, width), _response(along_x, width)) for width in widths_px]
    return frozen(down), frozen(across), np.array(responses)


def _cosine_basis(size: int, width_px: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the orthonormal DCT that a Gaussian of this width lets pass, and their rad per pixel."""
    rates = np.pi * np.arange(size) / size
    rates = rates[rates * width_px < 3.7]
    rows = np.cos(rates[:, None] * (np.arange(size) + 0.5))
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32), rates.astype(np.float32)


def _response(rates: np.ndarray, width_px: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((width_px * rates) ** 2, 60))
