"""Finding rows of an image that never arrived. Drivers leave them at one value, and noise never does."""

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import box_sum

# A narrower row of coarsely rounded samples can be constant by chance.
_NARROWEST_PX = 16
# So many columns are compared first, which clears a sound frame without reading the rest.
_PROBED_COLUMNS = 8


def lost_rows(frame: Capture) -> np.ndarray:
    """Mark the rows (F, N, H) in which one image is constant while another varies in most pixels."""
    samples, width = frame.samples, frame.shape[1]
    if width < _NARROWEST_PX:
        return np.zeros(samples.shape[:-1], bool)
    first, *others = (samples[..., column] for column in range(0, width, width // _PROBED_COLUMNS))
    lost = np.ones(first.shape, bool)
    for other in others:
        lost &= other == first
        if not lost.any():
            return lost
    changes = ((samples[..., 1:] != samples[..., :-1]) & np.isfinite(samples[..., 1:])).mean(axis=-1)
    ceiling = np.inf if frame.saturation_level is None else frame.saturation_level
    lost &= (changes == 0) & (changes.max(axis=(0, 1)) > 0.5) & (samples[..., 0] < ceiling)
    # A frequency that is constant throughout is switched off.
    lost &= ~lost.all(axis=(1, 2), keepdims=True)
    # A packet ends within a row.
    return box_sum(lost[..., None], 1)[..., 0]
