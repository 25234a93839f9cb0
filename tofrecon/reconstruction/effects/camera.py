"""What a frame has shown of its camera, and taking that out of a frame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Downsampling, Glare, Sensor, Source, Waveform
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import squared, turns
from tofrecon.model.effects import Effect, Grid, OffsetPolynomial, Scattering, StrayLight
from tofrecon.model.sensor import fundamentals, offset_images
from tofrecon.model.waveform import first_harmonics
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.effects.correction import corrected

# Glare is known to this share in strength, and to the second in phase.
_STRENGTH_ERROR, _PHASE_ERROR = 0.4, 0.05


@dataclass(frozen=True)
class CameraEffects:
    """What a capture does not state about its camera, and its data suggest.

    Attributes:
        frequencies_hz: those to which the offsets and waveforms belong.
        offsets_rad: each frequency's, for each term of a polynomial over the image. The first is their mean.
        blur_px: the lens's Gaussian blur, in sensor pixels.
        source: what indirect light has shown of it.
        light: stray light, and the caller's own effects, in the samples' unit.
        doubtful: the names of the effects that are taken out as far as they are likely, but not reported.
        information: how much its frame has narrowed the prior, in nats.
    """

    frequencies_hz: tuple[float, ...] = ()
    offsets_rad: tuple[tuple[float, ...], ...] | None = None
    waveforms: tuple[Waveform, ...] | None = None
    glare: Glare | None = None
    blur_px: float = 0.0
    source: Source | None = None
    light: tuple[Effect, ...] = ()
    doubtful: frozenset[str] = frozenset()
    information: float = 0.0

    def removed_from(self, job: Job) -> Job:
        """The job with a sensor and a K that have these effects, and without glare and stray light."""
        sensor = job.signal.sensor
        if (self.offsets_rad or self.waveforms) and self._order(sensor.frequencies_hz):
            job = replace(job, signal=replace(job.signal, sensor=_sensor_of(self, sensor, job.signal.shape)))
        if self.blur_px:
            job = replace(job, imaging=Downsampling(job.factor, self.blur_px * job.factor))
        job = without_glare(job, self.glare)
        if list(self.frequencies_hz) == sensor.frequencies_hz.tolist():
            job = without_light(job, self.light)
        return job.with_finding(Finding(found)) if (found := self._demanded._parameters()) else job

    def corrects_like(self, other: "CameraEffects") -> bool:
        """Whether both leave a frame the same light."""
        fields = "offsets_rad", "waveforms", "glare", "light"
        return all(getattr(self, name) == getattr(other, name) for name in fields)

    def offsets(self, shape: tuple[int, int]) -> np.ndarray:
        """(F,), or (F, H, W) if they vary over the image."""
        polynomial = np.array(self.offsets_rad or np.zeros((1, len(self.frequencies_hz))))
        if len(polynomial) == 1:
            return polynomial[0]
        return polynomial[0][:, None, None] + OffsetPolynomial.at_pixels(polynomial[1:].T, shape)

    def demanded(self) -> "CameraEffects":
        """Without the doubtful effects."""
        fields = {"offsets_rad": "phase_offset_rad", "waveforms": "harmonics", "glare": "glare"}
        absent: dict[str, Any] = {field: None for field, name in fields.items() if name in self.doubtful}
        terms = (
            self.offsets_rad and self.offsets_rad[: 1 if "phase_offset_polynomial" in self.doubtful else None]
        )
        light = tuple(each for each in self.light if name_of(each) not in self.doubtful)
        return replace(replace(self, offsets_rad=terms, light=light), **absent)

    @cached_property
    def _demanded(self) -> "CameraEffects":
        return self.demanded()

    @property
    def reported(self) -> list[str]:
        """The names of the effects that are not doubtful."""
        return self.demanded()._parameters().get("self_calibrated", [])

    def _order(self, frequencies_hz: np.ndarray) -> list[int]:
        """A later frame may lack a frequency. With one that was dead before, the offsets do not hold."""
        known, wanted = list(self.frequencies_hz), frequencies_hz.tolist()
        if wanted == known:
            return list(range(len(known)))
        return [known.index(f) for f in wanted] if set(wanted) <= set(known) else []

    def _parameters(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        named = []
        if self.offsets_rad:
            found["phase_offset_rad"] = list(self.offsets_rad[0])
            named.append(f"offsets of {', '.join(f'{offset:.2f}' for offset in self.offsets_rad[0])} rad")
            if len(self.offsets_rad) > 1:
                found["phase_offset_polynomial"] = [list(term) for term in self.offsets_rad]
                named[-1] += " that vary over the image"
        if self.waveforms:
            series = np.array([first_harmonics(g) for g in self.waveforms])
            found["harmonics"] = np.stack([series.real, series.imag], axis=-1).round(6).tolist()
            named.append(f"harmonics of {np.linalg.norm(series[:, 1:], axis=1).mean():.1%}")
        if self.glare:
            found["glare"] = {"widths_px": list(self.glare.widths_px), "shares": list(self.glare.shares)}
            named.append(f"glare of {self.glare.share:.1%}")
        if self.blur_px:
            found["blur_px"] = self.blur_px
            named.append(f"a blur of {self.blur_px:.2f} pixels")
        for effect in self.light:
            found[name_of(effect)] = [*found.get(name_of(effect), ()), *np.ravel(effect.values).tolist()]  # type: ignore[arg-type]
        named += dict.fromkeys(name_of(effect).replace("_", " ") for effect in self.light)
        notes = [f"self-calibration found {'; '.join(named)}"]
        if self.offsets_rad:
            notes.append(
                "a shift common to all depths stays unknown; `tofrecon calibrate CAPTURE.h5 -o CAL.h5 "
                "--known-distance ROW COLUMN METRES` fixes it"
            )
        return {**found, "self_calibrated": list(found), "notes": notes} if found else {}


@lru_cache(4)
def _sensor_of(camera: CameraEffects, stated: Sensor, shape: tuple[int, int]) -> Sensor:
    """The same object for each frame, so that the tables which are derived from it are made once."""
    order = camera._order(stated.frequencies_hz)
    if camera.offsets_rad:
        stated = replace(stated, phase_offset_rad=camera.offsets(shape)[order])
    return (
        replace(stated, waveforms=tuple(camera.waveforms[i] for i in order)) if camera.waveforms else stated
    )


def name_of(effect: Effect) -> str:
    """Its key in a result's parameters."""
    if isinstance(effect, OffsetPolynomial):
        return "phase_offset_polynomial"
    return re.sub("(?<=.)([A-Z])", r"_\1", type(effect).__name__).lower()


