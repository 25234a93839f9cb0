"""Testing a lens blur that the capture does not state, by reconstructing the frame once more with it.

`effects/blur.py` proposes a width from the edges. The deblurred depth replaces the first one only if it
explains the samples better, since rounded objects have soft edges under a sharp lens too.
"""

from dataclasses import replace

import numpy as np

from tofrecon.model import Downsampling
from tofrecon.model._filters import box_sum, cell_sums
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.effects import Blur
from tofrecon.reconstruction._job import Estimate, Finding, Job
from tofrecon.reconstruction.effects.blur import estimate_blur
from tofrecon.reconstruction.methods.auto.method import auto
from tofrecon.reconstruction.signal.analysis import Signal

# Beyond so many standard deviations of a pixel's noise, two depths differ and a residual is an outlier.
_SIGMAS = 3.0
# Without a blur, an upsampled result has pixels to spare, which lower its misfit by about this factor.
_OVERFIT = 1.1


def with_unstated_blur(job: Job[Signal], sharp: Estimate) -> tuple[Job, Estimate]:
    """Give the job and the estimate under the blur that the edges show, or unchanged if it fits no better."""
    signal, settings = job.signal, job.settings
    is_wanted = settings.self_calibrate == "auto" or any(isinstance(each, Blur) for each in settings.effects)
    # At one frequency and the sensor's resolution, any pixel can be fitted exactly without a blur.
    can_tell = len(signal.gains) > 1 or job.factor > 1
    if settings.fast or job.imaging.blur_px or not (is_wanted and can_tell and (blur := estimate_blur(job))):
        return job, sharp
    trial = replace(job, imaging=Downsampling(job.factor, blur * job.factor))
    deblurred = auto(replace(trial, progress=lambda done, total: None))
    if not _explains_better((trial, deblurred), (job, sharp)):
        return job, sharp
    note = f"self-calibration found a blur of {blur:.2f} pixels"
    found = Finding({"blur_px": blur, "self_calibrated": ["blur_px"], "notes": [note]})
    return trial.with_finding(found), deblurred


def _explains_better(new: tuple[Job[Signal], Estimate], old: tuple[Job[Signal], Estimate]) -> bool:
    """Compare two estimates' misfits where their depths differ. Elsewhere, they only fit the noise."""
    job = new[0]
    apart = np.asarray(cell_sums(np.abs(new[1].depth - old[1].depth), job.factor)) / job.factor**2
    disputed = np.asarray(box_sum(apart > _SIGMAS * job.signal.depth_noise_m, 1)) > 0
    slack = _OVERFIT if job.factor > 1 else 1.0
    return bool(np.nansum((_misfit(*new) - slack * _misfit(*old))[disputed]) < 0)


def _misfit(job: Job[Signal], estimate: Estimate) -> np.ndarray:
    """Compute the phasors' Cauchy loss (H, W) under an estimate, with each pixel's gain left free."""
    signal, brightness = job.signal, 1 if estimate.brightness is None else estimate.brightness
    light = brightness * unit_phasor(signal.sensor.wavenumbers[:, None, None] * np.asarray(estimate.depth))
    model = (job.imaging(light.real) + 1j * job.imaging(light.imag)) * signal.gains[:, None, None]
    seen = np.asarray(signal.ideal_phasors)
    along = np.maximum((seen * model.conj()).real.sum(axis=0), 0)
    left = squared(seen).sum(axis=0) - along**2 / (squared(model).sum(axis=0) + 1e-20)
    return np.log1p(np.maximum(left, 0) / (_SIGMAS**2 * np.asarray(signal.phasor_variance)))
