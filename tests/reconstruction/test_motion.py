from dataclasses import replace

import numpy as np
import pytest
from moving_scenes import SHAPE, error_m, film

from tofrecon import Capture, InputError, Sensor, read_capture, reconstruct
from tofrecon.reconstruction.motion.alignment import align
from tofrecon.reconstruction.motion.null_space import motion_basis, null_basis
from tofrecon.reconstruction.motion.resampling import warped

WHOLE = np.s_[:, :]
OFFSETS = np.random.default_rng(0).normal(0, 0.2, SHAPE)


@pytest.mark.parametrize(
    ("options", "speed"),
    [
        ({"pan": (0.3, -0.2), "hand": None}, 0.36),
        ({"pan": (-0.4, 0), "hand": None, "offset": OFFSETS}, 0.4),
        ({"hand": (-0.5, 0.6)}, 0.78),
        ({"hand": (0.9, 0), "mhz": (30,)}, 0.9),
        ({"hand": (0, 0.5), "mhz": (16, 80, 120), "steps": 3}, 0.5),
        ({"hand": (0.5, 0), "order": (0, 2, 4, 6, 1, 3, 5, 7)}, 0.5),
        ({"roll": 0.012, "hand": None}, 0.3),
    ],
)
def test_a_moving_scene_is_aligned(options, speed):
    capture = film(**options)
    result = reconstruct(capture, exposure_times=options.get("order"))
    assert result.parameters["motion_px"] == pytest.approx(speed, rel=0.2)
    ignored = reconstruct(capture, motion="off", self_calibrate="off")
    truth = capture.ground_truth_m
    assert error_m(result.depth, truth) < min(0.5 * error_m(ignored.depth, truth), 0.008)


def test_a_saturated_hand_takes_its_saturation_along():
    capture = replace(film(hand=(0.6, 0)), saturation_level=1900)
    still = replace(film(), saturation_level=1900).saturated().any(axis=(0, 1))
    aligned = align(capture).capture.saturated().any(axis=(0, 1))
    assert (aligned != still).sum() < 0.6 * (capture.saturated().any(axis=(0, 1)) != still).sum()


def test_what_appears_in_the_middle_of_a_frame_is_flagged():
    capture, without = film(), film(hand=None)
    capture.samples[0, :3] = without.samples[0, :3]
    disc = capture.ground_truth_m < 1.5
    flagged = align(capture).findings[0].poor_fit
    assert flagged[disc].mean() > 0.9
    assert flagged[capture.ground_truth_m > 1.5].mean() < 0.02


FLAWS = {
    "none": lambda s, rng: s,
    "unequal gains": lambda s, rng: s * np.array([1, 1.7])[:, None, None, None] + 40,
    "flicker": lambda s, rng: s * rng.normal(1, 0.02, (*s.shape[:2], 1, 1)),
    "harmonics": lambda s, rng: s**1.2,
    "column pattern": lambda s, rng: s + rng.normal(0, 20, (*s.shape[:2], 1, SHAPE[1])),
    "spikes": lambda s, rng: s + 3000 * (rng.random(s.shape) < 0.005),
    "holes": lambda s, rng: np.where(rng.random(s.shape) < 0.02, np.nan, s),
    "huge level": lambda s, rng: s + 1e9,
}


@pytest.mark.parametrize("steps", [3, 4, 5])
def test_a_still_frame_is_left_as_it_is(steps):
    rng = np.random.default_rng(steps)
    for noise in 0.0, 10.0:
        capture = film(steps=steps, noise=noise)
        for name, flaw in FLAWS.items():
            flawed = replace(capture, samples=flaw(capture.samples, rng))
            still = align(flawed)
            assert still.capture is flawed and not still.findings, name


@pytest.mark.parametrize("name", ["corner", "office"])
def test_a_real_still_frame_is_left_as_it_is(shared, name):
    assert not align(read_capture(shared / "real" / f"{name}.h5")).findings