def without_light(job: Job, effects: Sequence[Effect]) -> Job:
    """For effects between the scene and the offsets."""
    if not effects:
        return job
    signal, sensor, unit = job.signal, job.signal.sensor, job.signal.amplitude_unit
    rotation, grid = turns(offset_images(sensor)), Grid(sensor, signal.shape)
    # What is merely added does not depend on the light, which can then stay on its device.
    is_uniform = all(isinstance(each, StrayLight) and each.patterns.size == 1 for each in effects)
    seen = np.zeros((len(signal.gains), 1, 1), np.complex64) if is_uniform else signal.ideal_phasors
    own = np.array(seen)
    for effect in effects[::-1]:
        own = effect.rescaled(1 / unit).undo(own, grid)
    change = (own - seen) * (rotation * fundamentals(sensor).astype(np.complex64)[:, None, None])
    return replace(job, signal=corrected(signal, change, 1.0), removed=(*effects, *job.removed))


def without_glare(job: Job, glare: Glare | None) -> Job:
    if glare is None or not glare.share:
        return job
    seen, spread = job.signal.filled_phasors, job.signal.sensor.phasor_spread
    stray = glare.spread(_parts(seen))
    change, no_depth = _unscattered(seen, stray, job.signal.variance, spread, 1 - glare.share)
    signal = corrected(job.signal, change, 1 / (1 - glare.share) ** 2)
    job = replace(job, signal=signal, removed=(*job.removed, Scattering.of(glare)))
    return job.with_finding(Finding({}, no_depth=no_depth))


@fused
def _parts(phasors: np.ndarray) -> np.ndarray:
    return np.stack([phasors.real, phasors.imag])


@fused
def _unscattered(
    seen: np.ndarray, stray_parts: np.ndarray, variance: np.ndarray, spread: float, kept: float
) -> tuple[np.ndarray, np.ndarray]:
    """The change of `Glare.removed`, and where what is left of a pixel's light could be an error in that."""
    stray = stray_parts[0] + 1j * stray_parts[1]
    own = (seen - stray) / kept
    strength, noise = squared(stray).sum(axis=0) + 1e-20, 2 * len(own) * spread * variance
    along = (own.real * stray.real + own.imag * stray.imag).sum(axis=0) / strength
    across = (squared(own).sum(axis=0) - along**2 * strength) / (noise + _PHASE_ERROR**2 * strength)
    like_glare = (strength > 4 * noise) & (np.abs(along) < _STRENGTH_ERROR) & (across < 3)
    # A dim surface looks like that in a pixel now and then, and a shadow in most.
    return own - seen, like_glare & (box_mean(like_glare.astype(np.float32), 1) > 0.6)
