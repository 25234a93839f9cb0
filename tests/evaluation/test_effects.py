"""What a comparison shows of multipath, self-calibration, motion and the uncertainty."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import tofrecon
from tofrecon import Capture, InputError, Sensor, read_result, write_capture
from tofrecon.evaluation import compare, comparison, data_residual, uncertainty_coverage
from tofrecon.model import Camera, ForwardModel, FourierSeries, Glare

RIVAL = "highest-frequency"
SLOPE = np.linspace(1, 3, 40) + np.linspace(0, 2, 32)[:, None]


def noisy(samples, sigma):
    return samples + np.random.default_rng(0).normal(0, sigma, samples.shape)


def rival(capture, **settings):
    return compare(capture, methods=[RIVAL], **settings).runs[RIVAL].result


@pytest.mark.parametrize("seed", range(4))
def test_only_the_highest_frequency_sets_the_rivals_depth(seed):
    rng = np.random.default_rng(seed)
    frequencies, distance = rng.permutation([20e6, 50e6, 60e6]), rng.uniform(0.5, 14)
    sensor = Sensor(frequencies, 3 + seed, phase_offset_rad=rng.uniform(-3, 3, (3, 12, 16)))
    # The lower frequencies see it 5 cm too far, as under multipath.
    near, far = (sensor.response(np.full((12, 16), distance + bias)) for bias in (0, 0.05))
    samples = noisy(np.where(frequencies[:, None, None, None] == 60e6, near, far), 1e-4)
    result = rival(Capture(samples, sensor), upsample=2)
    np.testing.assert_allclose(result.depth, np.full((24, 32), distance), atol=2e-4)


@pytest.mark.parametrize("noise", [0.05, 0.4])
def test_the_rival_is_near_the_blur_that_the_truth_would_choose(noise):
    sensor, truth = Sensor([100e6, 80e6]), SLOPE / 4 + 2 + 0.1 * np.sin(np.arange(40) / 3)
    samples = noisy(sensor.response(truth), noise)
    phasor = samples[0, 0] - samples[0, 2] + 1j * (samples[0, 3] - samples[0, 1])
    unturn = np.exp(-1j * sensor.wavenumbers[0] * truth)
    errors = [np.abs(np.angle(gaussian_filter(phasor, s) * unturn)).mean() for s in (0, 0.7, 1, 1.5, 2, 3)]
    error = np.abs(rival(Capture(samples, sensor)).depth - truth).mean()
    assert error * sensor.wavenumbers[0] < 1.25 * min(errors) < errors[0]


def test_one_frequency_has_the_rival_only_on_request(monkeypatch):
    monkeypatch.setattr(comparison, "ALL_COMPARED", ("closed-form", RIVAL))
    sensor = Sensor([100e6])
    capture = Capture(noisy(sensor.response(np.full((8, 8), 3.2)), 1e-4), sensor, depth_range_m=(2.5, 3.9))
    assert list(compare(capture, methods=None).runs) == ["closed-form"]
    np.testing.assert_allclose(rival(capture).depth, 3.2, atol=1e-3)


def test_the_residual_is_the_noise_once_the_recorded_camera_is_in(monkeypatch):
    stated = Sensor([40e6, 70e6])
    true = Sensor([40e6, 70e6], 4, FourierSeries((1, 0, 0.08 + 0.03j)), [0.3, -0.5])
    light = true.response(SLOPE) * np.where(np.arange(40) < 20, 1, 0.1)
    capture = Capture(noisy(Glare([6], [0.1]).added(light), 0.002) + 5, stated)
    without = {
        "phase_offset_rad": {"sensor": Sensor([40e6, 70e6], 4, true.waveforms)},
        "harmonics": {"sensor": Sensor([40e6, 70e6], 4, None, [0.3, -0.5])},
        "glare": {"glare": None},
    }

    def residual(left_out=None):
        def knowing(data, method, **settings):
            ones = np.ones(data.shape)
            depth = SLOPE[: data.shape[0], : data.shape[1]]
            camera = replace(data, **{"sensor": true, "glare": Glare([6], [0.1])} | without.get(left_out, {}))
            return tofrecon.Result(depth, ones, ones, 0 * ones, method, {}, model=ForwardModel.of(camera))

        monkeypatch.setattr(comparison, "reconstruct", knowing)
        return compare(capture, methods=["auto"]).runs["auto"].rms_residual

    # A difference has √2 times the noise, and the amplitude takes up one of the two.
    assert residual() == pytest.approx(0.002, rel=0.5)
    assert all(residual(name) > 0.008 for name in without)


@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_offsets_that_auto_finds_leave_its_residual_at_the_noise():
    true = Sensor([20e6, 50e6, 60e6], phase_offset_rad=[0.5, -0.4, 0.9])
    depth = np.linspace(1, 3, 64) + np.linspace(0, 2, 48)[:, None]
    compared = compare(
        Capture(noisy(true.response(depth), 0.02), Sensor(true.frequencies_hz)), methods=["auto"]
    )
    assert any("offsets" in note for note in compared.notes)
    assert compared.runs["auto"].rms_residual == pytest.approx(0.02, rel=0.2)


def test_the_removed_bias_of_a_rendered_room_is_its_error_without_the_removal(cli, shared, tmp_path):
    with h5py.File(shared / "rooms/room3.h5") as file:
        chosen = [list(file["frequencies_hz"]).index(frequency) for frequency in (16e6, 80e6, 120e6)]
        phasors = file["phasors"][()][chosen, ::4, ::4].astype(float) @ [1, 1j]
        truth, (focal, _, _) = file["depth"][::4, ::4], file["intrinsics"][0] / 4
    samples = noisy((phasors[:, None] * 1j ** np.arange(4)[:, None, None]).real, 0.01)
    camera = Camera.pinhole(focal, focal, 39.9, 29.9)
    capture = Capture(samples, Sensor([16e6, 80e6, 120e6]), camera=camera, ground_truth_m=truth)
    compared = compare(capture, methods=["auto"])
    off, on = (tofrecon.reconstruct(capture, multipath=mode).depth for mode in ("off", "auto"))
    np.testing.assert_array_equal(compared.removed_bias_m, off - on)
    assert np.nanmedian(compared.removed_bias_m) == pytest.approx(np.nanmedian(off - truth), rel=0.3)
    left_in = compare(capture, methods=["auto"], multipath="off")
    assert left_in.removed_bias_m is None
    np.testing.assert_array_equal(compared.runs["auto"].residual, left_in.runs["auto"].residual)

    write_capture(capture, tmp_path / "room.h5")
    printed = cli("compare", tmp_path / "room.h5", "-o", tmp_path, "--methods", "auto").out
    assert "auto: removed multipath" in printed and (tmp_path / "multipath.png").exists()
    result = read_result(tmp_path / "auto.h5")
    share = np.mean((np.abs(result.depth - truth) <= 2 * result.uncertainty_m)[np.isfinite(result.depth)])
    scores = json.loads((tmp_path / "metrics.json").read_text())["methods"]["auto"]
    assert scores["within_two_sigma"] == pytest.approx(share, abs=1e-3)


def test_motion_that_auto_aligns_leaves_its_residual():
    sensor, (row, column) = Sensor([20e6, 60e6]), np.indices((48, 64))

    def exposure(index):
        x = column - 0.5 * (index - 3.5)
        albedo = 2 + np.sin(x / 3) * np.cos(row / 4) + 0.5 * np.sin(x / 7 + row / 3)
        return albedo * (1 + sensor.response(2 + 0.01 * x).reshape(8, 48, 64)[index])

    capture = Capture(
        noisy(np.array([exposure(index) for index in range(8)]), 0.01).reshape(2, 4, 48, 64), sensor
    )
    run = compare(capture, methods=["auto"], multipath="off").runs["auto"]
    assert np.nanmedian(run.residual) < 0.025
    assert np.nanmedian(data_residual(capture, run.result.depth)) > 0.05


@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning", "error::RuntimeWarning")
def test_the_rival_has_no_depth_without_light():
    sensor = Sensor([20e6, 50e6])
    samples = noisy(sensor.response(SLOPE), 0.01)
    samples[..., :8, :] = np.nan
    depth = rival(Capture(samples, sensor)).depth
    assert np.isnan(depth[:4]).all() and np.abs(depth - SLOPE)[12:-4, 4:-4].max() < 0.02
    assert np.isnan(rival(Capture(np.ones_like(samples), sensor)).depth).all()


def test_the_motion_options_reach_the_methods(cli, refused, tmp_path):
    sensor = Sensor([20e6])
    write_capture(Capture(noisy(sensor.response(SLOPE), 0.01), sensor), tmp_path / "capture.h5")
    command = "compare", tmp_path / "capture.h5", "-o", tmp_path / "out", "--methods", "auto"
    refused(*command, "--exposure-times", 0, 1)
    cli(*command, "--motion", "off", "--exposure-times", 0, 2, 1, 3)
    parameters = read_result(tmp_path / "out/auto.h5").parameters
    assert (parameters["motion"], parameters["exposure_times"]) == ("off", [0, 2, 1, 3])


def test_a_wrong_multipath_is_refused_before_any_method_runs():
    sensor = Sensor([20e6])
    with pytest.raises(InputError, match="multipath is 'yes'"):
        compare(Capture(sensor.response(SLOPE), sensor), methods=["matched"], multipath="yes")


def test_gaussian_errors_are_covered_as_the_normal_distribution_says():
    rng = np.random.default_rng(0)
    sigma, truth = rng.uniform(0.001, 0.1, (200, 200)), np.ones((100, 100))
    depth = rng.normal(1, sigma)
    depth[:9], truth[-9:] = np.nan, np.nan
    coverage = uncertainty_coverage(depth, sigma, truth)
    assert (coverage.within_one_sigma, coverage.within_two_sigma) == pytest.approx((0.683, 0.954), abs=0.01)
    assert coverage.median_uncertainty_m == pytest.approx(0.0505, abs=0.001)
    assert uncertainty_coverage(depth, np.nan * sigma, truth) is None
