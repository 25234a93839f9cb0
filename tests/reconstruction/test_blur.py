"""The lens's blur: its estimate, and the default method under it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, gaussian_filter, laplace
from toy_scenes import blocks, light, lopsided, room

from tofrecon import Capture, Sensor, read_capture, reconstruct
from tofrecon._compute import Planes, backend_for
from tofrecon.model import Downsampling, Sampled
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.blur import estimate_blur
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.banded import Band, SeparableMap
from tofrecon.reconstruction.kernels.blurred_term import BlurredTerm
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.signal.analysis import analyse

CPU = backend_for("cpu")


def photograph(depth, factor, lens, mhz=(80, 60), steps=4, noise=0.02, albedo=1.0, offsets=None):
    """`lens` acts on the fine light (F, N, H, W). `offsets` (F, H, W) belong to the receiving pixels."""
    shift = 0.0 if offsets is None else offsets[:, None]
    cosine, sine = (
        blocks(lens(3 * albedo / depth**2 * light(depth, mhz, steps, wave)), factor)
        for wave in (np.cos, np.sin)
    )
    samples = np.random.default_rng(1).normal(2 + cosine * np.cos(shift) - sine * np.sin(shift), noise)
    return Capture(samples, Sensor(1e6 * np.array(mhz), steps, None, offsets), depth_range_m=(0.5, 5.0))


def gaussian(fine_px):
    return lambda image: gaussian_filter(image, fine_px, axes=(2, 3))


def blur_of(capture):
    return estimate_blur(Job(CPU, analyse(capture), Downsampling(), (0.5, 5.0), Settings(), None, print))


@pytest.mark.parametrize(("mhz", "steps"), [((80, 60), 4), ((20,), 4), ((16, 80, 120), 3)])
@pytest.mark.parametrize("blur_px", [0.0, 0.4, 0.7, 1.2])
def test_the_blur_is_read_from_the_edges(blur_px, mhz, steps):
    capture = photograph(room(240, 320), 4, gaussian(4 * blur_px), mhz, steps)
    assert blur_of(capture) == pytest.approx(blur_px, rel=0.12)


def test_the_estimate_is_not_misled_by_offsets_or_missing_samples():
    rng = np.random.default_rng(0)
    capture = photograph(room(240, 320), 4, gaussian(2.8), offsets=rng.uniform(-1, 1, (2, 60, 80)))
    samples = np.where(rng.random((60, 80)) < 0.01, np.nan, capture.samples)
    assert blur_of(replace(capture, samples=samples)) == pytest.approx(0.7, abs=0.08)


def smeared(rows, columns):
    return lambda image: np.mean([np.roll(image, (i * rows, i * columns), (2, 3)) for i in range(-4, 5)], 0)


@pytest.mark.parametrize(
    "lens",
    [smeared(0, 1), smeared(1, 0), smeared(1, 1), lambda image: 0.9 * image + 0.1 * gaussian(10)(image)],
    ids=["pan", "tilt", "diagonal", "glare"],
)
def test_motion_and_glare_are_no_blur(lens):
    assert blur_of(photograph(room(240, 320), 4, lens)) == 0


def test_soft_shading_and_slopes_are_no_blur():
    pattern = gaussian_filter(np.random.default_rng(0).normal(size=(240, 320)), 12) > 0
    soft = gaussian_filter(1.0 * pattern, 4)
    assert blur_of(photograph(np.full(soft.shape, 2.0), 4, gaussian(0), albedo=0.3 + soft)) == 0


def test_sharp_texture_overrules_rounded_outlines():
    tiles = np.random.default_rng(0).uniform(0.3, 1, (8, 10)).repeat(30, 0).repeat(32, 1)
    rounded = gaussian_filter(room(240, 320) / 8, 4) + 1.6
    assert blur_of(photograph(rounded, 4, gaussian(0), noise=0.005, albedo=tiles)) == 0


@pytest.mark.parametrize(("name", "least", "most"), [("office", 0.3, 0.6), ("corner", 0, 0)])
def test_a_real_lens_is_no_softer_than_its_texture_and_needs_outlines(shared, name, least, most):
    assert least <= blur_of(read_capture(shared / "real" / f"{name}.h5")) <= most


@pytest.mark.parametrize(
    ("factor", "blur_px", "shape"), [(1, 0.4, (5, 16)), (2, 1.4, (9, 15)), (3, 6, (1, 2))]
)
def test_the_kernels_apply_k_and_its_transpose(factor, blur_px, shape):
    imaging, rng = Downsampling(factor, blur_px), np.random.default_rng(0)
    bands = [Band.of(*imaging.band(side), factor * side) for side in shape]
    coarse, fine = Planes(CPU, shape), Planes(CPU, (factor * shape[0], factor * shape[1]))
    x, y = rng.random((3, *fine.shape)), rng.random((3, *shape))
    forward, backward = SeparableMap(CPU, *bands, 3), SeparableMap(CPU, *map(Band.transposed, bands), 3)
    np.testing.assert_allclose(coarse.view(forward(fine.pack(x))), imaging(x), rtol=1e-5)
    np.testing.assert_allclose(fine.view(backward(coarse.pack(y))), imaging.adjoint(y), rtol=1e-5)


def test_the_misfit_is_the_stated_one_and_the_pulls_are_its_gradient():
    rng, truth = np.random.default_rng(0), room(24, 36)
    capture = photograph(truth, 2, gaussian(1.4))
    sensor = Sensor([80e6, 60e6], 4, Sampled(lopsided(2 * np.pi * np.arange(256) / 256)), [0.3, -1.0])
    signal = analyse(replace(capture, sensor=sensor))
    data = DataTerm.weighted(CPU, signal)
    data.plane(layout.AMPLITUDE)[...], data.plane(layout.PRIOR_WEIGHT)[...] = 1, 100
    data.plane(layout.ROBUST_SCALE)[...] = 500

    def energy(u, b):
        fine = np.exp(b) * light(u, (80, 60), waveform=lopsided, offsets=np.array([0.3, -1.0])[:, None, None])
        samples = blocks(gaussian(1.4)(fine), 2) * signal.gains[:, None, None, None]
        model, y = (
            a / np.sqrt(2 * signal.variance) for a in (samples[:, :2] - samples[:, 2:], signal.measurements)
        )
        gain = np.maximum(((model * y).sum((0, 1)) + 100) / ((model**2).sum((0, 1)) + 100), 0)
        return np.sum(500 * np.log1p((((y - gain * model) ** 2).sum((0, 1)) + 100 * (gain - 1) ** 2) / 500))

    planes, brightness = Planes(CPU, truth.shape), rng.normal(0, 0.1, truth.shape)
    surface = planes.pack(truth, 0 * truth, 0 * truth, brightness)
    term = BlurredTerm(data, Downsampling(2, 1.4), blocks(truth, 2))
    fit = term.fit(surface)
    model = term.linearize(surface, fit)
    assert data.planes.total(fit.planes) == pytest.approx(energy(truth, brightness), rel=2e-3)
    for field, (du, db) in {layout.DEPTH_PULL: (1, 0), layout.BRIGHTNESS_PULL: (0, 1)}.items():
        pull = planes.view(model)[field]
        step = 1e-4 * np.sign(pull)
        fall = energy(truth - du * step, brightness - db * step) - energy(
            truth + du * step, brightness + db * step
        )
        assert fall == pytest.approx(2 * np.sum(pull * step), rel=0.01)


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
@pytest.mark.parametrize("stated", [False, True])
def test_outlines_are_sharp_and_surfaces_flat(factor, stated):
    scale = max(factor, 2)
    truth = room(48 * scale, 72 * scale)
    capture = photograph(truth, scale, gaussian(0.7 * scale))
    result = reconstruct(replace(capture, blur_px=0.7 * stated), upsample=factor)
    ignored = reconstruct(capture, upsample=factor, self_calibrate="off")
    pure = blocks(truth**2, scale // factor) - blocks(truth, scale // factor) ** 2 < 1e-3
    truth = blocks(truth, scale // factor)
    wrong, wrong_if_ignored = (np.sum(np.abs(r.depth - truth)[pure] > 0.1) for r in (result, ignored))
    assert wrong <= 0.3 * wrong_if_ignored
    flat = ~binary_dilation(np.abs(laplace(truth)) > 0.05, iterations=factor)
    assert np.quantile(np.abs(laplace(result.depth - truth))[flat], 0.95) < 2e-3
    assert (np.diff(result.energy) <= 0).all()
    if not stated:
        assert result.parameters["blur_px"] == pytest.approx(0.7, abs=0.08)


@pytest.mark.parametrize("factor", [1, 3])
def test_a_steep_plane_stays_a_plane(factor):
    truth = np.tile(np.linspace(1, 3, 30 * factor), (12 * factor, 1))
    capture = replace(photograph(truth, factor, gaussian(0.7 * factor), noise=0.01), blur_px=0.7)
    assert np.abs(reconstruct(capture, upsample=factor).depth - truth).mean() < 3e-3


def test_each_pixel_s_own_offset_costs_nothing_under_a_blur():
    truth, offsets = room(96, 144), np.random.default_rng(0).uniform(-1, 1, (2, 48, 72))
    captures = (photograph(truth, 2, gaussian(1.4), offsets=o) for o in (None, 2.5 + offsets))
    plain, patterned = (
        np.abs(reconstruct(replace(c, blur_px=0.7), upsample=2).depth - truth) for c in captures
    )
    assert np.median(patterned) < 1.3 * np.median(plain)
    assert (patterned > 0.1).sum() < 1.3 * (plain > 0.1).sum() + 5


@pytest.mark.parametrize("shape", [(1, 1), (1, 20), (17, 2)])
def test_a_blur_may_be_wider_than_the_image(shape):
    capture = photograph(np.full(shape, 2.0), 1, gaussian(0), noise=0.002)
    np.testing.assert_allclose(reconstruct(replace(capture, blur_px=3.0), upsample=2).depth, 2, atol=0.01)


adds_up = pytest.mark.xfail(strict=True, reason="where the lens does blur, a rim adds to the estimate")


@pytest.mark.parametrize("blur_px", [0.0, pytest.param(0.8, marks=adds_up)])
def test_a_ball_s_fading_rim_is_no_blur(blur_px):
    row, column = np.indices((240, 320))
    facing = np.sqrt(np.maximum(1 - np.hypot(row - 120, column - 160) ** 2 / 55**2, 0))
    depth, albedo = np.where(facing > 0, 0.9 - 0.1 * facing, 2.8), np.where(facing > 0, facing, 1)
    capture = photograph(depth, 4, gaussian(4 * blur_px), albedo=albedo)
    assert blur_of(capture) == pytest.approx(blur_px, rel=0.25)
