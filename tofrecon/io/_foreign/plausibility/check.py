"""Whether a capture's samples agree with what is stated about them."""

import warnings

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.io._foreign.plausibility.depth import depth_problem
from tofrecon.io._foreign.plausibility.phases import phase_problem
from tofrecon.io._foreign.plausibility.samples import (
    clipping_problem,
    emptiness,
    encoding_problem,
    pattern_problem,
    three_components,
    without_offsets,
)
from tofrecon.model import Capture

_PATCH = (2, 4)
_PATCHES_A_SIDE = 24


def check_capture(capture: Capture) -> list[str]:
    """Give a `DataWarning` where the samples contradict the stated steps, sign, encoding or frequencies.

    It also warns of a depth image's unlikely unit or codes, and of a lens that does not fit the image.
    It looks at a few thousand pixels of the first frame, and returns the warnings' texts. Silence proves
    nothing: a flat wall, for one, fits any frequency and either sign. Apply a calibration first.
    """
    lens_problem = capture.camera and capture.camera.misfit(capture.shape)
    problems = [problem for problem in (first_problem(capture.frame(0)), lens_problem) if problem]
    for problem in problems:
        warnings.warn(problem, DataWarning, stacklevel=2)
    return problems


def first_problem(frame: Capture, *, with_phases: bool = True) -> str | None:
    """The first fault that the checks find. Only the checks of the phases depend on the frequencies."""
    if frame.depth_image is not None:
        return depth_problem(frame.depth_image)
    rows, columns = _patch_grid(frame.shape)
    stored = frame.samples[:, :, rows, columns]
    level = np.inf if frame.saturation_level is None else frame.saturation_level
    with np.errstate(all="ignore"):
        patches = np.where((stored >= level) | np.isinf(stored), np.nan, stored.astype(float))
        offsets = frame.sensor.phase_offset_rad
        offsets = offsets[:, rows, columns] if offsets.ndim == 3 else offsets[:, None, None, None]
        # Each of these faults also upsets the checks after it, so only the first is named.
        problem = emptiness(frame, patches)
        if not problem and patches.shape[2:4] == _PATCH:
            problem = (
                encoding_problem(patches, stored.dtype)
                or clipping_problem(patches, frame.saturation_level)
                or three_components(patches)
            )
            waves = without_offsets(patches, offsets, frame.sensor)
            problem = problem or pattern_problem(waves, frame.sensor)
            problem = problem or (phase_problem(waves, frame) if with_phases else None)
    return problem


def _patch_grid(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Row and column indices, (row, column, patch), of small patches spread evenly over the image."""
    height, width = (min(patch, side) for patch, side in zip(_PATCH, shape, strict=True))
    starts = [
        np.linspace(0, side - patch, min(side // patch, _PATCHES_A_SIDE)).astype(int)
        for patch, side in zip((height, width), shape, strict=True)
    ]
    top, left = (corner.ravel() for corner in np.meshgrid(*starts, indexing="ij"))
    return top + np.arange(height)[:, None, None], left + np.arange(width)[:, None]
