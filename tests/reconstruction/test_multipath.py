"""Indirect light is removed as far as the frequencies show it."""

import json
from dataclasses import replace
from functools import cache

import corner
import h5py
import numpy as np
import pytest
from scipy import ndimage

from tofrecon import Capture, InputError, Sensor, read_capture, reconstruct, simulate, write_capture
from tofrecon.model import Camera, Scene, Source, Trapezoid
from tofrecon.simulation import Exposure

photograph = cache(corner.photograph)


def error(capture, truth, **options):
    return np.nanmean(np.abs(reconstruct(capture, **options).depth - truth))


@pytest.mark.parametrize("mhz", [(40, 70), (16, 80, 120), (80, 100)])
def test_a_corner_loses_its_bias_and_says_how_much(mhz):
    capture, truth = photograph(mhz)
    left, removed = (reconstruct(capture, multipath=choice) for choice in ("off", "auto"))
    bias = np.abs(left.depth - truth).mean()
    assert np.abs(removed.depth - truth).mean() < 0.3 * bias
    assert removed.parameters["multipath_removed_mm"] == pytest.approx(1e3 * bias, rel=0.3)
    assert "multipath_removed_mm" not in left.parameters
    assert "self_calibrated" not in removed.parameters
    for result in left, removed:
        assert (np.abs(result.depth - truth) < 2 * result.uncertainty_m).mean() > 0.9


def test_without_a_bounce_nothing_changes():
    capture, _ = photograph(albedo=0)
    plain, default = reconstruct(capture, multipath="off", self_calibrate="off"), reconstruct(capture)
    np.testing.assert_array_equal(default.depth, plain.depth)
    assert "notes" not in default.parameters


def test_one_frequency_is_corrected_by_default_and_gains_from_a_measured_source():
    capture, truth = photograph((20,))
    assert error(capture, truth) < 0.55 * error(capture, truth, multipath="off")

    scene = Scene(truth, camera=capture.camera)
    indoors = simulate(scene, sensor=capture.sensor, upsample=1, noise=Exposure(1000), multipath=True)
    source = Source(1000 * np.median(truth**2) / 0.7)
    assert error(replace(indoors, source=source), truth) < 0.2 * error(indoors, truth, multipath="off")


def test_at_one_frequency_the_uncertainty_is_the_size_of_the_bias():
    capture, truth = photograph((20,))
    left = reconstruct(capture, multipath="off")
    assert np.median(left.uncertainty_m) == pytest.approx(np.abs(left.depth - truth).mean(), rel=0.7)


def test_at_one_frequency_the_uncertainty_covers_the_bias():
    capture, truth = photograph((20,))
    left = reconstruct(capture, multipath="off")
    assert 1 < np.median(left.uncertainty_m) / np.abs(left.depth - truth).mean() < 3


def test_the_true_source_helps_in_an_independent_corner():
    capture, truth = photograph((20,))
    stated = replace(capture, source=Source(7000 / 0.7))
    assert error(stated, truth, multipath="on") < 0.4 * error(capture, truth, multipath="off")


def test_a_little_more_noise_changes_the_error_little():
    errors = [error(*photograph(noise=noise)) for noise in np.geomspace(1, 256, 17)]
    assert np.abs(np.diff(np.log2(errors))).max() < 1


def test_a_lone_wall_is_left_where_it_is_even_if_multipath_is_assumed():
    camera = corner.lens((48, 64))
    truth = camera.z_to_radial(np.full((48, 64), 2.0))
    capture = simulate(Scene(truth, camera=camera), sensor=Sensor([20e6]), upsample=1, noise=Exposure(1200))
    assert abs(np.mean(reconstruct(capture, multipath="on").depth - truth)) < 5e-3


def one_amplitude(capture):
    phasors = capture.sensor.phasors(capture.samples)
    phasors *= np.abs(phasors[0]) / np.abs(phasors)
    return replace(capture, samples=(phasors[:, None] * 1j ** np.arange(4)[:, None, None]).real)


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"distortion": (-0.25, 0.05, 0, 0)}, lambda capture: capture),
        (
            {"waveform": Trapezoid(0.1)},
            lambda c: replace(c, sensor=replace(c.sensor, waveforms=Trapezoid(0.1))),
        ),
        ({"offsets": (1, 2)}, lambda c: replace(c, sensor=replace(c.sensor, phase_offset_rad=[1, 2]))),
        ({}, one_amplitude),
        ({}, lambda capture: replace(capture, camera=None)),
    ],
    ids=["distortion", "waveform", "offsets", "one amplitude", "no lens"],
)
def test_it_works_on_any_kind_of_capture(options, change):
    capture, truth = photograph(**options)
    capture = change(capture)
    assert error(capture, truth) < 0.4 * error(capture, truth, multipath="off")


