"""A capture as the default method understood it."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, FourierSeries, Glare, Result
from tofrecon.reconstruction.effects.camera import CameraEffects


def with_found_camera(capture: Capture, result: Result) -> Capture:
    """The capture with the offsets, waveforms and blur that the result records, and without the glare."""
    found = {name: result.parameters[name] for name in result.parameters.get("self_calibrated", ())}
    sensor, count = capture.sensor, len(capture.sensor.frequencies_hz)
    # With a dead frequency left out, the lists are shorter and do not say whose values they hold.
    if len(found.get("phase_offset_rad", ())) == count:
        polynomial = found.get("phase_offset_polynomial", [found["phase_offset_rad"]])
        offsets = CameraEffects(offsets_rad=tuple(map(tuple, polynomial))).offsets(capture.shape)
        sensor = replace(sensor, phase_offset_rad=offsets)
    if len(found.get("harmonics", ())) == count:
        series = np.array(found["harmonics"]) @ [1, 1j]
        sensor = replace(sensor, waveforms=tuple(FourierSeries(tuple(row)) for row in series))
    blur_px = found.get("blur_px", 0.0) * capture.upsample or capture.blur_px
    capture = replace(capture, sensor=sensor, blur_px=blur_px)
    glare = Glare(**found["glare"]) if "glare" in found else capture.glare
    if glare is None or not glare.share:
        return capture
    samples = capture.usable_samples()
    # Without its background, a pixel with a missing sample can count as dark.
    light = np.nan_to_num(samples - samples.mean(axis=1, keepdims=True))
    return replace(
        capture, samples=samples + glare.removed(light) - light, saturation_level=None, glare=Glare()
    )
