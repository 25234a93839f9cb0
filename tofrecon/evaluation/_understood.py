"""A capture as the default method understood it, rebuilt from what its result records."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.model import Capture, FourierSeries, Glare, Result, Sensor
from tofrecon.reconstruction.effects.camera import CameraEffects
from tofrecon.reconstruction.motion.alignment import align


def as_understood(capture: Capture, result: Result) -> Capture:
    """With its exposures aligned, the offsets, waveforms and blur that were found, and without the glare."""
    if "motion_px" in result.parameters:
        capture = align(capture, result.parameters.get("exposure_times")).capture
    found = _found(result)
    blur_px = found.get("blur_px", 0.0) * capture.upsample or capture.blur_px
    capture = replace(capture, sensor=found_sensor(capture, result), blur_px=blur_px)
    glare = Glare(**found["glare"]) if "glare" in found else capture.glare
    if glare is None or not glare.share:
        return capture
    samples = capture.usable_samples()
    # Without its background, a pixel with a missing sample can count as dark.
    light = np.nan_to_num(samples - samples.mean(axis=1, keepdims=True))
    samples = samples + glare.removed(light) - light
    return replace(capture, samples=samples, saturation_level=None, glare=Glare())


def found_sensor(capture: Capture, result: Result) -> Sensor:
    found, sensor, count = _found(result), capture.sensor, len(capture.sensor.frequencies_hz)
    # With a dead frequency left out, the lists are shorter and do not say whose values they hold.
    if len(found.get("phase_offset_rad", ())) == count:
        polynomial = found.get("phase_offset_polynomial", [found["phase_offset_rad"]])
        offsets = CameraEffects(offsets_rad=tuple(map(tuple, polynomial))).offsets(capture.shape)
        sensor = replace(sensor, phase_offset_rad=offsets)
    if len(found.get("harmonics", ())) == count:
        series = np.array(found["harmonics"]) @ [1, 1j]
        sensor = replace(sensor, waveforms=tuple(FourierSeries(tuple(row)) for row in series))
    return sensor


def _found(result: Result) -> dict[str, Any]:
    return {name: result.parameters[name] for name in result.parameters.get("self_calibrated", ())}