def test_it_works_when_upsampling():
    capture, _ = photograph()
    truth = corner.walls(capture.camera.scaled(2), (96, 128))[0]
    assert error(capture, truth, upsample=2) < 0.3 * error(capture, truth, upsample=2, multipath="off")


def test_the_command_says_what_it_removed_and_asks_for_the_lens(cli, tmp_path):
    write_capture(replace(photograph()[0], camera=None), tmp_path / "in.h5")
    printed = cli("reconstruct", tmp_path / "in.h5", "-o", tmp_path / "out.h5").out
    with h5py.File(tmp_path / "out.h5") as file:
        assert (
            f"multipath of {json.loads(file.attrs['parameters'])['multipath_removed_mm']:.0f} mm" in printed
        )
    assert "intrinsics would do better" in printed


def test_other_methods_never_remove_it():
    capture, truth = photograph()
    result = reconstruct(capture, method="closed-form")
    assert np.mean(result.depth - truth) > 0.03
    assert (np.abs(result.depth - truth) < 2 * result.uncertainty_m).mean() > 0.9
    with pytest.raises(InputError, match="only the method 'auto'"):
        reconstruct(capture, method="paper", multipath="on")


closed_room = pytest.mark.xfail(strict=True, reason="the simulator puts a closed room around the open corner")


@pytest.mark.parametrize("most", [3, pytest.param(1.7, marks=closed_room)])
def test_the_simulator_adds_the_bias_that_the_true_walls_give(most):
    capture, truth = photograph((20,), albedo=0.7)
    scene = Scene(truth, camera=capture.camera)
    simulated = simulate(scene, sensor=capture.sensor, upsample=1, noise=0, multipath=True)
    once, always = (np.mean(reconstruct(c, method="matched").depth - truth) for c in (capture, simulated))
    # Later bounces add to the first.
    assert once < always < most * once


def test_the_simulator_needs_a_lens_for_multipath():
    with pytest.raises(InputError, match="camera"):
        simulate(Scene(photograph()[1]), multipath=True)


@pytest.mark.parametrize("number", [4, 12])
def test_a_rendered_room_has_under_half_the_error_of_its_highest_frequency(shared, number):
    with h5py.File(shared / "rooms" / f"room{number}.h5") as file:
        phasors = (file["phasors"][()].astype(float) @ [1, 1j])[np.isin(file["frequencies_hz"], [40e6, 70e6])]
        truth, camera = file["depth"][()], Camera(file["intrinsics"][()])
    light = (phasors[:, None] * 1j ** np.arange(4)[:, None, None]).real
    capture = Capture(np.random.default_rng(0).normal(500 * light, 30), Sensor([40e6, 70e6]), camera=camera)
    smooth = ndimage.maximum_filter(truth, 3) - ndimage.minimum_filter(truth, 3) < 0.15
    k = capture.sensor.wavenumbers[1]
    highest = np.abs(np.angle(phasors[1] * np.exp(-1j * k * truth)))[smooth].mean() / k
    assert error(capture, np.where(smooth, truth, np.nan), depth_range_m=(0.3, 7.3)) < 0.45 * highest


@pytest.mark.parametrize("self_calibrate", ["off", "auto"])
def test_a_real_corner_gets_flatter_and_squarer(shared, self_calibrate):
    # Its lens is not recorded. This one has a view of 74°.
    capture = replace(
        read_capture(shared / "real" / "corner.h5"), camera=Camera.pinhole(212, 212, 159.5, 119.5)
    )

    def measure(**options):
        points = capture.camera.points(reconstruct(capture, **options).depth)[30:210]
        walls = [points[:, columns].reshape(-1, 3) for columns in (slice(30, 157), slice(164, 290))]
        (thin, normal), (other_thin, other) = (
            (v[0], n[:, 0]) for v, n in map(np.linalg.eigh, map(np.cov, (w.T for w in walls)))
        )
        return thin, other_thin, abs(normal @ other)

    assert (
        np.array(measure()) < 0.9 * np.array(measure(multipath="off", self_calibrate=self_calibrate))
    ).all()
