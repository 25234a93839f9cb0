"""How far apart the distances are that a capture's frequencies measure."""

import numpy as np
from scipy.ndimage import uniform_filter

from tofrecon.evaluation._images import resampled
from tofrecon.model import Capture

# A pixel's own noise would hide the few millimetres that matter.
WINDOW_PX = 3


def disagreements_m(capture: Capture, depth_m: np.ndarray) -> dict[str, np.ndarray]:
    """Each lower frequency's distance minus the highest one's, by name and from the lowest up.

    The stated offsets and waveforms are allowed for, and nothing else. `depth_m` only chooses the wrap.
    """
    sensor = capture.sensor
    if capture.depth_image is not None or np.ptp(sensor.frequencies_hz) == 0:
        return {}
    measured, top = sensor.phasors(capture.usable_samples()), sensor.frequencies_hz.argmax()
    depth = resampled(depth_m, capture.shape).astype(float)

    def unexplained(depth: np.ndarray) -> np.ndarray:
        return measured * sensor.phasors(sensor.response(depth)).conj()

    # With a wiggling waveform, one step leaves a part of the way to the highest frequency's own distance.
    for _ in range(3):
        depth += np.angle(unexplained(depth)[top]) / sensor.wavenumbers[top]
    rest = unexplained(depth)
    mean = uniform_filter(np.nan_to_num(rest), WINDOW_PX, axes=(1, 2))
    gaps = np.where(np.abs(rest) > 0, np.angle(mean), np.nan) / sensor.wavenumbers[:, None, None]
    megahertz = sensor.frequencies_hz / 1e6
    return {
        f"{megahertz[index]:g} MHz − {megahertz[top]:g} MHz": gaps[index]
        for index in np.argsort(megahertz)
        if megahertz[index] < megahertz[top]
    }
