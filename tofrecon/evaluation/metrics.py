"""How far a depth image is from the truth and from the samples, and whether its uncertainty says so."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tofrecon.errors import InputError
from tofrecon.evaluation._images import on_finest_grid
from tofrecon.model import Capture, Downsampling
from tofrecon.model._holes import filled
from tofrecon.model.capture import radial_depth

__all__ = ["Coverage", "DepthErrors", "data_residual", "depth_errors", "uncertainty_coverage"]

OUTLIER_M = 0.1


@dataclass(frozen=True)
class DepthErrors:
    """Absolute errors over all the pixels that have a ground truth.

    No pixel leaves the score by being invalid: it takes its nearest valid neighbour's depth, and it always
    counts in `outlier_share`. Where nothing is valid, that share is 1 and the rest is NaN.

    Attributes:
        outlier_share: of the pixels that are off by over 10 cm, or invalid.
        wrong_wrap_share: of the pixels more than half a wrap outside the range of true depths around them.
    """

    mean_m: float
    median_m: float
    rms_m: float
    outlier_share: float
    wrong_wrap_share: float


@dataclass(frozen=True)
class Coverage:
    """How an uncertainty matches the errors, over the pixels that have a depth, an uncertainty and a truth.

    Attributes:
        within_one_sigma, within_two_sigma: the shares of the errors; 0.68 and 0.95 if they were Gaussian.
    """

    median_uncertainty_m: float
    within_one_sigma: float
    within_two_sigma: float


def depth_errors(
    depth_m: np.ndarray, truth_m: np.ndarray, *, wrap_length_m: float = np.inf, edge_px: int = 1
) -> DepthErrors:
    """Score a depth image. Where the truth has another resolution, the coarser of the two is enlarged.

    Args:
        wrap_length_m: the shortest of the sensor's wrap lengths; without it, no wrap counts as wrong.
        edge_px: an edge misplaced by up to this many pixels is an error, but not a wrong wrap.
    """
    depth, truth = on_finest_grid(np.asarray(depth_m, float), np.asarray(truth_m, float))
    known = np.isfinite(truth)
    if not known.any():
        raise InputError("the ground truth has no finite pixel, so there is nothing to score against")
    valid = np.isfinite(depth)
    if not valid.any():
        return DepthErrors(np.nan, np.nan, np.nan, 1.0, np.nan)
    depth = filled(depth)
    error = np.abs(depth - truth)[known]
    nearest = ndimage.minimum_filter(np.where(known, truth, np.inf), 2 * edge_px + 1)
    farthest = ndimage.maximum_filter(np.where(known, truth, -np.inf), 2 * edge_px + 1)
    outside = np.maximum(nearest - depth, depth - farthest)[known]
    return DepthErrors(
        mean_m=float(error.mean()),
        median_m=float(np.median(error)),
        rms_m=float(np.sqrt(np.mean(error**2))),
        outlier_share=float(np.mean((error > OUTLIER_M) | ~valid[known])),
        wrong_wrap_share=float(np.mean(outside > wrap_length_m / 2)),
    )


def uncertainty_coverage(
    depth_m: np.ndarray, uncertainty_m: np.ndarray, truth_m: np.ndarray
) -> Coverage | None:
    """Score an uncertainty image; None if no pixel has all three values."""
    error, sigma = errors_and_uncertainties(depth_m, uncertainty_m, truth_m)
    if not error.size:
        return None
    return Coverage(
        float(np.median(sigma)), float(np.mean(error <= sigma)), float(np.mean(error <= 2 * sigma))
    )


def errors_and_uncertainties(
    depth_m: np.ndarray, uncertainty_m: np.ndarray, truth_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The absolute error and the uncertainty of each pixel that has both."""
    depth, sigma, truth = on_finest_grid(*(np.asarray(x, float) for x in (depth_m, uncertainty_m, truth_m)))
    known = np.isfinite(depth) & np.isfinite(sigma) & np.isfinite(truth)
    return np.abs(depth[known] - truth[known]), sigma[known]


def data_residual(capture: Capture, depth_m: np.ndarray) -> np.ndarray:
    """The RMS of a K ρ(depth) − y over each sensor pixel's difference measurements y, in the samples' unit.

    The amplitude a is the stored one, or else the best one for each pixel and frequency, so that no method's
    own estimate enters. Invalid depths are filled as in `depth_errors`. NaN where no measurement is usable.
    For a depth camera, it is the distance to the camera's own depth, in metres.
    """
    height, width = capture.shape
    factor = max(depth_m.shape[-1] // width, 1)
    if capture.is_sequence or depth_m.shape != (factor * height, factor * width):
        raise InputError(
            f"a depth of shape {depth_m.shape} does not fit samples of shape {capture.samples.shape}; "
            "give one frame, and a depth at a whole multiple of its resolution"
        )
    if not np.isfinite(depth_m).any():
        return np.full(capture.shape, np.nan)
    if (own := radial_depth(capture)) is not None:
        return np.abs(Downsampling(factor)(filled(depth_m)) - own)
    measured = capture.sensor.differences(capture.usable_samples()).astype(float)
    usable = np.isfinite(measured)
    imaging = Downsampling(factor, capture.blur_px * factor / capture.upsample)
    model = np.where(usable, imaging(capture.sensor.measurements(filled(depth_m))), 0)
    measured = np.where(usable, measured, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        if capture.amplitude is None:
            amplitude = np.fmax((model * measured).sum(axis=1) / (model**2).sum(axis=1), 0)
        else:
            amplitude = capture.amplitude if capture.amplitude.ndim == 3 else capture.amplitude[:, None, None]
        squares = (amplitude[:, None] * model - measured) ** 2
        return np.sqrt(squares.sum(axis=(0, 1)) / usable.sum(axis=(0, 1)))
