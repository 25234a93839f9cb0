"""Each part of the uncertainty is large where its cause is, and together they are all of it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from corner import photograph
from moving_scenes import film

from tofrecon import Capture, Sensor, Stream, reconstruct
from tofrecon.model import DepthImage
from tofrecon.model.distance_error import DistanceError
from tofrecon.reconstruction import METHODS

SENSOR = Sensor([40e6, 70e6])
RNG = np.random.default_rng
UNSEEN = pytest.mark.xfail(
    reason="the uncertainty misses a flying pixel that is upsampled to a flat block", strict=True
)


def exposed(depth, amplitude=200.0, sensor=SENSOR):
    return Capture(RNG(0).normal(amplitude * sensor.response(depth), 2), sensor, depth_range_m=(0.5, 3.5))


def parts_of(capture, **settings):
    result = reconstruct(capture, **settings)
    parts = result.uncertainty_parts()
    np.testing.assert_allclose(np.linalg.norm(list(parts.values()), axis=0), result.uncertainty_m, rtol=1e-3)
    return parts


def largest(parts, where=...):
    return max(parts, key=lambda name: np.nanmean(parts[name][where] ** 2))


@pytest.mark.parametrize("shape", [(24, 32), (96, 128)])
def test_the_noise_and_the_calibration_have_their_known_sizes(shape):
    error = DistanceError(np.array([0.0, 4.0]), np.array([0.0, 0.02]))
    parts = parts_of(replace(exposed(np.full(shape, 2.0)), calibration_error=error), method="matched")
    bound = 2 * (2 / 4) ** 0.5 / (200 * np.linalg.norm(SENSOR.wavenumbers))
    assert np.median(parts["noise"]) == pytest.approx(bound, rel=0.08)
    assert np.median(parts["calibration"]) == pytest.approx(0.01, rel=0.01)
    assert not parts["motion"].any() and not parts["stray_light"].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize("is_raw", [True, False])
def test_a_flying_pixel_s_is_that_of_an_edge(method, factor, is_raw, request):
    if factor > 1 and (method == "auto" or not is_raw):
        request.applymarker(UNSEEN)
    depth = np.tile(np.repeat([1.5, 1.7, 2.1], [16, 1, 15]), (24, 1))
    depth[:6, :6] = np.nan
    image = DepthImage(RNG(0).normal(depth, 0.002), False)
    parts = parts_of(exposed(depth) if is_raw else Capture.of_depth(image), method=method, upsample=factor)
    assert largest(parts, np.s_[:, 16 * factor : 17 * factor]) == "edges"


def test_a_corner_s_is_multipath():
    assert largest(parts_of(photograph()[0], multipath="off")) == "multipath"


def test_only_what_moves_has_that_of_motion():
    motion = parts_of(film(hand=(1.5, 0)))["motion"]
    assert np.nanmax(motion[12:35, 16:52]) > 0.02 > 10 * np.nanmedian(motion)


def test_a_pixel_that_contradicts_itself_has_that_of_a_poor_fit():
    capture = exposed(np.full((24, 32), 2.0))
    capture.samples[0, :, 12, 16] = 200 * SENSOR.response(2.06)[0]
    assert largest(parts_of(capture, method="matched"), np.s_[12, 16]) == "poor_fit"


def test_dark_paint_that_comes_nearer_has_that_of_stray_light():
    dark = np.indices((48, 64))[1] // 4 % 3 == 0
    amplitude = np.where(dark, 100.0, 1000.0)
    image = DepthImage(RNG(0).normal(2 + 0.8 / amplitude, 2e-4), False, amplitude)
    stray = parts_of(Capture.of_depth(image))["stray_light"]
    assert np.median(stray[dark]) == pytest.approx(10 * np.median(stray[~dark]), rel=0.1)
    assert np.median(stray[dark]) > 1e-3


def test_only_a_single_frame_keeps_them_and_can_still_be_pickled():
    capture = exposed(np.full((24, 32), 2.0))
    result = reconstruct(capture)
    np.testing.assert_equal(
        pickle.loads(pickle.dumps(result)).uncertainty_parts(), result.uncertainty_parts()
    )
    assert Stream(capture).push(capture.samples).uncertainty_parts is None
    assert reconstruct(replace(capture, samples=np.stack([capture.samples] * 2))).uncertainty_parts is None
