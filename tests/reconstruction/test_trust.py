"""Which pixels have a depth, and how far it can be trusted."""

from dataclasses import replace

import numpy as np
import pytest
from hard_scenes import draw, expose, mean_errors
from scipy.ndimage import gaussian_filter
from toy_scenes import capture_of, lopsided, room

from tofrecon import Capture, DataWarning, Sensor, Status, reconstruct
from tofrecon._compute import backend_for
from tofrecon.model import Downsampling
from tofrecon.reconstruction import METHODS
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.methods.per_pixel import matched
from tofrecon.reconstruction.quality.assessment import assess
from tofrecon.reconstruction.signal.analysis import analyse

RNG = np.random.default_rng
ROW, COLUMN = np.indices((48, 64))
BOX = (abs(ROW - 24) < 11) & (abs(COLUMN - 26) < 11)
# With four steps, the noise of a sample that gives a phasor's parts a noise of 1.
UNIT_NOISE = 2**0.5


def job_without_effects(capture, factor=1):
    imaging, bounds = Downsampling(factor), capture.search_range_m
    return Job(backend_for("cpu"), analyse(capture), imaging, bounds, Settings(), None, lambda *_: None)


white_relief = pytest.mark.xfail(
    strict=True,
    reason="in one frame, relief that is independent from pixel to pixel looks like a fixed pattern",
)


@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
@pytest.mark.parametrize("seed", [pytest.param(s, marks=[white_relief] * (s in (54, 61))) for s in range(70)])
def test_the_default_does_not_lose_to_each_pixel_alone(seed):
    case = draw(seed)
    default, alone = mean_errors(
        case.truth, *(reconstruct(case.capture, method=m) for m in ("auto", "matched"))
    )
    assert default <= 1.1 * alone + 1e-3, case.name


@pytest.mark.parametrize("grain_px", [pytest.param(0, marks=white_relief), 1, 2])
def test_relief_as_large_as_the_noise_is_not_smoothed_away(grain_px):
    relief = gaussian_filter(RNG(0).standard_normal(BOX.shape), grain_px)
    truth = 2 + 0.012 * relief / (relief.std() if grain_px else 1)
    capture = expose(truth, 25, UNIT_NOISE, RNG(1))
    default, alone = mean_errors(truth, reconstruct(capture), reconstruct(capture, method="matched"))
    assert default < 1.05 * alone


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("mhz", "range_m", "inside", "outside"),
    [
        ((30,), (0.5, 2.0), 1.2, 3.0),
        ((30,), (2.0, 4.0), 3.0, 1.2),
        ((40, 70), (0.5, 4.0), 2.0, 6.5),
        ((18, 24), None, 8.0, 22.0),
    ],
    ids=["behind", "before", "another wrap fits nearly", "beyond the default's cap"],
)
def test_a_surface_outside_the_range_has_no_depth(method, mhz, range_m, inside, outside):
    truth = np.where(BOX, inside, outside + COLUMN / 300)
    with pytest.warns(DataWarning, match="outside the depth range"):
        result = reconstruct(
            expose(truth, 100, UNIT_NOISE, RNG(0), mhz), method=method, depth_range_m=range_m
        )
    np.testing.assert_array_equal(result.status & Status.OUT_OF_RANGE > 0, ~BOX)
    np.testing.assert_array_equal(np.isnan(result.depth), ~BOX)
    np.testing.assert_array_equal(np.isnan(result.uncertainty_m), ~BOX)
    assert not result.confidence[~BOX].any()
    assert np.median(np.abs(result.depth - truth)[BOX]) < 0.01


def test_a_weak_surface_outside_the_range_is_found_by_its_area():
    capture = expose(np.where(BOX, 2.0, 6.5), 1.5, UNIT_NOISE, RNG(0), (40, 70))
    with pytest.warns(DataWarning, match="outside the depth range"):
        outside = reconstruct(capture, depth_range_m=(0.5, 4)).status & Status.OUT_OF_RANGE > 0
    assert outside[~BOX].mean() > 0.85
    assert outside[BOX].mean() < 0.1


@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_surface_at_the_range_s_end_and_mixed_pixels_are_inside(noise):
    truth = np.minimum(room(96, 140), 3.0)
    result = reconstruct(capture_of(truth, 2, noise), upsample=1, depth_range_m=(1.4, 3.0))
    assert (result.status & Status.OUT_OF_RANGE > 0).mean() < 0.002


@pytest.mark.parametrize("method", ["auto", "filtered", "matched"])
@pytest.mark.parametrize("lit", [BOX, (ROW % 6 == 0) | (COLUMN % 6 == 0)], ids=["box", "mesh"])
def test_light_does_not_spread_into_a_void(method, lit):
    result = reconstruct(expose(np.where(lit, 1.5, np.nan), 100, UNIT_NOISE, RNG(0)), method=method)
    assert np.isfinite(result.depth[lit]).all()
    assert np.isfinite(result.depth[~lit]).mean() < 0.01
    assert (result.status[np.isnan(result.depth)] & Status.LOW_SIGNAL).all()


