"""Reporting what self-calibration has found: the result's parameters, and the note that a user reads.

Only effects with very strong evidence are reported or kept in a calibration. Nothing here changes a depth.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.model import ForwardModel, Sensor
from tofrecon.model.effects import (
    Blur,
    Gains,
    Harmonics,
    OffsetPolynomial,
    PhaseOffsets,
    Scattering,
    StrayLight,
)
from tofrecon.model.waveform import first_harmonics
from tofrecon.reconstruction.effects.unknowns import common_offsets

# An effect is reported from these log odds on. Below, it is only corrected, in proportion to its probability.
_SURE = 10.0
_SHIFT = (
    "a shift common to all depths stays unknown; `tofrecon calibrate CAPTURE.h5 -o CAL.h5 "
    "--known-distance ROW COLUMN METRES` fixes it"
)


def surely_present(camera: ForwardModel) -> ForwardModel:
    """Set the values of the camera's fitted effects to 0 where their evidence is not very strong."""
    odds = dict(camera.posterior.log_odds) if camera.posterior else {}
    # Offsets that vary over the image have a mean as well.
    if (varying := odds.get(OffsetPolynomial().name, 0)) >= _SURE:
        odds[PhaseOffsets().name] = varying
    unproven = {name: effect for name, effect in camera.named.items() if odds.get(name, _SURE) < _SURE}
    return camera.with_named(
        {
            name: PhaseOffsets(0 * effect.values)
            if isinstance(effect, PhaseOffsets)
            else effect.with_values(0 * effect.values)
            for name, effect in unproven.items()
            if effect.values is not None
        }
    )


def parameters_of(camera: ForwardModel, stated: Sensor) -> dict[str, Any]:
    """Describe the effects that a camera has beyond its `stated` sensor, as parameters of a result."""
    camera, found, named = surely_present(camera), {}, []
    offsets, polynomial = camera.find(PhaseOffsets), camera.find(OffsetPolynomial)
    means = (
        0 * stated.frequencies_hz
        if offsets is None
        else common_offsets(replace(camera, effects=(offsets,)).whole_sensor)
    )
    if means.any() or (polynomial and np.any(polynomial.values)):
        found["phase_offset_rad"] = ((means + common_offsets(stated) + np.pi) % (2 * np.pi) - np.pi).tolist()
        named.append(f"offsets of {', '.join(f'{offset:.2f}' for offset in found['phase_offset_rad'])} rad")
        if polynomial and np.any(polynomial.values):
            terms = np.reshape(polynomial.known_values, (len(means), -1)).T.tolist()
            found[polynomial.name] = [found["phase_offset_rad"], *terms]
            named[-1] += " that vary over the image"
    if (waveforms := camera.whole_sensor.waveforms) != stated.waveforms:
        series = np.array([first_harmonics(g) for g in waveforms])
        found["harmonics"] = np.stack([series.real, series.imag], axis=-1).round(6).tolist()
        named.append(f"harmonics of {np.linalg.norm(series[:, 1:], axis=1).mean():.1%}")
    for effect in camera.named.values():
        if not np.any(effect.values) or isinstance(
            effect, Gains | PhaseOffsets | OffsetPolynomial | Harmonics
        ):
            continue
        if isinstance(effect, Scattering):
            glare = effect.glare()
            found["glare"] = {"widths_px": list(glare.widths_px), "shares": list(glare.shares)}
            named.append(f"glare of {glare.share:.1%}")
        elif isinstance(effect, Blur):
            found["blur_px"] = effect.width_px
            named.append(f"a blur of {found['blur_px']:.2f} pixels")
        else:
            name = "stray_light" if isinstance(effect, StrayLight) else effect.name
            named += [name.replace("_", " ")] * (name not in found)
            found[name] = [*found.get(name, ()), *effect.known_values.tolist()]
    notes = [f"self-calibration found {'; '.join(named)}", *[_SHIFT] * ("phase_offset_rad" in found)]
    return {**found, "self_calibrated": list(found), "notes": notes} if found else {}
