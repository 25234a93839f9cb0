"""Choosing the effects that the fit has to estimate: those that neither the capture nor the options state.

It builds the chain of effects without values, and collects the fit's priors in `Unknowns`. It fits nothing,
and changes no sample. A new built-in effect is added in `unknown_camera`.
"""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model import Camera, Capture, ForwardModel, Glare, Sensor, Source, Status
from tofrecon.model.effects import (
    Blur,
    Effect,
    Gains,
    Grid,
    Harmonics,
    OffsetPolynomial,
    PhaseOffsets,
    Scattering,
    StrayLight,
)
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.signal.analysis import Signal

# The prior probability of multipath: in any capture, and in one that states its direct amplitude or was
# simulated without multipath.
_MULTIPATH_CHANCE, _IGNORED_CHANCE = 0.8, 1e-4


@dataclass(frozen=True, eq=False)
class Halo(StrayLight):
    """The glare of a saturated reflector. It belongs to its frame, and not to the camera."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What a fit has to find in a frame from which all known effects have been removed.

    Attributes:
        model: the camera's effects that are still in the frame, in its capture's unit of amplitude. Those
            that earlier frames have shown start from their values, and the model's posterior is the prior.
        free: the names of those that are fitted.
        stated_offsets: (F,), which come on top of the model's.
        gains: (F,), from which those of the frequencies start.
        capture_unit: the factor from the cells' amplitudes to the capture's; None if they are not in
            proportion.
        multipath_chance: the prior probability that the frame has any.
        source: the light source, if it is known, with its amplitude in the cells' unit.
        is_shifted: whether offsets that were found earlier have moved all depths by an unknown distance.
        has_intensity_error: whether `intensity_error.py` is to look for an intensity-related distance error.
    """

    model: ForwardModel
    free: list[str]
    stated_offsets: np.ndarray
    gains: np.ndarray
    capture_unit: float | None
    multipath_chance: float
    lens: Camera | None
    source: Source | None
    is_shifted: bool
    has_intensity_error: bool

    @classmethod
    def of(cls, job: Job, frame: Capture, model: ForwardModel, is_shifted: bool = False) -> "Unknowns":
        signal, source = job.signal, frame.source
        free = [
            name
            for name, effect in model.named.items()
            if effect.values is None and not isinstance(effect, Gains | Blur)
        ]
        if model.posterior:
            free = [name for name in model.named if name in free or name in model.posterior.sizes]
        ignored = frame.amplitude is not None or frame.has_multipath is False
        # Only frequencies that disagree can overrule the capture here. A bent plane may be the scene's own.
        chance = _IGNORED_CHANCE * (len(signal.gains) > 1) if ignored else _MULTIPATH_CHANCE
        chance = 1.0 if job.settings.multipath == "on" else chance
        if source and source.white_amplitude:
            unit = signal.amplitude_unit
            source = replace(source, white_amplitude=source.white_amplitude / unit if unit else None)
        offsets, corrects = (
            common_offsets(signal.sensor),
            job.settings.method == job.settings.self_calibrate == "auto",
        )
        has_intensity_error = corrects and len(offsets) == 1 and signal.amplitude is not None
        return cls(
            model,
            free,
            offsets,
            signal.gains,
            signal.amplitude_unit,
            chance,
            frame.camera,
            source,
            is_shifted,
            has_intensity_error,
        )

    @property
    def unit(self) -> float:
        return self.capture_unit or 1.0

    def on_cells(self, grid: Grid) -> ForwardModel:
        """Give the model in the cells' unit, with the stated offsets, and with 0 for all unknown values."""
        effects = {
            name: (
                each.with_values(np.zeros(np.size(each.priors(grid)[0].mean)))
                if each.values is None
                else each
            ).rescaled(1 / self.unit)
            for name, each in self.model.named.items()
        }
        model = self.model.with_named(effects | {"gains": Gains(np.log(self.gains))})
        stated = [PhaseOffsets(0 * self.gains, self.stated_offsets)] * bool(self.stated_offsets.any())
        return replace(model, effects=(*model.effects, *stated))


def ideal_model(job: Job) -> ForwardModel:
    """Build the model of the job's sensor without any effect."""
    return ForwardModel(
        job.signal.sensor.without_offsets(), job.signal.shape, (Gains(),), Harmonics(np.zeros(0))
    )


def unknown_camera(job: Job, frame: Capture) -> ForwardModel:
    """Build the model of the job's sensor with each effect that is to be fitted, still without values."""
    signal, settings = job.signal, job.settings
    effects: list[Effect] = []
    if settings.self_calibrate == "auto":
        # One frequency can tell scattering from the scene by its planes, but no other flaw.
        if len(signal.gains) > 1:
            effects += [
                StrayLight.of_cover_glass(signal.amplitude_unit * signal.typical(signal.amplitude, 1.0)),
                Harmonics(),
            ]
            # Offsets for each pixel come from a calibration, and hold.
            if signal.sensor.phase_offset_rad.ndim == 1:
                effects += [OffsetPolynomial(), PhaseOffsets()]
        has_phasors = isinstance(signal, Signal) or (signal.has_frequency and signal.amplitude is not None)
        if frame.glare is None and has_phasors:
            effects.append(Scattering())
    # The caller's own choice of a built-in effect takes the place of the usual one.
    built_in = [type(each) for each in settings.effects]
    effects = [each for each in settings.effects if each.values is None] + [
        each for each in effects if type(each) not in built_in
    ]
    widths = Glare.typical(0, signal.shape).widths_px
    effects = [
        replace(each, widths_px=each.widths_px or widths) if isinstance(each, Scattering) else each
        for each in effects
    ]
    model = ideal_model(job).with_effects(*(each for each in effects if not isinstance(each, Gains)))
    return replace(model, effects=model.effects[-1:] + model.effects[:-1])


def with_halo(model: ForwardModel, job: Job) -> ForwardModel:
    """Add the glare of the frame's saturated pixels to the model, if several frequencies can show it."""
    signal = job.signal
    if job.settings.self_calibrate == "off" or len(signal.gains) == 1 or signal.is_whole:
        return model
    assert isinstance(signal, Signal)
    if not (saturated := signal.flags & Status.SATURATED > 0).any():
        return model
    halo = Halo.of_halo(saturated, signal.amplitude_unit * float(np.abs(signal.filled_phasors).max()))
    return replace(model, effects=(model.effects[0], halo, *model.effects[1:]))


def common_offsets(sensor: Sensor) -> np.ndarray:
    """Give each frequency's stated phase offset (F,), or the circular mean of its pixels' offsets."""
    offsets = sensor.phase_offset_rad
    return offsets if offsets.ndim == 1 else np.angle(np.exp(1j * offsets[:, ::4, ::4]).mean(axis=(1, 2)))
