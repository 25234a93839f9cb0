"""Removing a camera's known effects from a frame. It fits nothing, and returns changed copies of the job.

Scattering and stray light are subtracted from the phasors. Offsets and harmonics go into the job's sensor,
and the blur into its imaging operator K, where the method then allows for them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Downsampling, ForwardModel, Glare, Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.effects import (
    Blur,
    Effect,
    Gains,
    Grid,
    OffsetPolynomial,
    PhaseOffsets,
    Scattering,
    StrayLight,
)
from tofrecon.model.glare import unscattered
from tofrecon.model.sensor import fundamentals, offset_images
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.effects.correction import corrected, real_parts, with_phasors
from tofrecon.reconstruction.signal.ranges import Ranges

# The error of predicted glare: as a share of its strength, and in radians of its phase.
_STRENGTH_ERROR, _PHASE_ERROR = 0.4, 0.05


def without_camera(job: Job, camera: ForwardModel) -> Job:
    """Correct the job for all of this camera's effects."""
    sensor = job.signal.sensor
    if not isinstance(job.signal, Ranges) and (whole := _sensor_with(camera, sensor)) is not sensor:
        job = replace(job, signal=replace(job.signal, sensor=whole))
    if (blur := camera.find(Blur)) and np.any(blur.values):
        job = replace(job, imaging=Downsampling(job.factor, blur.width_px * job.factor))
    if scattering := camera.find(Scattering):
        job = _without_glare(job, scattering.glare())
    if np.array_equal(camera.sensor.frequencies_hz, sensor.frequencies_hz):
        light = [
            each for each in camera.effects if not isinstance(each, Gains | PhaseOffsets | OffsetPolynomial)
        ]
        job = _without_light(job, [each for each in light if np.any(each.values)])
    return job


def without_halo(job: Job, halo: ForwardModel) -> Job:
    """Correct the job for a reflector's halo. Its shape is a guess, so a share of it counts as error."""
    seen, job = job.signal.filled_phasors, without_camera(job, halo)
    if (own := job.signal.filled_phasors) is seen:
        return job
    # What is left may be mostly halo too, so a pixel's own light counts as no more than the typical.
    light = np.minimum(power := squared(own).sum(axis=0), job.signal.typical(power))
    share = np.sqrt(squared(seen - own).sum(axis=0) / (light + job.signal.variance))
    return job.with_finding(Finding({}, _STRENGTH_ERROR / job.signal.sensor.wavenumbers.mean() * share))


@lru_cache(4)
def _sensor_with(camera: ForwardModel, stated: Sensor) -> Sensor:
    """Add the camera's offsets and waveforms to the stated sensor.

    Cached, because tables are derived from the sensor, and many frames have the same. A frame may lack some
    of the camera's frequencies. With a further one, the offsets do not hold, and the sensor stays as stated.
    """
    found, known = camera.whole_sensor, camera.sensor.frequencies_hz.tolist()
    wanted = stated.frequencies_hz.tolist()
    if not set(wanted) <= set(known):
        return stated
    order = list(range(len(known))) if wanted == known else [known.index(each) for each in wanted]
    waveforms = tuple(found.waveforms[index] for index in order)
    if not found.phase_offset_rad.any():
        return stated if waveforms == tuple(stated.waveforms) else replace(stated, waveforms=waveforms)
    offsets = offset_images(found)[order] + offset_images(stated)
    return replace(
        stated, waveforms=waveforms, phase_offset_rad=offsets[:, 0, 0] if offsets[0].size == 1 else offsets
    )


def _without_light(job: Job, effects: Sequence[Effect]) -> Job:
    """Undo effects that act on the light before the phase offsets do, such as a cover glass's return."""
    if not effects:
        return job
    signal, sensor, unit = job.signal, job.signal.sensor, job.signal.amplitude_unit or 1.0
    # Uniform stray light does not depend on the phasors, which can then stay on the GPU.
    is_uniform = all(isinstance(each, StrayLight) and each.is_uniform for each in effects)
    seen = np.zeros((len(signal.gains), 1, 1), np.complex64) if is_uniform else signal.ideal_phasors
    own, grid = np.array(seen), Grid(sensor, signal.shape)
    for effect in effects[::-1]:
        own = effect.rescaled(1 / unit).undo(own, grid)
    change = (own - seen) * (
        unit_phasor(offset_images(sensor)) * fundamentals(sensor).astype(np.complex64)[:, None, None]
    )
    signal = with_phasors(signal, change) if isinstance(signal, Ranges) else corrected(signal, change, 1.0)
    return replace(job, signal=signal, removed=(*effects, *job.removed))


def _without_glare(job: Job, glare: Glare) -> Job:
    """Undo the lens's scattering. Raw pixels that held nothing but glare are marked as having no depth."""
    if not glare.share:
        return job
    job, signal = replace(job, removed=(*job.removed, Scattering.of(glare))), job.signal
    seen = signal.ideal_phasors if isinstance(signal, Ranges) else signal.filled_phasors
    stray = glare.spread(real_parts(seen))
    if isinstance(signal, Ranges):
        return replace(job, signal=with_phasors(signal, _change(seen, stray, glare.share)))
    change, no_depth = _with_shadows(seen, stray, signal.variance, signal.sensor.phasor_spread, glare.share)
    job = replace(job, signal=corrected(signal, change, 1 / (1 - glare.share) ** 2))
    return job.with_finding(Finding({}, no_depth=no_depth))


@fused
def _change(seen: np.ndarray, stray_parts: np.ndarray, share: float) -> np.ndarray:
    return unscattered(seen, stray_parts[0] + 1j * stray_parts[1], share) - seen


@fused
def _with_shadows(
    seen: np.ndarray, stray_parts: np.ndarray, variance: np.ndarray, spread: float, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the change of the phasors, and the pixels whose remaining light could be an error in it."""
    change, stray = _change(seen, stray_parts, share), stray_parts[0] + 1j * stray_parts[1]
    own = seen + change
    strength, noise = squared(stray).sum(axis=0) + 1e-20, 2 * len(own) * spread * variance
    along = (own.real * stray.real + own.imag * stray.imag).sum(axis=0) / strength
    across = (squared(own).sum(axis=0) - along**2 * strength) / (noise + _PHASE_ERROR**2 * strength)
    like_glare = (strength > 4 * noise) & (np.abs(along) < _STRENGTH_ERROR) & (across < 3)
    # A dim surface looks like that in a pixel now and then, and a shadow in most.
    return change, like_glare & (box_mean(like_glare.astype(np.float32), 1) > 0.6)
