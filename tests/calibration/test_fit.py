from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from flawed_camera import FlawedCamera, lopsided
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import DataWarning, InputError
from tofrecon.calibration import calibrate
from tofrecon.model import Camera

pytestmark = pytest.mark.filterwarnings("error")

LENS = Camera.pinhole(16, 16, 7.5, 5.5)
ONE = (90e6,)


def triangle(phase):
    return 2 / np.pi * np.arcsin(np.cos(phase))


@pytest.mark.parametrize("lens", [None, LENS])
def test_a_noisy_sweep_brings_centimetres_down_to_a_millimetre(lens):
    camera = FlawedCamera()
    fit = calibrate(camera.sweep(camera=lens, noise=0.03))
    assert camera.error_mm() > 30
    assert camera.error_mm(fit.calibration) < 1.5
    assert not fit.calibration.dead.any()
    assert all(f.rms_before_m > 0.03 and f.rms_after_m < 0.001 for f in fit.frequencies)


@pytest.mark.parametrize(
    "flaws",
    [
        {"steps": (0, 2 * np.pi / 3, 4 * np.pi / 3), "sign": -1},
        {"steps": (0, np.pi, np.pi / 2, 3 * np.pi / 2), "sign": -1},
        {"steps": (0, 1, 2.5, 4, 5)},
        {"steps": tuple(np.arange(8) * np.pi / 4)},
        {"waveform": triangle},
        {"waveform": lambda phase: -lopsided(phase)},
        {"pixel_offset_rad": 0},
        {"pixel_offset_rad": 5},
    ],
)
def test_any_steps_sign_waveform_and_offsets_are_fitted(flaws):
    camera = FlawedCamera(ONE, **flaws)
    with pytest.warns(DataWarning, match="reverse order") if camera.sign < 0 else nullcontext():
        calibration = calibrate(camera.sweep(noise=0.005)).calibration
    assert calibration.step_sign == camera.sign
    assert camera.error_mm(calibration) < 0.6


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-100, 100), st.permutations(range(30)))
def test_unit_black_level_and_frame_order_change_nothing(log_gain, black, order):
    sweep = FlawedCamera(ONE, shape=(4, 6)).sweep()
    changed = replace(
        sweep,
        samples=10**log_gain * (sweep.samples[order] + black),
        reference_distance_m=sweep.reference_distance_m[order],
    )
    first, second = (calibrate(s, max_harmonics=7).calibration.sensor for s in (sweep, changed))
    assert_allclose(first.waveforms[0].harmonics, second.waveforms[0].harmonics, atol=1e-6)
    assert_allclose(first.phase_offset_rad, second.phase_offset_rad, atol=1e-6)


def two_flaws(phase):
    return np.cos(phase) + 0.1 * np.cos(3 * phase + 1) + 0.04 * np.sin(5 * phase) + 0.05 * np.cos(4 * phase)


def test_an_evenly_lit_wall_gives_every_harmonic_that_the_steps_do_not_hide():
    fit = calibrate(FlawedCamera(ONE, waveform=two_flaws).sweep(camera=LENS))
    assert_allclose(
        fit.calibration.sensor.waveforms[0].harmonics, [1, 0, 0.1 * np.exp(1j), 0, -0.04j], atol=0.003
    )
    assert fit.frequencies[0].undetermined_harmonics == (4,)


@pytest.mark.parametrize("why", ["all pixels see one phase", "the light changes from frame to frame"])
def test_without_usable_amplitudes_pairs_are_reported_open_and_depth_is_still_right(why):
    camera = FlawedCamera(ONE, waveform=two_flaws, pixel_offset_rad=0 if "phase" in why else 0.05)
    sweep = camera.sweep(noise=0.005, camera=None if "phase" in why else LENS)
    if "light" in why:
        sweep = replace(
            sweep, samples=sweep.samples * camera.rng.uniform(0.7, 1.3, (30, 1, 1, *camera.shape))
        )
    fit = calibrate(sweep)
    assert fit.frequencies[0].undetermined_harmonics[:3] == (3, 4, 5)
    assert camera.error_mm(fit.calibration) < 0.4


def test_cross_validation_keeps_a_cosine_even_when_the_positions_are_inexact():
    camera = FlawedCamera(ONE, waveform=np.cos)
    sweep = camera.sweep(noise=0.002)
    measured = camera.rng.normal(sweep.reference_distance_m, 0.001)
    (report,) = calibrate(replace(sweep, reference_distance_m=measured)).frequencies
    assert report.harmonic_count == 1
    assert_allclose(report.error_after_m, sweep.reference_distance_m - measured, atol=5e-4)


