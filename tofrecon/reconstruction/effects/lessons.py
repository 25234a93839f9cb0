"""One camera from what several frames have shown of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tofrecon.model import FourierSeries, Glare, Sampled, Sensor, Source, Waveform
from tofrecon.model.effects import Effect, StrayLight
from tofrecon.reconstruction.effects.camera import CameraEffects
from tofrecon.reconstruction.effects.unknowns import common_offsets

# Offsets this far apart belong to different common shifts, and must not be averaged.
_SAME_OFFSETS_RAD = 0.15
# A frame pins down about so many directions of the camera's values. With its information, that gives their
# mean precision.
_DIRECTIONS = 4


def log_weight(lesson: CameraEffects) -> float:
    return 2 * lesson.information / _DIRECTIONS


def combined(lessons: Sequence[CameraEffects], log_weights: Sequence[float], sensor: Sensor) -> CameraEffects:
    """The weighted mean of the lessons that agree with most of the weight. `sensor` is as it was stated."""
    weights, stated = np.exp(np.subtract(log_weights, max(log_weights))), common_offsets(sensor)
    most = max(lessons, key=lambda each: len(each.frequencies_hz)).frequencies_hz
    weights *= [each.frequencies_hz == most for each in lessons]
    stated = stated[np.isin(sensor.frequencies_hz, most)]
    means = np.array(
        [
            each.offsets_rad[0] if w and each.offsets_rad else stated
            for each, w in zip(lessons, weights, strict=True)
        ]
    )
    apart = np.angle(np.exp(1j * (means[:, None] - means)))
    alike = (np.abs(apart).max(axis=2, initial=0) < _SAME_OFFSETS_RAD) & (weights > 0)
    support = alike @ weights
    best = int(np.argmax(np.where(support >= support.max() - 1e-9, weights, -1)))
    kept = [each for each, counts in zip(lessons, alike[best], strict=True) if counts]
    if len(kept) < 2:
        return lessons[best]
    shares = weights[alike[best]] / support[best]
    camera = lessons[best]
    if any(each.offsets_rad for each in kept):
        terms = np.zeros((len(kept), max(len(each.offsets_rad or ()) for each in kept), len(most)))
        for own, each in zip(terms, kept, strict=True):
            own[: len(each.offsets_rad or ())] = each.offsets_rad or 0
        terms[:, 0] = means[best] + apart[alike[best], best]
        camera = replace(camera, offsets_rad=tuple(map(tuple, np.tensordot(shares, terms, 1).tolist())))
    if any(each.waveforms for each in kept):
        own_waves = [g for g, f in zip(sensor.waveforms, sensor.frequencies_hz, strict=True) if f in most]
        by_frequency = zip(*(each.waveforms or own_waves for each in kept), strict=True)
        camera = replace(camera, waveforms=tuple(_mean_waveform(each, shares) for each in by_frequency))
    # A frame without edges, or without indirect light, says nothing against a blur or a source.
    blurs = [each.blur_px for each in kept if each.blur_px]
    camera = replace(
        camera,
        glare=_mean_glare([each.glare for each in kept], shares),
        blur_px=round(float(np.median(blurs)), 2) if blurs else 0.0,
        source=_median_source([each.source for each in kept if each.source]),
        light=_mean_light(camera.light, [each.light for each in kept], shares),
    )
    votes = [(share, each.reported) for share, each in zip(shares, kept, strict=True)]
    names = replace(camera, doubtful=frozenset()).reported
    doubtful = (name for name in names if sum(share for share, seen in votes if name in seen) < 0.5)
    return replace(camera, doubtful=frozenset(doubtful))


def _mean_waveform(waveforms: Sequence[Waveform], shares: np.ndarray) -> Waveform:
    table = shares @ [g.table() for g in waveforms]
    series = 2 * np.fft.rfft(table)[1:-1] / len(table)
    count = int(np.flatnonzero(np.abs(series) > 1e-9).max(initial=0)) + 1
    return FourierSeries(tuple(series[:count])) if count < math.isqrt(len(table)) else Sampled(table)


def _mean_glare(glares: Sequence[Glare | None], shares: np.ndarray) -> Glare | None:
    total: dict[float, float] = {}
    for glare, weight in zip(glares, shares.tolist(), strict=True):
        for width, share in zip(glare.widths_px, glare.shares, strict=True) if glare else ():
            total[width] = total.get(width, 0.0) + weight * share
    return Glare(tuple(total), tuple(total.values())) if total else None


def _median_source(sources: Sequence[Source]) -> Source | None:
    if not sources:
        return None
    white, *falloff = np.median(np.array([(each.white_amplitude, *each.falloff) for each in sources]), axis=0)
    return Source(float(white), tuple(falloff))


def _mean_light(
    best: tuple[Effect, ...], lights: Sequence[tuple[Effect, ...]], shares: np.ndarray
) -> tuple[Effect, ...]:
    """A cover glass is averaged. A halo and the caller's own effects stay as the best frame has them."""

    def is_glass(effect: Effect) -> bool:
        return isinstance(effect, StrayLight) and effect.patterns.size == 1

    parts = [
        share * effect.patterns.item() * np.asarray(effect.values)  # type: ignore[attr-defined]
        for share, light in zip(shares, lights, strict=True)
        for effect in filter(is_glass, light)
    ]
    glass = [StrayLight(np.sum(parts, axis=0), patterns=np.ones((1, 1, 1)))] if parts else []
    return *(effect for effect in best if not is_glass(effect)), *glass
