"""The default keeps what the camera has measured, and takes out what it has got wrong."""

from dataclasses import replace

import corner
import numpy as np
import pytest
from hard_scenes import expose
from scipy.ndimage import gaussian_filter, laplace

from tofrecon import Capture, Sensor, reconstruct
from tofrecon.calibration import calibrate_from_scenes
from tofrecon.model import DepthImage

RNG = np.random.default_rng
SHAPE = 72, 96
ROW, COLUMN = np.indices(SHAPE)
LENS = corner.lens(SHAPE)
WALL = LENS.z_to_radial(np.full(SHAPE, 2.5))


def of_depth(radial, amplitude=None, frequency_hz=None):
    return Capture.of_depth(DepthImage(radial, False, amplitude), frequency_hz, LENS)


@pytest.mark.parametrize("seed", range(8))
def test_a_thin_dark_pole_keeps_its_own_wrap(seed):
    rng = RNG(seed)
    mhz, width, left = [(80, 100), (40, 70), (16, 80, 120), (20,)][seed % 4], *rng.integers([2, 20], [5, 70])
    pole = (left + ROW // 9 <= COLUMN) & (left + ROW // 9 + width > COLUMN)
    truth = np.where(pole, rng.uniform(0.7, 1.8), 2.5)
    capture = expose(truth, np.where(pole, 25, 150), 2**0.5, rng, mhz)
    assert (np.abs(reconstruct(capture, depth_range_m=(0.3, 7)).depth - truth)[pole] < 0.1).mean() > 0.95


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("width", [1, 3])
def test_a_depth_cameras_cable_stays(width, fast):
    cable = abs(ROW - 30 - COLUMN // 8) < width / 2
    truth, light = np.where(cable, 1.2, WALL), np.where(cable, 20.0, 400.0)
    result = reconstruct(of_depth(RNG(0).normal(truth, 0.1 / np.sqrt(light)), light), fast=fast)
    assert (np.abs(result.depth - truth)[cable] < 0.1).mean() > 0.95


@pytest.mark.parametrize("fault", ["fixed pattern", "rounding", "holes", "filter"])
def test_a_plain_wall_loses_its_grain_and_is_not_bent(fault):
    noise = RNG(0).normal(0, 0.006, SHAPE)
    measured = {
        "fixed pattern": WALL + noise,
        "rounding": (WALL + noise / 4).round(2),
        "holes": np.where(RNG(1).random(SHAPE) < 0.15, 0, WALL + noise),
        "filter": WALL + 2 * gaussian_filter(noise, 0.7),
    }[fault]
    result, own = (
        reconstruct(of_depth(measured)).depth - WALL,
        np.where(measured > 0, measured - WALL, np.nan),
    )
    assert np.nanmean(np.abs(result)) < 0.4 * np.nanmean(np.abs(own))
    assert np.nanmedian(np.abs(laplace(result))) < 0.1 * np.nanmedian(np.abs(laplace(own)))


def test_a_raw_sensors_fixed_pattern_is_noise():
    capture = expose(WALL + RNG(0).normal(0, 0.005, SHAPE), 400, 2**0.5, RNG(1), (80, 100))
    assert np.abs(reconstruct(capture).depth - WALL).mean() < 0.001


@pytest.mark.parametrize("has_lens", [True, False])
@pytest.mark.parametrize("frequency_hz", [None, 20e6])
def test_a_depth_cameras_corner_loses_its_multipath(frequency_hz, has_lens):
    raw, truth = corner.photograph((20,))
    own = reconstruct(raw, method="closed-form")
    image = DepthImage(raw.camera.radial_to_z(own.depth), True, own.amplitude)
    result = reconstruct(Capture.of_depth(image, frequency_hz, raw.camera if has_lens else None))
    truth = raw.camera.radial_to_z(truth)
    share = 0.5 if frequency_hz else 0.7
    assert np.abs(result.z() - truth).mean() < share * np.abs(image.depth_m - truth).mean()


def test_dark_squares_do_not_stand_behind_their_board():
    light = np.where((ROW // 12 + COLUMN // 12) % 2, 60.0, 600.0)
    measured = RNG(0).normal(WALL + 0.4 / light, 0.02 / np.sqrt(light))
    before, after = (
        np.median((depth - WALL)[light < 100]) - np.median((depth - WALL)[light > 100])
        for depth in (measured, reconstruct(of_depth(measured, light)).depth)
    )
    assert abs(after) < 0.4 * before


@pytest.mark.parametrize("mhz", [100, 60])
def test_a_surface_runs_on_across_the_end_of_the_range(mhz):
    period = 299_792_458 / 2e6 / mhz
    truth = period * (0.6 + 0.9 * COLUMN / SHAPE[1])
    truth[20:40, 10:25] = 0.3 * period
    capture = expose(truth, 100, 2**0.5, RNG(0), (mhz,))
    assert (np.abs(reconstruct(capture).depth - truth) < 0.05).mean() > 0.995


def test_a_calibration_keeps_the_cover_glass():
    sensor, truth = Sensor([16e6, 80e6, 120e6]), 1.2 + 0.02 * COLUMN + 0.3 * (ROW > 40)
    light = (600 / truth**2) * sensor.response(truth) + 8 * sensor.response(np.full(SHAPE, 0.01))
    capture = Capture(RNG(0).normal(light + 500, 1), sensor)
    plain, calibrated = (
        np.abs(reconstruct(each, self_calibrate="off", multipath="off").depth - truth).mean()
        for each in (capture, calibrate_from_scenes(capture).apply(capture))
    )
    assert calibrated < 0.2 * plain


def test_at_one_frequency_bent_planes_do_not_overrule_a_statement():
    capture, truth = corner.photograph((20,))
    bent = reconstruct(capture, method="matched").depth
    stated = replace(expose(bent, 400, 2**0.5, RNG(0), (20,)), camera=capture.camera, has_multipath=False)
    assert np.abs(reconstruct(stated).depth - bent).mean() < 0.1 * np.abs(bent - truth).mean()


sure_core = pytest.mark.xfail(
    strict=True, reason="14 pixels beside the reflector keep its depth, confidently"
)


@pytest.mark.parametrize(("mhz", "radius"), [pytest.param((80, 100), 3, marks=sure_core), ((40, 70), 5)])
def test_a_reflectors_halo_is_removed_or_has_no_confidence(mhz, radius):
    sensor, spot = Sensor(1e6 * np.array(mhz)), np.hypot(ROW - 40, COLUMN - 60) < radius
    truth = np.where(spot, 1.5, WALL)
    light = np.where(spot, 2e5, 200) * (1.2 + sensor.response(truth))
    light = 0.97 * light + sum(0.015 * gaussian_filter(light, width, axes=(2, 3)) for width in (4, 20))
    samples = RNG(0).poisson(light + 50).clip(0, 4095)
    result = reconstruct(Capture(samples, sensor, saturation_level=4095))
    assert ((np.abs(result.depth - truth) > 0.1) & (result.confidence > 0.9) & ~spot).sum() < 10


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(("centre", "radius"), [(0.5, 2.5), (-3, 6)])
def test_a_bowl_without_bounces_is_not_flattened(centre, radius, fast):
    along = LENS.rays(SHAPE)[..., 2] * centre
    truth = along + np.sqrt(along**2 - centre**2 + radius**2)
    light = 400 * (truth - along) / radius / truth**2
    result = reconstruct(of_depth(RNG(0).normal(truth, 0.03 / np.sqrt(light)), light, 20e6), fast=fast)
    assert np.abs(result.depth - truth).mean() < 0.003