def test_the_reported_errors_are_those_of_held_out_positions():
    camera = FlawedCamera(ONE)
    sweep = camera.sweep(np.linspace(0.5, 2.45, 30).repeat(2), noise=0.002)
    miss = camera.rng.normal(0, 0.001, 30)
    measured = sweep.reference_distance_m - miss.repeat(2)
    (report,) = calibrate(replace(sweep, reference_distance_m=measured)).frequencies
    assert_allclose(report.distances_m, measured[::2])
    # A fit that had seen a position, or its twin frame, would have absorbed some of its miss.
    assert np.std(miss) < report.rms_after_m < 1.5 * np.std(miss)


def test_offsets_that_have_a_pattern_come_out_better_than_their_noise():
    camera = FlawedCamera(shape=(24, 24), pixel_offset_rad=0)
    camera.offsets = camera.offsets + camera.rng.normal(0, 0.05, 24) + np.linspace(0, 0.2, 24)[:, None] ** 2
    camera.offsets[..., 5, 5] += 0.5
    calibration = calibrate(camera.sweep(noise=0.2)).calibration
    miss = calibration.sensor.phase_offset_rad - camera.offsets[:, 0]
    miss -= miss.mean(axis=(1, 2), keepdims=True)
    assert miss.std() < 0.6 * 0.2 / np.sqrt(2 * 30)
    assert np.abs(miss[:, 5, 5]).max() < 0.2


def test_the_stated_standard_error_of_the_offsets_is_true():
    camera = FlawedCamera(ONE, shape=(20, 20))
    fit = calibrate(camera.sweep(noise=0.05))
    assert 1e3 * fit.frequencies[0].offset_error_m == pytest.approx(
        camera.error_mm(fit.calibration), rel=0.15
    )


def test_dead_pixels_of_every_kind_are_found_and_no_others():
    camera = FlawedCamera()
    sweep = camera.sweep()
    samples, size = sweep.samples, (30, 2, 4)
    samples[..., 0, 0] = 7
    samples[..., 0, 1] = np.nan
    samples[..., 0, 2] = camera.rng.normal(3, 0.02, size)
    samples[..., 0, 3] = camera.rng.uniform(0, 9, size)
    samples[..., 0, 4] = samples[0, ..., 0, 4]
    samples[..., 0, 5] = 99
    samples[:, 1, :, 0, 6] = 0
    # These work: one is dim, one saturates now and then, and one misses the target at the far end.
    samples[..., 1, 0] *= 0.1
    samples[:9, :, 2, 1, 1] = 99
    samples[-5:, ..., 1, 2] = samples[3, ..., 1, 2]
    calibration = calibrate(replace(sweep, saturation_level=99)).calibration
    assert_array_equal(np.flatnonzero(calibration.dead), range(7))
    miss = calibration.sensor.phase_offset_rad - camera.offsets[:, 0]
    assert np.abs(miss[:, 1, 1:3] - miss[:, 2:].mean(axis=(1, 2))[:, None]).max() < 0.012


@pytest.mark.parametrize("step_count", [3, 4])
def test_shot_and_read_noise_are_told_apart(step_count):
    camera = FlawedCamera(steps=tuple(2 * np.pi * np.arange(step_count) / step_count), shape=(16, 24))
    sweep = camera.sweep(noise=0)
    electrons = 200 * sweep.samples + np.linspace(0, 1500, 24)
    counts = np.rint(camera.rng.normal(0.5 * camera.rng.poisson(electrons) + 2048, 6)).astype(np.uint16)
    noise = calibrate(replace(sweep, samples=counts)).calibration.noise
    levels = np.array([300, 1000])
    assert_allclose(noise.variance(levels + 2048), 0.5 * levels + 36, rtol=0.08)


def test_constant_noise_has_no_gain_and_no_noise_no_model():
    camera = FlawedCamera(ONE)
    noise = calibrate(camera.sweep(noise=0.03)).calibration.noise
    assert (noise.floor, noise.gain) == (pytest.approx(0.03**2, rel=0.07), 0)
    assert calibrate(FlawedCamera(ONE, waveform=two_flaws).sweep(noise=0)).calibration.noise is None


def test_drift_is_fitted_and_followed():
    camera = FlawedCamera(ONE, drift_rad_per_c=0.01)
    calibration = calibrate(camera.sweep(temperatures=camera.rng.uniform(20, 50, 30))).calibration
    assert_allclose(calibration.drift_rad_per_c, 0.01, rtol=0.01)
    assert camera.error_mm(calibration, temperature=60) < 1


