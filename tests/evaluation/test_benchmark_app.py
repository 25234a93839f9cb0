"""The parts of `apps/benchmark.py` that need no renderer, on a slanted wall."""

import importlib
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

APPS = Path(__file__).resolve().parents[2] / "apps"


@pytest.fixture
def app(monkeypatch):
    monkeypatch.syspath_prepend(APPS)
    names = "light", "places", "cameras", "scores", "render"
    modules = {name: importlib.import_module(f"benchmarks._rendered.{name}") for name in names}
    return SimpleNamespace(**modules, main=importlib.import_module("benchmark"))


@pytest.fixture
def wall(app):
    y, x = (np.mgrid[:48, :64] - [[[23.5]], [[31.5]]]) / 64
    depth = 2 * np.sqrt(1 + x**2 + y**2) / (1 - 0.3 * x)
    phasors = {f: np.exp(4e6j * np.pi * f * depth / 299_792_458) / depth**2 for f in app.cameras.RENDERED_MHZ}
    return app.light.Light(depth, 1 / depth**2, phasors, focal_px=32)


def test_a_seed_gives_the_same_camera_and_most_have_several_flaws(app):
    cameras = [app.cameras.random_camera(seed) for seed in range(100)]
    assert cameras[7] == app.cameras.random_camera(7)
    flaws = [(any(c.offsets_rad), c.squareness, c.glare, c.cover_glass, c.blur_px) for c in cameras]
    assert np.mean(np.count_nonzero(flaws, axis=1) >= 2) > 0.6
    for camera in cameras:
        assert 150 / np.gcd.reduce(camera.frequencies_mhz) > app.scores.DEPTH_RANGE_M[1]


@pytest.mark.parametrize(("squareness", "error_mm"), [(0, 0), (1, 26)])
def test_the_rival_is_told_the_offsets_but_not_the_waveform(app, wall, squareness, error_mm):
    """Harmonics 3 and 5 leave a wiggle of 0.097 − 0.029 rad, or 41 mm, whose mean size is 2 / π of that."""
    camera = app.cameras.Camera((30, 40), electrons=2e4, offsets_rad=(1, -2), squareness=squareness)
    samples, truth = app.cameras.photograph(wall, camera, 0)[0], app.scores.true_depth(wall, 0)
    assert 1e3 * app.scores.rival_error_m(samples, camera, truth) == pytest.approx(error_mm, abs=3)


def test_the_true_wraps_do_not_give_the_rival_a_depth_in_the_dark(app, wall):
    """A random phase is off by a quarter of a wrap on average, which is 0.47 m at 80 MHz."""
    camera = app.cameras.Camera(electrons=1e-3)
    samples, truth = app.cameras.photograph(wall, camera, 0)[0], app.scores.true_depth(wall, 0)
    assert app.scores.rival_error_m(samples, camera, truth) > 0.3


def test_the_signal_to_noise_ratio_is_that_of_the_samples(app, wall):
    camera = app.cameras.Camera()
    samples = app.cameras.photograph(wall, camera, 0, frames=20)[:, 0].astype(float)
    amplitude = np.hypot(samples[:, 0] - samples[:, 2], samples[:, 1] - samples[:, 3])
    ratio = amplitude.mean(axis=0) / amplitude.std(axis=0, ddof=1) / app.cameras.signal_to_noise(wall, camera)
    assert np.median(ratio) == pytest.approx(1, abs=0.05)


def test_only_an_unknown_zero_makes_a_common_shift_free(app, wall):
    truth = app.scores.true_depth(wall, 0)
    for calibrated, error_m in (True, 0.5), (False, 0):
        camera = app.cameras.Camera(electrons=2e4, calibrated=calibrated)
        capture = app.scores.capture_of(app.cameras.photograph(wall, camera, 0), camera, wall.focal_px)
        score = app.scores.score(app.scores.reconstruct(capture, method="closed-form"), camera, truth + 0.5)
        assert score.error_m == pytest.approx(error_m, abs=0.003)


def test_pixels_at_a_jump_count_only_without_a_margin(app, wall):
    light = wall.with_plate(0)
    shares = [np.isnan(app.scores.true_depth(light, margin)).mean() for margin in (None, 0, 1)]
    assert 0 == shares[0] < shares[1] < shares[2] < 0.2
    steep = app.light.Light(np.tile(0.3 + 0.09 * np.arange(64), (48, 1)), wall.direct, {}, 32)
    assert np.isfinite(app.scores.true_depth(steep, 1)).all()


def test_a_pan_to_the_right_moves_the_image_to_the_left(app, wall):
    light = wall.at([0]).with_plate(4).panned(4)
    assert np.nonzero(light.depth < 1.5)[1].mean() == pytest.approx(31.5, abs=0.5)


def test_the_summary_counts_each_kind_of_failure(app):
    score = app.scores.Score
    scores = [score(1, 0.9, 1, ()), score(1, 0.5, 2, ()), score(2, 0.6, 3, ()), score(4, 0.6, 9, ("glare",))]
    assert app.main.summary(list(zip(scores, [16, 4, 1, 2], strict=True))) == [
        "4",
        "0.50 (2.00)",
        "50%",
        "75%",
        "25%",
        "2.50",
    ]


def test_no_camera_stands_inside_a_solid(app):
    for place in map(app.places.random_place, range(40)):
        for solid in place.solids:
            x, y, z = np.subtract(place.eye, solid.centre)
            along = complex(x, y) * np.exp(-1j * np.radians(solid.turn_deg))
            assert (np.abs([along.real, along.imag, z]) > np.divide(solid.size, 2) + 0.1).any()


def test_without_mitsuba_it_names_the_extra(app, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "mitsuba", None)
    with pytest.raises(SystemExit, match=r"\.\[benchmark\]"):
        app.main.main(["--cache", str(tmp_path)])


def test_a_flawless_depth_camera_has_its_poles_and_is_not_harmed(app, wall):
    harm = importlib.import_module("benchmarks._rendered.harm")
    light, poles = harm.with_poles(wall, np.random.default_rng(0))
    camera = app.cameras.Camera(electrons=2e4)
    depth = harm.own_image(app.cameras.photograph(light, camera, 0)[0], camera, light).depth_m
    np.testing.assert_allclose(depth, app.light.in_pixels(light.depth), atol=0.03)
    assert depth[poles].max() < 0.95 * depth[~poles].max() and 0.02 < poles.mean() < 0.15
    assert harm.harm_of(wall, 0, is_raw=False, method="closed-form").over_camera == pytest.approx(1)
