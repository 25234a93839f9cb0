"""A depth camera has unwrapped its phases itself, so its signal is restated where none can wrap."""

from dataclasses import replace

import numpy as np

from tofrecon.model import LIGHT_SPEED, Sensor
from tofrecon.model._phasors import turns
from tofrecon.reconstruction.signal.analysis import Signal

# The range takes up this share of the new period, which keeps its two ends apart.
_SHARE_OF_PERIOD = 0.7


def without_wraps(signal: Signal, radial_m: np.ndarray, far_m: float) -> Signal:
    """The same depths with the same noise, on the wraps of the camera's own `radial_m`."""
    far_m = float(np.fmax.reduce(radial_m, axis=None, initial=far_m))
    sensor = Sensor([_SHARE_OF_PERIOD * LIGHT_SPEED / (2 * far_m)])
    old, new = float(signal.sensor.wavenumbers[0]), float(sensor.wavenumbers[0])
    # A calibration or a correction may have moved them.
    phasors = signal.ideal_phasors * turns(-old * radial_m)
    phasors = np.abs(phasors) * turns(new * (radial_m + np.angle(phasors) / old))
    np.copyto(phasors, np.nan, where=np.isnan(signal.phasors))
    return replace(
        signal,
        sensor=sensor,
        phasors=phasors,
        measurements=np.stack([phasors.real, -phasors.imag], axis=1) * 2,
        variance=signal.variance * (signal.ideal_spread / sensor.phasor_spread * (new / old) ** 2),
        correction_variance=0.0,
    )
