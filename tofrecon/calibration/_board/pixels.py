"""The last pass over the views, at full resolution: every pixel's own offset."""

import numpy as np

from tofrecon.calibration._board.from_phases import JointFit
from tofrecon.calibration._board.offsets import PlaneOffsets, fine_offsets, fine_pattern
from tofrecon.model._phasors import unit_phasor


def pixel_offsets(
    fit: JointFit, phasors: np.ndarray, noise: np.ndarray, rays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The whole (F, H, W) offsets, and the standard error of each pixel's own part.

    The `phasors` (V, F, H, W) are corrected for wiggling. `noise` (V, H, W) is their components' variance.
    """
    smooth, first = fit.phase_model.offsets_rad(), fit.planes.fine_rad
    on_plane = PlaneOffsets(smooth.shape)
    for view, seen in enumerate(fit.planes.seen_in_full()):
        if seen.any():
            phases = fit.phase_model.phases(fit.geometry, view, rays[seen], smooth[:, seen] + first[:, seen])[
                0
            ]
            sigmas = np.sqrt(noise[view][seen])
            on_plane.add(seen, phasors[view][:, seen] * unit_phasor(-phases) / sigmas)
    means, precisions = on_plane.result()
    patterns = [fine_pattern(phasors[:, i], noise, start) for i, start in enumerate(first)]
    own, errors = fine_offsets((first + means, precisions), tuple(np.stack(patterns, axis=1)))
    return smooth + own, errors
