"""Offsets, harmonics and glare are found where the data demand them, and only there."""

from dataclasses import dataclass, replace

import corner
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.ndimage import gaussian_filter

from tofrecon import (
    Capture,
    ForwardModel,
    Sensor,
    Status,
    read_calibration,
    read_result,
    reconstruct,
    write_capture,
)
from tofrecon.model import LIGHT_SPEED, Calibration, Glare, Trapezoid
from tofrecon.model.effects import Effect, Prior

ROW, COLUMN = np.indices((72, 96))
HAND = np.hypot(ROW - 36, COLUMN - 60) < 14
RAMP = 1.6 + 0.025 * COLUMN + 0.004 * ROW
ALBEDO = 0.6 + 0.3 * np.sin(ROW / 3) * np.cos(COLUMN / 4)


def photograph(depth=RAMP, mhz=(80, 60), steps=4, offsets=0.0, harmonics=(), glare=0.0, albedo=ALBEDO):
    """`harmonics` are pairs of an order and a size. The capture states none of the flaws."""
    phase = 4e6 * np.pi * np.reshape(mhz, (-1, 1, 1, 1)) * depth / LIGHT_SPEED + np.reshape(
        offsets, (-1, 1, 1, 1)
    )
    phase = phase + 2 * np.pi * np.arange(steps)[:, None, None] / steps
    light = (
        6000 * albedo / depth**2 * (np.cos(phase) + sum(size * np.cos(n * phase) for n, size in harmonics))
    )
    light += glare * (sum(gaussian_filter(light, size, axes=(2, 3)) for size in (2, 6, 20)) / 3 - light)
    return Capture(np.random.default_rng(0).normal(light, 6), Sensor(1e6 * np.array(mhz), steps))


def error(result, truth=RAMP):
    return np.nanmean(np.abs(result.depth - truth))


@settings(max_examples=8)
@given(st.sampled_from([(80, 60), (20, 100), (16, 80, 120), (40, 70)]), st.integers(0, 99))
def test_any_offsets_leave_only_a_common_shift(mhz, seed):
    capture = photograph(mhz=mhz, offsets=np.random.default_rng(seed).uniform(0, 7, len(mhz)))
    result, period = reconstruct(capture), capture.sensor.unambiguous_range_m
    turns = np.exp(2j * np.pi * (result.depth - RAMP) / period)
    assert np.nanmedian(np.abs(np.angle(turns / np.nanmean(turns)))) * period / (2 * np.pi) < 1.5e-3
    assert np.nanmean(np.abs(np.angle(turns / np.nanmean(turns))) > 0.1) < 0.01


def test_the_common_shift_is_the_least_that_the_range_allows():
    # These offsets are at a right angle to the wavenumbers, so no shift makes them smaller.
    result = reconstruct(photograph(offsets=[0.3, -0.4]))
    assert result.parameters["phase_offset_rad"] == pytest.approx([0.3, -0.4], abs=2e-3)
    assert "--known-distance" in result.parameters["notes"][1]
    assert error(result) < 1.5e-3
    assert error(reconstruct(photograph(offsets=[2.0, 4.0]), depth_range_m=(1.55, 4.3))) < 0.2


@pytest.mark.parametrize(("mhz", "steps"), [((40, 30), 4), ((60, 100), 3), ((30, 40), 6), ((30,), 8)])
def test_harmonics_are_found_and_cost_little(mhz, steps):
    harmonics = (3, 0.08), (5, 0.025 * (len(mhz) > 1))
    clean, flawed = (reconstruct(photograph(mhz=mhz, steps=steps, harmonics=h)) for h in ((), harmonics))
    assert error(flawed) < 1.25 * error(clean)
    # Three steps cannot see the third harmonic.
    order, size = harmonics[steps == 3]
    assert np.array(flawed.parameters["harmonics"])[:, order - 1, 0] == pytest.approx(size, rel=0.1)


def test_glare_is_found_and_its_halo_goes():
    truth = np.where(HAND, 0.7, RAMP)
    clean, found = (reconstruct(photograph(truth, glare=share)) for share in (0, 0.04))
    assert sum(found.parameters["glare"]["shares"]) == pytest.approx(0.04, rel=0.25)
    assert error(found, truth) < 1.4 * error(clean, truth)
    assert error(reconstruct(photograph(truth, glare=0.04), self_calibrate="off"), truth) > 3 * error(
        clean, truth
    )


def test_a_shadow_that_holds_only_glare_has_no_depth():
    truth, shadow = np.where(HAND, 0.5, RAMP), np.roll(HAND, -7, axis=1) & ~HAND
    result = reconstruct(photograph(truth, glare=0.04, albedo=ALBEDO * ~shadow))
    assert np.isnan(result.depth[shadow]).mean() > 0.9
    assert (result.status[np.isnan(result.depth)] & Status.LOW_SIGNAL).all()
    assert np.isnan(result.depth[~shadow]).mean() < 0.005


def test_they_work_together_with_multipath():
    capture, truth = corner.photograph(waveform=Trapezoid(0.1), offsets=(0.35, -0.2), shape=(60, 80))
    result = reconstruct(capture)
    assert result.parameters["phase_offset_rad"] == pytest.approx([0.35, -0.2], abs=0.03)
    assert np.array(result.parameters["harmonics"])[:, 2, 0] == pytest.approx(0.084, abs=0.01)
    assert error(result, truth) < 0.35 * error(reconstruct(capture, multipath="off"), truth)