def test_other_methods_take_the_samples_as_they_are():
    capture = film(hand=(0.6, 0))
    result = reconstruct(capture, method="closed-form")
    np.testing.assert_array_equal(
        result.depth, reconstruct(capture, method="closed-form", motion="off").depth
    )
    assert "motion_px" not in result.parameters


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure_times": [0, 1, 2]}, "give 8"),
        ({"motion": "on"}, "'auto' or 'off'"),
        ({"temporal": "no"}, "True"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(film(), **options)


@pytest.mark.parametrize("shift", [0.5, -1.5, 4.0])
def test_a_step_inside_a_pixel_stays_sharp(shift):
    def step(at):
        return np.tile(np.clip(np.arange(20) + 1 - at, 0, 1), (1, 6, 1)).astype(np.float32)

    moved = warped(step(9.5)[None], np.array([[[shift, 0, 0], [0, 0, 0]]]), WHOLE)[0]
    np.testing.assert_allclose(moved, step(9.5 - shift), atol=1e-6)


def test_a_warp_moves_a_ramp_exactly():
    rng = np.random.default_rng(1)
    y, x = np.indices((40, 50), dtype=np.float32)
    for _ in range(10):
        warp = rng.uniform(-1, 1, (2, 3)) * [3, *rng.integers(0, 2, 1).repeat(2)]
        right, down = np.tensordot(warp, [np.ones_like(x), (2 * x - 50) / 50, (2 * y - 40) / 50], 1)
        box = np.s_[9:30, 10:40]
        moved = [warped(ramp[None, None], warp[None], box)[0, 0] for ramp in (x, y)]
        np.testing.assert_allclose(moved, [(x + right)[box], (y + down)[box]], atol=0.04)


@pytest.mark.parametrize("guides", [1, 3])
def test_a_shift_gives_what_an_affine_warp_without_a_turn_gives(guides):
    rng = np.random.default_rng(guides)
    for box in np.s_[:, :], np.s_[5:17, 9:30]:
        images, warps = rng.normal(size=(3, 2, 20, 30)).astype(np.float32), np.zeros((2, 2, 3))
        warps[..., 0] = rng.uniform(-4, 4, (2, 2))
        shifted, affine = (warped(images, each, box, guides) for each in (warps, warps + 1e-12))
        # Along the border, the two repeat different pixels.
        np.testing.assert_allclose(shifted[..., 7:-7], affine[..., 7:-7], atol=2e-3)


@pytest.mark.parametrize(("mhz", "steps"), [((30,), 3), ((30,), 4), ((80, 60), 3), ((16, 80, 120), 8)])
def test_the_null_space_holds_all_that_a_static_pixel_lacks(mhz, steps):
    sensor, count, rng = Sensor(1e6 * np.array(mhz), steps), len(mhz) * steps, np.random.default_rng(steps)
    phases = rng.uniform(0, 7, (len(mhz), 1)) + 2 * np.pi * np.arange(steps) / steps
    static = (5 + rng.uniform(1, 2, (len(mhz), 1)) * np.cos(phases)).ravel()
    times = np.arange(count) - (count - 1) / 2
    whole, moving = null_basis(sensor), motion_basis(sensor, times)
    assert len(whole) == count - 2 * len(mhz) - 1
    for basis in whole, moving:
        np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
        np.testing.assert_allclose(basis @ static, 0, atol=1e-12)
    fading = times * static
    assert np.linalg.norm(moving @ fading) == pytest.approx(np.linalg.norm(whole @ fading))


@pytest.mark.parametrize("speed", [0.15, 0.3, 0.5])
def test_a_printed_wall_that_slides_passes_for_no_harmonics(speed):
    """Its phases span so little that a polynomial in them can follow the residuals."""
    sensor, (row, column) = Sensor([20e6, 60e6]), np.indices((48, 64))
    x = column - speed * (np.arange(8) - 3.5)[:, None, None]
    albedo = 2 + np.sin(x / 3) * np.cos(row / 4) + 0.5 * np.sin(x / 7 + row / 3)
    waves = [sensor.response(2 + 0.01 * each).reshape(8, 48, 64)[index] for index, each in enumerate(x)]
    samples = np.random.default_rng(0).normal(albedo * (1 + np.array(waves)), 0.01)
    (finding,) = align(Capture(samples.reshape(2, 4, 48, 64), sensor)).findings
    assert finding.parameters["motion_px"] == pytest.approx(speed, rel=0.1)
