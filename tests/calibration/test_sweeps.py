import re
from dataclasses import replace

import numpy as np
import pytest
from flawed_camera import FlawedCamera
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from tofrecon import DataWarning, InputError
from tofrecon.calibration import calibrate, distances_to_add, refit_offsets, with_conditions
from tofrecon.model import Camera, Sensor

pytestmark = pytest.mark.filterwarnings("error")

LENS = Camera.pinhole(12, 12, 0, 0)
PERIOD_M = 299_792_458 / 180e6


@pytest.fixture(scope="module")
def calibration():
    camera = FlawedCamera(sign=-1, drift_rad_per_c=0.004)
    with pytest.warns(DataWarning, match="opposite"):
        return calibrate(camera.sweep(temperatures=camera.rng.uniform(20, 40, 30))).calibration


@pytest.mark.parametrize(
    ("distances", "cause"),
    [(np.linspace(1, 1.2, 20), "covers only 12%"), (1 + np.arange(16) * PERIOD_M / 8, "too few different")],
)
def test_the_distances_that_a_poor_sweep_is_told_to_add_do_mend_it(distances, cause):
    camera = FlawedCamera((90e6,))
    with pytest.raises(InputError, match=cause) as refusal:
        calibrate(camera.sweep(distances))
    added = [float(text) for text in re.findall(r"\d\.\d+", str(refusal.value).partition("add frames")[2])]
    assert len(added) < 10
    assert camera.error_mm(calibrate(camera.sweep([*distances, *added], noise=0.005)).calibration) < 1.5


def test_half_a_period_is_enough_for_four_steps_but_gets_advice():
    camera = FlawedCamera((90e6,))
    with pytest.warns(DataWarning, match="covers only 50% .* add frames at"):
        fit = calibrate(camera.sweep(np.linspace(1, 1 + PERIOD_M / 2, 30)))
    assert camera.error_mm(fit.calibration) < 1


@given(st.lists(st.integers(10, 130), min_size=1, max_size=3), st.integers(3, 8), st.floats(0.2, 3))
def test_a_planned_sweep_leaves_no_wide_gap_at_any_frequency(megahertz, step_count, nearest):
    sensor = Sensor(1e6 * np.array(megahertz), step_count)
    plan = np.append(nearest, distances_to_add(sensor, nearest))
    assert len(plan) < 30
    for wavenumber in sensor.wavenumbers:
        places = np.sort(wavenumber * plan * step_count / (2 * np.pi) % 1)
        assert np.diff(places, append=places[0] + 1).max() < 0.22
    assert not distances_to_add(sensor, plan).size


def test_delays_add_half_the_light_path_to_a_distance_or_a_wall():
    camera = FlawedCamera()
    frames = camera.capture(np.zeros((2, 2, 4, 12, 16)), camera=LENS)
    assert_allclose(
        with_conditions(frames, radial_m=1, delays_s=[0, 1e-9]).reference_distance_m, [1, 1.149896229]
    )
    wall = with_conditions(frames, wall_m=1.2, delays_s=[0, 1e-9])
    assert_allclose(wall.reference_distance_m[:, 4, 3], [1.3, 1.449896], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"radial_m": [1, 2, 3]}, "3 distances for 2 frames"),
        ({"radial_m": 1, "wall_m": 1}, "not both"),
        ({"radial_m": 1, "delays_s": [0, 1]}, "too long"),
        ({"delays_s": [0, 1e-9]}, "--wall-distances"),
    ],
)
def test_unusable_distances_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        with_conditions(FlawedCamera().capture(np.zeros((2, 2, 4, 12, 16))), **arguments)


@pytest.mark.parametrize("shift_m", [0.012, -0.5])
def test_one_frame_of_a_wall_restores_a_shifted_offset_despite_an_object_in_view(calibration, shift_m):
    camera = FlawedCamera(sign=-1, drift_rad_per_c=0.004)
    camera.offsets += shift_m * camera.wavenumbers
    wall = camera.sweep([1.4], temperatures=[45], camera=LENS).frame(0)
    wall.samples[..., :2, :3] = camera.samples(0.9)[..., :2, :3]
    with pytest.warns(DataWarning, match="fills the view"):
        fit = refit_offsets(wall, calibration)
    assert_allclose(fit.shift_m, shift_m, atol=7e-4)
    assert camera.error_mm(fit.calibration, temperature=20) < 0.8


def test_an_offset_needs_no_earlier_calibration():
    camera = FlawedCamera(waveform=np.cos, pixel_offset_rad=0)
    assert_allclose(refit_offsets(camera.sweep([1, 2], camera=LENS)).shift_m, 0.07, atol=6e-4)


def test_a_wall_that_is_not_as_stated_gets_a_warning_and_a_blank_one_is_refused(calibration):
    camera = FlawedCamera(sign=-1)
    tilted = camera.capture(
        camera.samples(np.linspace(1, 1.3, 16)), reference_distance_m=1.1, temperature_c=25
    )
    with pytest.warns(DataWarning, match="varies by"):
        refit_offsets(tilted, calibration)
    for blank in (np.nan, 1, camera.rng.normal(size=tilted.samples.shape)):
        with pytest.raises(InputError, match="agree on no offset"):
            refit_offsets(replace(tilted, samples=0 * tilted.samples + blank), calibration)