@pytest.mark.parametrize("mhz", [(40, 70), (20, 30)])
def test_large_surfaces_are_found_below_the_noise_and_noise_alone_is_not(mhz):
    row, column = np.indices((180, 240))
    truth = np.where((abs(row - 80) < 45) & (abs(column - 70) < 40), 5.3, 10 - column / 120 - row / 300)
    result = reconstruct(expose(truth, 0.7, UNIT_NOISE, RNG(0), mhz))
    assert (np.abs(result.depth - truth) < 0.5).mean() > 0.95
    result = reconstruct(expose(np.where(column < 120, truth, np.nan), 0.7, UNIT_NOISE, RNG(0), mhz))
    assert np.isfinite(result.depth[:, 124:]).mean() < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("factor", "noise"), [(1, 0.03), (1, 0.15), (2, 0.1)])
def test_the_uncertainty_is_the_size_of_the_errors(method, factor, noise):
    """Gentle waves are the hardest case: smoothing flattens them without leaving a trace."""
    row, column = np.indices((96, 140))
    truth = room(96, 140) + 0.02 * np.sin(row / 5) * np.sin(column / 7)
    result = reconstruct(capture_of(truth, factor, noise), method=method)
    error = np.abs(result.depth - truth)
    assert (error < 2 * result.uncertainty_m).mean() > (0.8 if method == "auto" else 0.88)
    assert np.median(result.uncertainty_m) < 3.5 * np.median(error)
    sure = result.confidence > 0.9
    assert (error[sure] > 0.1).mean() < 0.02
    assert result.uncertainty_m[sure].max() < 0.11
    assert result.confidence[result.uncertainty_m < 0.02].min() > 0.97


def test_one_pixel_s_uncertainty_is_the_cramer_rao_bound():
    wavenumber = 4 * np.pi * 20e6 / 299_792_458
    capture = expose(np.full(BOX.shape, 3.0), 50, UNIT_NOISE, RNG(0), (20,))
    result = reconstruct(replace(capture, has_multipath=False), method="matched")
    assert np.median(result.uncertainty_m) == pytest.approx(1 / (50 * wavenumber), rel=0.05)


def test_the_arctangent_s_uncertainty_holds_the_bias_of_a_waveform():
    truth = np.tile(np.linspace(0.9, 4.4, 90), (12, 1))
    result = reconstruct(capture_of(truth, noise=0.002, mhz=(20,), waveform=lopsided), method="closed-form")
    assert (np.abs(result.depth - truth) < 2 * result.uncertainty_m).mean() > 0.95


def test_effects_add_their_errors_flags_and_gaps():
    job = job_without_effects(expose(np.full(BOX.shape, 2.0), 100, UNIT_NOISE, RNG(0)), factor=2)
    estimate, fine = matched(job), BOX.repeat(2, axis=0).repeat(2, axis=1)
    effects = (
        Finding({}, error_m=0.09 * BOX, poor_fit=BOX),
        Finding({}, error_m=0.12 * BOX, no_depth=ROW < 3),
    )
    plain, found = assess(job, estimate), assess(replace(job, findings=effects), estimate)
    expected = np.hypot(plain["uncertainty_m"], 0.15 * fine)
    np.testing.assert_allclose(found["uncertainty_m"][6:], expected[6:], rtol=1e-4)
    assert found["confidence"][fine].max() < 0.7 < 0.99 < np.median(plain["confidence"])
    assert (found["status"][fine] & Status.POOR_FIT).all()
    assert np.isnan(found["depth"][:6]).all()
    assert (found["status"][:6] & Status.LOW_SIGNAL).all()


@pytest.mark.parametrize("mhz", [(20,), (80, 60)])
def test_phases_without_an_amplitude_show_their_noise(mhz):
    sensor, truth = Sensor(1e6 * np.array(mhz)), np.where(BOX, 1.3, 2 + 0.005 * COLUMN)
    phases = RNG(0).normal(sensor.wavenumbers[:, None, None] * truth, 0.03)
    result = reconstruct(Capture(np.cos(phases[:, None] + sensor.phase_steps_rad[:, None, None]), sensor))
    # A phasor's part has half of a sample's variance.
    assert result.parameters["noise_floor"] == pytest.approx(2 * 0.03**2, rel=0.15)


def test_a_scene_wholly_outside_the_range_is_not_called_dark():
    capture = expose(np.full(BOX.shape, 3.0), 50, UNIT_NOISE, RNG(0), (20,))
    with pytest.warns(DataWarning, match="outside the depth range") as caught:
        assert np.isnan(reconstruct(capture, depth_range_m=(0.5, 2)).depth).all()
    assert len(caught) == 1


def test_where_an_amplitude_is_stated_only_a_wide_void_has_no_depth():
    speck, sky = (abs(ROW - 30) < 2) & (abs(COLUMN - 40) < 2), ROW < 10
    capture = expose(np.where(speck | sky, np.nan, 2.0), 20, UNIT_NOISE, RNG(0))
    depth = reconstruct(replace(capture, amplitude=np.full(2, 20.0)), method="paper").depth
    assert np.isfinite(depth[~sky]).all() and np.isnan(depth[sky]).mean() > 0.95