@pytest.mark.parametrize(
    "depth", [RAMP, np.where(HAND, 0.7, RAMP), np.full(RAMP.shape, 2.0)], ids=["ramp", "hand", "wall"]
)
def test_a_flawless_camera_is_left_alone(depth):
    capture = photograph(depth)
    np.testing.assert_array_equal(
        reconstruct(capture).depth, reconstruct(capture, self_calibrate="off").depth
    )


def test_what_is_stated_is_never_overridden():
    capture = photograph(np.where(HAND, 0.7, RAMP), offsets=[0.2, -0.2], harmonics=[(3, 0.05)], glare=0.04)
    stated = Calibration(replace(capture.sensor, phase_offset_rad=np.zeros((2, *RAMP.shape))), glare=Glare())
    found = reconstruct(stated.apply(capture)).parameters.get("self_calibrated", [])
    assert not {"phase_offset_rad", "glare"} & set(found)


def test_a_calibration_from_ordinary_captures_serves_one_frequency(cli, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = np.where(HAND, 0.7, RAMP)
    flaws = {"harmonics": [(3, 0.07)], "glare": 0.04}
    for name, depth in ("a.h5", truth), ("b.h5", truth[::-1, ::-1]):
        write_capture(photograph(depth, (40, 30), offsets=[1.0, 2.0], **flaws), name)
    near = np.where(HAND, 0.9, RAMP - 0.3)
    write_capture(photograph(near, (30,), offsets=2.0, **flaws), "single.h5")

    assert "--known-distance" in cli("calibrate", "a.h5", "-o", "cal.h5").out
    cli("calibrate", "a.h5", "b.h5", "-o", "cal.h5", "--known-distance", 10, 10, RAMP[10, 10])
    assert (tmp_path / "cal.png").stat().st_size
    calibration = read_calibration("cal.h5")
    assert np.exp(1j * calibration.sensor.phase_offset_rad[:, 0, 0]) == pytest.approx(
        np.exp([1j, 2j]), abs=0.01
    )
    assert calibration.glare.share == pytest.approx(0.04, rel=0.25)
    cli("reconstruct", "single.h5", "--calibration", "cal.h5", "-o", "out.h5")
    assert error(read_result("out.h5"), near) < 5e-3

    assert "one frequency cannot" in refused("calibrate", "single.h5", "-o", "no.h5")
    assert "no pixel" in refused("calibrate", "a.h5", "-o", "no.h5", "--known-distance", 72, 0, 1)
    assert not (tmp_path / "no.h5").exists()


def test_simulate_adds_each_flaw_without_stating_it(cli, tmp_path):
    np.save(tmp_path / "scene.npy", np.where(HAND, 0.7, RAMP).repeat(2, axis=0).repeat(2, axis=1))
    flaws = "--offsets 0.3 -0.4 --glare 0.04 --unstated --frequencies 80MHz 60MHz --electrons 500 --bits 16"
    cli("simulate", tmp_path / "scene.npy", *flaws.split(), "-o", tmp_path / "in.h5")
    cli("reconstruct", tmp_path / "in.h5", "-o", tmp_path / "out.h5")
    found = read_result(tmp_path / "out.h5").parameters
    assert found["phase_offset_rad"] == pytest.approx([0.3, -0.4], abs=0.01)
    assert sum(found["glare"]["shares"]) == pytest.approx(0.04, rel=0.3)
    assert np.array(found["harmonics"])[:, 2, 0] == pytest.approx(0.059, abs=0.005)


def test_the_result_s_model_gives_the_samples_back():
    truth = np.where(HAND, 0.7, RAMP)
    capture = photograph(truth, offsets=[0.3, -0.4], harmonics=[(3, 0.05)], glare=0.04)
    samples = reconstruct(capture).model(truth, 6000 * ALBEDO / truth**2)
    # The noise is 6, and the flaws change a sample by over 100.
    assert np.median(np.abs(samples - capture.samples)) < 6


def test_a_cover_glass_s_return_is_removed():
    clean, glass = photograph(mhz=(16, 80, 120)), photograph(0.01 + 0 * RAMP, (16, 80, 120), albedo=1e-6)
    capture = replace(clean, samples=clean.samples + glass.samples)
    result = reconstruct(capture)
    assert result.parameters["self_calibrated"] == ["stray_light"]
    assert error(result) < 0.25 * error(reconstruct(capture, self_calibrate="off"))


@dataclass(frozen=True, eq=False)
class BrightnessDelay(Effect):
    """Bright pixels are late, by the same phase at each frequency."""

    def priors(self, grid):
        return [Prior(0.5, [0.0]), Prior(0.5, [0.0], 0.1)]

    def apply(self, values, light, grid):
        logs = np.log(np.abs(light) + 1e-9)
        return light * np.exp(1j * values[0] * (logs - logs.mean()))


@pytest.mark.parametrize("size", [0.0, 0.06])
def test_a_user_s_effect_is_fitted(size):
    clean, amplitude = photograph(mhz=(20, 100)), 6000 * ALBEDO / RAMP**2
    light = ForwardModel.of(clean).with_effects(BrightnessDelay(np.array([size])))(RAMP, amplitude)
    result = reconstruct(
        replace(clean, samples=np.random.default_rng(0).normal(light, 6)), effects=[BrightnessDelay()]
    )
    found = result.model.find(BrightnessDelay)
    assert (found.values[0] if found else 0) == pytest.approx(size, abs=0.005)
    assert error(result) < 1.3 * error(reconstruct(clean))