def test_a_steady_temperature_gives_no_drift_and_a_rising_one_a_warning():
    camera = FlawedCamera(ONE, shape=(4, 4))
    calibration = calibrate(camera.sweep(temperatures=np.linspace(30, 31, 30))).calibration
    assert (calibration.drift_rad_per_c, calibration.temperature_c) == (None, pytest.approx(30.5))
    with pytest.warns(DataWarning, match="mixed order"):
        calibrate(camera.sweep(temperatures=np.linspace(20, 40, 30)))


@pytest.mark.parametrize("fault", ["nan", "constant", "no distance", "3 cm off", "half a period off"])
def test_a_bad_frame_is_named_and_left_out(fault):
    camera = FlawedCamera(ONE)
    sweep = camera.sweep()
    if fault in ("nan", "constant"):
        sweep.samples[7] = np.nan if fault == "nan" else 5
    else:
        sweep.reference_distance_m[7] += {
            "no distance": np.nan,
            "3 cm off": 0.03,
            "half a period off": 0.833,
        }[fault]
    with pytest.warns(DataWarning, match="frame 7 "):
        fit = calibrate(sweep)
    assert fit.skipped_frames == (7,)
    assert camera.error_mm(fit.calibration) < 1


@pytest.mark.parametrize(("value", "share"), [(np.nan, 0.1), (50, 0.01)])
def test_scattered_gaps_and_spikes_do_no_harm(value, share):
    camera = FlawedCamera(ONE)
    sweep = camera.sweep()
    sweep.samples[camera.rng.random(sweep.samples.shape) < share] = value
    calibration = calibrate(sweep).calibration
    assert not calibration.dead.any()
    assert calibration.noise.floor == pytest.approx(0.02**2, rel=0.1)
    assert camera.error_mm(calibration) < 1.1


def test_a_wrong_scale_is_pointed_out():
    sweep = FlawedCamera(ONE).sweep()
    with pytest.warns(DataWarning, match=r"about [12]\.\d% slower"):
        calibrate(replace(sweep, reference_distance_m=1.02 * sweep.reference_distance_m))


def test_a_tilted_wall_is_pointed_out():
    camera = FlawedCamera(ONE)
    distances = np.linspace(0.5, 2.45, 30)
    tilt = np.linspace(0.96, 1.04, 16)
    samples = camera.rng.normal([camera.samples(distance * tilt) for distance in distances], 0.01)
    with pytest.warns(DataWarning, match="faces the camera"):
        calibrate(camera.capture(samples, reference_distance_m=distances))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda s: {"samples": s.samples * np.nan}, "no usable pixels"),
        (lambda s: {"samples": np.ones_like(s.samples)}, "no usable pixels"),
        (lambda s: {"saturation_level": 0}, "no usable pixels"),
        (lambda s: {"samples": np.random.default_rng(0).normal(size=s.samples.shape)}, "does not follow"),
        (lambda s: {"samples": s.samples[:, ::-1]}, "frequencies and their order"),
        (lambda s: {"samples": s.samples[:, :, [0, 2, 1, 3]]}, "order of the phase steps"),
        (lambda s: {"samples": np.random.default_rng(0).permutation(s.samples)}, "does not follow"),
        (lambda s: {"reference_distance_m": 1000 * s.reference_distance_m}, "in metres"),
        (lambda s: {"reference_distance_m": np.ones(30)}, "--offset-only"),
        (lambda s: {"reference_distance_m": None}, "--wall"),
        (lambda s: {"wall_distance_m": np.ones(30)}, "keep one"),
        (lambda s: {"reference_distance_m": None, "wall_distance_m": np.ones(30)}, "--intrinsics"),
        (lambda s: {"temperature_c": np.append(np.nan, np.ones(29))}, "NaN in some frames"),
    ],
)
def test_a_sweep_that_cannot_give_a_right_calibration_is_refused(change, cause):
    sweep = FlawedCamera().sweep()
    with pytest.raises(InputError, match=cause):
        calibrate(replace(sweep, **change(sweep)))


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 1)])
def test_a_few_pixels_are_enough(shape):
    camera = FlawedCamera(ONE, shape=shape)
    assert camera.error_mm(calibrate(camera.sweep(noise=0.002)).calibration) < 1


def test_progress_counts_up_to_its_total():
    calls = []
    calibrate(FlawedCamera(shape=(2, 2)).sweep(), progress=lambda *call: calls.append(call))
    assert calls == [(done, 4) for done in range(5)]
