"""What a fit has found of the camera, in the terms that other frames and calibrations use."""

from dataclasses import replace

import numpy as np

from tofrecon.model.effects import OffsetPolynomial, PhaseOffsets
from tofrecon.reconstruction.effects.camera import CameraEffects, name_of
from tofrecon.reconstruction.effects.cell_model import MULTIPATH, OFFSETS, SCATTERING, WAVEFORM
from tofrecon.reconstruction.effects.fit import Fit

# An effect is reported from these log odds on. Below, it is taken out as far as it is likely.
_DEMANDED = 10.0


def camera_of(fit: Fit, camera: CameraEffects) -> CameraEffects:
    model, chain, offsets = fit.model, fit.model.chain, fit.model.chain[OFFSETS]
    assert isinstance(offsets, PhaseOffsets)
    present = [index for index in fit.unknowns.free if model.values(index).any()]
    names = {OFFSETS: "phase_offset_rad", WAVEFORM: "harmonics", SCATTERING: "glare"}
    odds: dict[str, float] = {}
    for index, log_odds in fit.log_odds.items():
        name = names.get(index) or name_of(chain[index])
        odds[name] = max(odds.get(name, -np.inf), log_odds)
    varying = [index for index in present if isinstance(chain[index], OffsetPolynomial)]
    if OFFSETS in present or varying:
        means = (model.values(OFFSETS) + offsets.stated + np.pi) % (2 * np.pi) - np.pi
        terms = np.vstack([means, *(model.values(index).reshape(len(means), -1).T for index in varying)])
        camera = replace(camera, offsets_rad=tuple(map(tuple, terms.tolist())))
        odds["phase_offset_rad"] = max(odds["phase_offset_rad"], odds["phase_offset_polynomial"])
    light = (chain[index] for index in present if index < OFFSETS and index not in varying)
    source = fit.light.source_at(model.values(MULTIPATH))
    seen = fit.multipath_chance > 0.5 and len(camera.frequencies_hz) > 1
    return replace(
        camera,
        waveforms=model.waveform.sensor(model.grid.sensor).waveforms if WAVEFORM in present else None,
        glare=model.scattering.glare() if SCATTERING in present else None,
        source=replace(source, white_amplitude=(source.white_amplitude or 0) * fit.unknowns.unit)
        if seen
        else None,
        light=tuple(each.rescaled(fit.unknowns.unit) for each in light),
        information=fit.information,
        doubtful=frozenset(name for name, log_odds in odds.items() if log_odds < _DEMANDED),
    )
