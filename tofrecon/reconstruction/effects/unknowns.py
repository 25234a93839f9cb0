"""What a capture and the options leave to the fit."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model import Camera, Capture, Glare, Sensor, Source, Status
from tofrecon.model.effects import Effect, Harmonics, OffsetPolynomial, PhaseOffsets, Scattering, StrayLight
from tofrecon.model.effects._harmonics import aliased_orders
from tofrecon.reconstruction._job import Job

# The chance of multipath: in any capture, and in one that states its direct amplitude, was simulated without
# multipath, or lacks the frequency on which its size depends.
_MULTIPATH_CHANCE, _IGNORED_CHANCE = 0.8, 1e-4


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Effects without values are fitted. Those with values are stated, or switched off.

    Attributes:
        sensor: without offsets.
        chain: the camera's effects in order. The last are the offsets, the waveform and the scattering.
        source: in the signal's `unit` of amplitude.
    """

    sensor: Sensor
    chain: tuple[Effect, ...]
    multipath_chance: float
    lens: Camera | None
    source: Source | None
    unit: float

    @classmethod
    def of(cls, job: Job, frame: Capture, known: bool) -> "Unknowns":
        """With `known`, the job is an ideal camera's already. Otherwise, only its stated glare is out."""
        signal, settings, sensor = job.signal, job.settings, job.signal.sensor
        # One frequency cannot tell a camera's flaws from the scene.
        free = not known and settings.self_calibrate == "auto" and len(signal.gains) > 1
        chain: list[Effect] = [
            each.rescaled(1 / signal.amplitude_unit)
            for each in settings.effects
            if each.values is None and not known
        ]
        if free:
            chain.append(StrayLight.of_cover_glass(signal.typical(signal.amplitude, 1.0)))
            if (saturated := signal.flags & Status.SATURATED > 0).any():
                brightest = float(np.abs(np.nan_to_num(signal.phasors)).max())
                chain.append(StrayLight.of_halo(saturated, brightest))
        # Offsets for each pixel come from a calibration, and hold.
        offsets = free and sensor.phase_offset_rad.ndim == 1
        count, widths = len(signal.gains), Glare.typical(0, signal.shape).widths_px
        chain += [OffsetPolynomial()] * offsets
        chain += [
            PhaseOffsets(None if offsets else np.zeros(count), common_offsets(sensor)),
            Harmonics(None if free else np.zeros(2 * count * len(aliased_orders(sensor)))),
            Scattering(widths_px=widths) if free and frame.glare is None else Scattering.of(Glare()),
        ]
        ignored = frame.amplitude is not None or frame.has_multipath is False or lacks_frequency(frame)
        chance = 1.0 if settings.multipath == "on" else _IGNORED_CHANCE if ignored else _MULTIPATH_CHANCE
        source = frame.source
        if source and source.white_amplitude:
            source = replace(source, white_amplitude=source.white_amplitude / signal.amplitude_unit)
        return cls(
            sensor.without_offsets(),
            tuple(chain),
            chance,
            frame.camera,
            source,
            signal.amplitude_unit,
        )

    @property
    def free(self) -> list[int]:
        """The indices of the unknown effects, from the chain's end."""
        return [index for index in range(-len(self.chain), 0) if self.chain[index].values is None]


def lacks_frequency(frame: Capture) -> bool:
    """Whether it is a depth camera's, with a nominal frequency."""
    return frame.depth_image is not None and not frame.depth_image.has_frequency


def common_offsets(sensor: Sensor) -> np.ndarray:
    """(F,): the stated offsets, or their mean direction if each pixel has its own."""
    offsets = sensor.phase_offset_rad
    return offsets if offsets.ndim == 1 else np.angle(np.exp(1j * offsets[:, ::4, ::4]).mean(axis=(1, 2)))
