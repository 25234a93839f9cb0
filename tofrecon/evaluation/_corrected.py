"""A capture with the motion, sensor, blur and glare that the default method has estimated."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, Glare, Result, Sensor
from tofrecon.model.effects import Blur, Scattering
from tofrecon.reconstruction.motion.alignment import align


def corrected_capture(capture: Capture, result: Result) -> Capture:
    """The capture with its exposures aligned, the result's sensor and blur, and the glare removed."""
    if result.model is None or capture.depth_image is not None:
        return capture
    if "motion_px" in result.parameters:
        capture = align(capture, result.parameters.get("exposure_times")).capture
    blur, scattering = result.model.find(Blur), result.model.find(Scattering)
    blur_px = blur.width_px * capture.upsample if blur else 0.0
    capture = replace(capture, sensor=found_sensor(capture, result), blur_px=blur_px)
    if scattering is None:
        return capture
    samples = capture.usable_samples()
    # Without its background, a pixel with a missing sample can count as dark.
    light = np.nan_to_num(samples - samples.mean(axis=1, keepdims=True))
    samples = samples + scattering.glare().removed(light) - light
    return replace(capture, samples=samples, saturation_level=None, glare=Glare())


def found_sensor(capture: Capture, result: Result) -> Sensor:
    """The sensor of the result's model, or the capture's own if the model left out a dead frequency."""
    sensor = result.model.whole_sensor if result.model else capture.sensor
    return sensor if len(sensor.frequencies_hz) == len(capture.sensor.frequencies_hz) else capture.sensor
