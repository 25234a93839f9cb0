"""Absolute light and a sensor's predictions: against formulas, and against simulation with `matched`."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from tofrecon import InputError, Sensor, calibrate, read_capture, reconstruct, write_calibration
from tofrecon.model import Calibration, FourierSeries, NoiseModel, Sampled, Scene, Square, Trapezoid
from tofrecon.simulation import Exposure, predict, rank_frequencies, simulate, simulate_sweep

C = 299_792_458

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def wall(distance, reflectance, side=200):
    return Scene(np.full((side, side), float(distance)), np.full((side, side), reflectance))


def matched_errors(capture, distance, depth_range):
    error = np.abs(reconstruct(capture, method="matched", depth_range_m=depth_range).depth - distance)
    wrong = error > capture.sensor.wrap_lengths_m.min() / 2
    return np.sqrt(np.nanmean(error[~wrong] ** 2)), wrong.mean()


@pytest.mark.parametrize("distance", [1, 8])
def test_light_falls_with_the_distance_and_contrast_with_the_frequency(distance):
    exposure = Exposure.absolute(40_000, ambient_e=600, contrast=0.8, bandwidth_hz=100e6)
    capture = simulate(wall(distance, 0.5, 100), sensor=Sensor([20e6, 400e6]), upsample=1, noise=exposure)
    mean, electrons = capture.samples.mean(axis=(2, 3)), 20_000 / distance**2
    assert_allclose(mean.mean(axis=1), 64 + 300 + electrons, rtol=1e-3)
    assert_allclose(abs(capture.sensor.phasors(mean)), 0.8 * electrons / np.sqrt([1.04, 17]), rtol=0.01)


@pytest.mark.parametrize("waveform", [FourierSeries((3,)), Sampled(5 + np.cos(np.arange(64) * np.pi / 32))])
def test_absolute_light_does_not_depend_on_a_waveforms_scale(waveform):
    exposure = Exposure.absolute(contrast=0.5)
    plain, scaled = (
        simulate(wall(1, 1.0, 50), sensor=Sensor(50e6, 4, g), noise=exposure).samples
        for g in (None, waveform)
    )
    assert_allclose(scaled.mean(axis=(2, 3)), plain.mean(axis=(2, 3)), rtol=0.003)


@given(st.floats(0.5, 3), st.floats(0.2, 1), st.floats(0, 5000), st.integers(4, 8))
def test_a_strong_cosine_has_the_textbook_precision(distance, reflectance, ambient, steps):
    exposure = Exposure.absolute(1e5, ambient_e=ambient, contrast=0.6, bandwidth_hz=np.inf)
    found = predict(
        Sensor(20e6, steps),
        exposure,
        (0.1, 7),
        distances_m=[distance],
        reflectances=[reflectance],
        draws=1024,
    )
    light = 1e5 * reflectance / distance**2
    expected = (
        C / (4 * np.pi * 20e6) * np.sqrt(2 / steps * (light + ambient * reflectance + 100)) / (0.6 * light)
    )
    assert found.precision_m.item() == pytest.approx(expected, rel=0.03)


def test_a_rare_wrong_wrap_has_the_analytic_rate():
    exposure = Exposure.absolute(ambient_e=1e5, contrast=1, bandwidth_hz=np.inf)
    found = predict(Sensor([10e6, 100e6]), exposure, (0.5, 5.5), distances_m=[3], reflectances=[1.0])
    # The two phasors' errors must exceed half the 10 MHz phase that one wrap of 100 MHz adds, either way.
    light = 1e4 / 9
    deviation = np.sqrt((light + 1e5 + 100) / 2) / light * np.hypot(1, 0.1)
    assert found.wrong_wrap_share.item() == pytest.approx(2 * norm.sf(np.pi / 10 / deviation), rel=0.1)
    exposure = replace(exposure, white_e=4e4)
    found = predict(Sensor([10e6, 100e6]), exposure, (0.5, 5.5), distances_m=[3], reflectances=[1.0])
    deviation = np.sqrt((4 * light + 1e5 + 100) / 2) / (4 * light) * np.hypot(1, 0.1)
    assert found.wrong_wrap_share.item() == pytest.approx(
        2 * norm.sf(np.sin(np.pi / 10) / deviation), rel=0.15
    )
    assert found.wrong_wrap_share.item() < 1e-8


@pytest.mark.parametrize(
    ("sensor", "exposure", "depth_range", "distance"),
    [
        (Sensor([20e6, 100e6]), Exposure.absolute(), (0.5, 7), 5.6),
        (Sensor([90e6, 120e6], 4, Trapezoid()), Exposure.absolute(4000), (0.3, 5), 3.3),
        (Sensor([80e6, 16e6, 120e6], 3, Square()), Exposure.absolute(5000, ambient_e=0), (0.5, 15), 5.0),
        (Sensor([50e6, 400e6], 5), Exposure.absolute(3000, contrast=0.7, bandwidth_hz=1e8), (0.2, 3), 1.9),
    ],
)
def test_predictions_agree_with_simulation_and_matched(sensor, exposure, depth_range, distance):
    found = predict(sensor, exposure, depth_range, distances_m=[distance], reflectances=[0.1])
    capture = simulate(wall(distance, 0.1), sensor=sensor, noise=exposure, upsample=1)
    measured = matched_errors(capture, distance, depth_range)
    assert measured[1] > 0.02
    assert (found.precision_m.item(), found.wrong_wrap_share.item()) == pytest.approx(measured, rel=0.1)


def test_saturation_and_aliases_are_predicted():
    sensor, exposure = Sensor(50e6), Exposure.absolute(bits=12)
    found = predict(sensor, exposure, (0.5, 6), distances_m=[1.5, 2.8, 4.5], reflectances=[1.0])
    simulated = [
        simulate(wall(d, 1.0, 10), sensor=sensor, noise=exposure).saturated().any() for d in (1.5, 2.8, 4.5)
    ]
    assert found.saturated[0].tolist() == simulated == [True, False, False]
    assert_allclose(found.wrong_wrap_share[0], [0, 0, 1], atol=1e-9)
    assert found.mean_error_m[0, 2] == pytest.approx(C / 1e8, rel=0.01)


def test_the_ranking_trades_precision_against_wrong_wraps():
    def ranking(white_e):
        exposure = Exposure.absolute(white_e)
        return rank_frequencies(
            Sensor([20e6, 100e6]), exposure, (0.5, 7), candidates_hz=[20e6, 100e6], reflectances=[0.5]
        )

    both, low, high = ranking(1e5)
    assert [each.sensor.frequencies_hz.tolist() for each in (both, low, high)] == [
        [20e6, 100e6],
        [20e6],
        [100e6],
    ]
    assert (low.exposure.white_e, low.exposure.ambient_e) == (2e5, 800)
    assert high.wrong_wrap_share.mean() == pytest.approx(1 - 1.5 / 6.5, abs=0.02)
    assert ranking(500)[0].sensor.frequencies_hz.tolist() == [20e6]


def test_a_measured_noise_gives_back_the_converter():
    true = Exposure(2000, read_noise_e=40, counts_per_e=0.25, black_level=200)
    measured = NoiseModel(0.25**2 * 40**2 + 1 / 12 - 0.25 * 200, 0.25)
    found = Exposure(2000, black_level=200).with_noise(measured)
    assert (found.counts_per_e, found.read_noise_e) == pytest.approx((true.counts_per_e, true.read_noise_e))
    with pytest.raises(InputError, match="black level of at least 2000"):
        Exposure().with_noise(NoiseModel(-1000, 0.5))


def row_near(folder, distance):
    with (folder / "prediction.csv").open() as file:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
    return min(rows, key=lambda row: abs(row["distance_m"] - distance))


def test_design_and_simulate_mean_the_same_by_their_options(cli, tmp_path):
    camera = "--frequencies 30MHz 120MHz --steps 3 --white 900 --ambient 50 --contrast 0.7 --bandwidth 200MHz"
    camera += " --read-noise 6 --full-well 9000 --bits 12 --depth-range 0.5 4.5"
    printed = cli("design", "-o", tmp_path, *camera.split(), "--reflectances", 1, "--candidates", "20MHz").out
    assert "120 MHz at a contrast of 60%" in printed and "9000 at saturation" in printed
    assert "30 + 120 (given)" in printed
    assert (tmp_path / "design.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "ranking.csv").read_text().splitlines()) == 3
    row = row_near(tmp_path, 4)
    np.save(tmp_path / "wall.npy", np.full((400, 400), row["distance_m"]))
    cli("simulate", tmp_path / "wall.npy", "-o", tmp_path / "wall.h5", *camera.split())
    measured = matched_errors(read_capture(tmp_path / "wall.h5"), row["distance_m"], None)
    assert (row["precision_m"], row["wrong_wrap_share"]) == pytest.approx(measured, rel=0.1)


def test_a_calibration_predicts_the_camera_that_it_was_made_of(cli, tmp_path):
    sensor = Sensor([20e6, 60e6], 4, Square())
    true = Exposure.absolute(8000, read_noise_e=30, counts_per_e=0.25, black_level=200)
    sweep = simulate_sweep(sensor, np.geomspace(0.8, 9, 40), shape=(24, 32), noise=true)
    write_calibration(calibrate(sweep).calibration, tmp_path / "cal.h5")
    options = "--white 8000 --black-level 200 --depth-range 0.5 7 --reflectances 1 --candidates 20MHz"
    cli("design", "-o", tmp_path, "--calibration", tmp_path / "cal.h5", *options.split())
    row = row_near(tmp_path, 4)
    capture = simulate(wall(row["distance_m"], 1.0, 100), sensor=sensor, noise=true, upsample=1)
    assert row["precision_m"] == pytest.approx(
        matched_errors(capture, row["distance_m"], (0.5, 7))[0], rel=0.1
    )


def test_a_profile_gives_its_frequencies_and_steps(cli, tmp_path):
    options = "--sensor kinect-v2 --depth-range 0.5 2 --reflectances 1 --candidates 16MHz"
    printed = cli("design", "-o", tmp_path, *options.split()).out
    assert "80 + 16 + 120 (given)" in printed and "3 steps" in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--depth-range 4 1", "reversed"),
        ("--depth-range 500 4000", "in metres"),
        ("--reflectances 10 90", "such as 0.1"),
        ("--distances 9", "within the range"),
        ("--contrast 80", "such as 0.8"),
        ("--bandwidth 150", "150MHz"),
        ("--white 0", "positive"),
        ("--full-well 0", "positive"),
        ("--count 0", "change the count"),
        ("--count 5 6 7", "over the limit"),
        ("--sensor sony", "give --frequencies"),
        ("--calibration cal.h5 --steps 3", "leave those out"),
        ("--calibration cal.h5", "--black-level"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(refused, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    write_calibration(
        Calibration(Sensor(20e6, 4, None, np.zeros((1, 2, 2))), noise=NoiseModel(-900, 0.5)), "cal.h5"
    )
    assert cause in refused("design", "--depth-range", 0.5, 4, *arguments.split())
    assert not (tmp_path / "out").exists()


def test_the_contrast_ends_where_the_light_would_be_negative():
    amplitude, steady = Exposure(white_e=1000).electrons(Sensor(20e6, 4, Square()))
    assert_allclose([amplitude, steady], 1000)


def test_a_prediction_needs_absolute_light():
    with pytest.raises(InputError, match="absolute light"):
        predict(Sensor(20e6), Exposure(), (0.5, 4))
