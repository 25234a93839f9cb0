"""Captures that are legal, but far from the paper's."""

from dataclasses import replace

import numpy as np
import pytest
from toy_scenes import blocks, capture_of, lopsided, mean_error, room

from tofrecon import DataWarning, InputError, Sensor, Status, reconstruct
from tofrecon.model import FourierSeries, Sampled
from tofrecon.reconstruction import METHODS

TRUTH = room()
COLUMN = np.indices(TRUTH.shape)[1]
DEAD = {"missing": np.nan, "constant": 1.0, "noise": np.random.default_rng(0).normal(1, 0.07, (4, 48, 70))}


def changed(capture, where, value):
    samples = capture.samples.copy()
    samples[where] = value
    return replace(capture, samples=samples)


@pytest.mark.parametrize("method", ["auto", "paper", "closed-form", "matched"])
@pytest.mark.parametrize("steps", [4, 5, 8, np.radians([0, 60, 130, 200, 250, 310])])
def test_a_clipped_peak_in_every_pixel_leaves_depth_and_amplitude(method, steps):
    waveform = np.cos if method == "closed-form" else lopsided
    capture = replace(capture_of(TRUTH, noise=0.005, steps=steps, waveform=waveform), saturation_level=1.41)
    result = reconstruct(capture, method=method)
    assert (result.status & Status.SATURATED > 0).mean() > 0.9
    assert np.quantile(np.abs(result.depth - TRUTH), 0.9) < 4e-3
    assert np.median(result.amplitude) == pytest.approx(0.5, rel=0.01)


def test_a_missing_step_costs_only_its_share_of_the_precision():
    """Of four steps, three give a phasor twice the variance."""
    capture = capture_of(TRUTH)
    whole, partial = (
        reconstruct(c, method="closed-form") for c in (capture, changed(capture, np.s_[:, 0], np.nan))
    )
    assert mean_error(partial, TRUTH) == pytest.approx(2**0.5 * mean_error(whole, TRUTH), rel=0.1)
    assert (partial.status & Status.MISSING).all()
    assert (partial.status & Status.POOR_FIT > 0).mean() < 0.01


@pytest.mark.parametrize("method", ["auto", "paper", "matched"])
@pytest.mark.parametrize("value", [1e20, -3e38])
def test_an_absurd_sample_counts_as_missing(method, value):
    capture = capture_of(TRUTH)
    capture = replace(capture, samples=capture.samples.astype(np.float32))
    found, expected = (reconstruct(changed(capture, (0, 1, 9, 9), v), method=method) for v in (value, np.nan))
    np.testing.assert_allclose(found.depth, expected.depth, atol=1e-3)
    assert found.status[9, 9] & Status.MISSING


@pytest.mark.parametrize("method", ["auto", "paper", "closed-form"])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("kind", DEAD)
def test_a_dead_frequency_is_left_out(method, known, kind):
    capture = changed(capture_of(TRUTH, noise=0.1, mhz=(90, 120, 70), known=known), 2, DEAD[kind])
    with pytest.warns(DataWarning, match="no usable signal at 70 MHz") as caught:
        result = reconstruct(capture, method=method)
    assert len(caught) == 1
    expected = reconstruct(capture_of(TRUTH, noise=0.1, known=known), method=method)
    np.testing.assert_array_equal(result.depth, expected.depth)
    np.testing.assert_array_equal(result.amplitude, expected.amplitude)


@pytest.mark.parametrize("kind", DEAD)
def test_the_wraps_that_a_dead_frequency_leaves_open_are_flagged(kind):
    with pytest.warns(DataWarning, match="120 MHz"):
        result = reconstruct(changed(capture_of(TRUTH, noise=0.1), 1, DEAD[kind]))
    assert (result.status & Status.AMBIGUOUS_WRAP).all()


def test_a_weak_frequency_is_kept():
    amplitude = np.array([0.5, 0.05])[:, None, None, None]
    capture = capture_of(np.full((48, 70), 3.0), noise=0.1, amplitude=amplitude)
    np.testing.assert_allclose(reconstruct(capture).depth, 3.0, atol=0.05)


@pytest.mark.parametrize("method", ["auto", "matched"])
def test_a_region_that_lacks_a_frequency_is_ambiguous(method):
    result = reconstruct(changed(capture_of(TRUTH), np.s_[1, ..., :30], np.nan), method=method)
    ambiguous = result.status & Status.AMBIGUOUS_WRAP > 0
    assert ambiguous[:, :28].all()
    assert not ambiguous[:, 30:].any()
    assert result.confidence[:, :28].max() <= 0.5


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(("factor", "dead_share"), [(1, 0), (2, 0), (1, 0.1)])
def test_a_dark_background_does_not_change_how_an_object_is_treated(method, factor, dead_share):
    truth, rng, inside = room(128, 192), np.random.default_rng(0), np.s_[32:72, 20:70]
    spot = np.zeros(truth.shape)
    spot[inside] = 1

    def run(light):
        capture = capture_of(truth, factor, noise=0, amplitude=800 * light)
        counts = rng.poisson(capture.samples + blocks(900 * light, factor) + 20)
        counts[..., rng.random(capture.shape) < dead_share] = 4095
        capture = replace(capture, samples=counts.astype(np.uint16), saturation_level=4095)
        return reconstruct(capture, method=method)

    alone, among = run(spot), run(np.ones(truth.shape))
    errors = [np.median(np.abs(result.depth - truth)[inside]) for result in (alone, among)]
    assert errors[0] < errors[1] + 5e-4
    noises = [r.parameters["noise_floor"] + 921 * r.parameters["noise_gain"] for r in (alone, among)]
    assert noises[0] == pytest.approx(noises[1], rel=0.25)
    name = {"auto": "scale_m", "paper": "alpha"}[method]
    assert alone.parameters[name] == pytest.approx(among.parameters[name], rel=0.15)


def test_a_mostly_saturated_frame_keeps_its_alpha():
    capture = replace(capture_of(room(96, 140)), saturation_level=9)
    whole, rest = (reconstruct(c, method="paper") for c in (capture, changed(capture, np.s_[..., 40:], 9)))
    assert rest.parameters["alpha"] == pytest.approx(whole.parameters["alpha"], rel=0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("light", [0.0, 0.5])
def test_a_stored_amplitude_of_zero_gives_no_depth(method, light):
    capture = capture_of(TRUTH, amplitude=np.where(COLUMN < 25, 0.5, light))
    result = reconstruct(replace(capture, amplitude=[np.where(COLUMN < 25, 0.5, 0)] * 2), method=method)
    assert np.isnan(result.depth[:, 29:]).all()
    assert (result.status[:, 25:] & Status.LOW_SIGNAL).all()
    assert np.median(np.abs(result.depth - TRUTH)[:, :25]) < 7e-3
    if method == "paper":
        noise = (2 * result.parameters["noise_floor"]) ** 0.5
        assert result.parameters["alpha"] == pytest.approx(3.2 * 0.5 * noise, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("scales", [(1e3, 1e3), (1e-3, 1e-3), (1, 50)])
def test_a_waveform_s_unit_changes_only_the_amplitude(method, known, scales):
    capture, scales = capture_of(TRUTH[:32, :40], 2, noise=0.15, known=known), np.array(scales)
    waveforms = [Sampled(scale * (capture.sensor.waveforms[0].values + 30)) for scale in scales]
    sensor = replace(capture.sensor, waveforms=waveforms)
    scaled = replace(capture, sensor=sensor, amplitude=0.5 / scales if known else None)
    first, second = (reconstruct(c, method=method) for c in (capture, scaled))
    assert np.quantile(np.abs(first.depth - second.depth), 0.99) < 5e-4
    assert (first.status == second.status).mean() > 0.99
    assert np.median(second.amplitude / first.amplitude) == pytest.approx(np.mean(1 / scales), rel=0.02)


def test_a_waveform_over_two_periods_is_refused():
    capture = replace(capture_of(TRUTH), sensor=Sensor([90e6, 120e6], 4, FourierSeries([0, 1])))
    with pytest.raises(InputError, match="90 MHz has no first harmonic"):
        reconstruct(capture)


@pytest.mark.parametrize(
    ("mhz", "distance"), [((90, 120), 0.015), ((90, 120), 4.98), ((20,), 0.04), ((20,), 7.45)]
)
def test_the_two_ends_of_the_default_range_are_told_apart(mhz, distance):
    capture = replace(capture_of(np.full((40, 48), distance), noise=0.02, mhz=mhz), depth_range_m=None)
    np.testing.assert_allclose(reconstruct(capture).depth, distance, atol=0.015)


def test_a_long_range_does_not_pass_for_a_mismatch():
    capture = capture_of(room(12, 16), noise=0.002, mhz=(83.137, 117.913, 11.3))
    assert reconstruct(capture, method="matched", depth_range_m=(0, 600)).parameters["mismatch"] < 2e-3


@pytest.mark.parametrize("alpha", [1e-12, 1e-40])
def test_a_vanishing_alpha_decodes_each_pixel_alone(alpha):
    capture = capture_of(TRUTH, known=True)
    result = reconstruct(capture, method="paper", alpha=alpha)
    np.testing.assert_allclose(result.depth, reconstruct(capture, method="matched").depth, atol=1e-3)


def test_a_no_data_code_in_most_pixels_counts_as_missing():
    capture = capture_of(TRUTH)
    found, expected = (reconstruct(changed(capture, np.s_[..., 20:], v)) for v in (-3.4e38, np.nan))
    np.testing.assert_array_equal(found.depth, expected.depth)
    np.testing.assert_array_equal(found.status, expected.status)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_pulse_that_can_fall_between_the_steps_breeds_no_nan(method):
    def pulse(phase):
        return np.exp(150 * (np.cos(phase) - 1))

    capture = capture_of(np.full((12, 16), 1.93), noise=0.002, mhz=(20,), waveform=pulse)
    result = reconstruct(capture, method=method, depth_range_m=(1.88, 2.0))
    assert np.isfinite(result.amplitude).all()
    assert ((result.depth >= 1.88) & (result.depth <= 2.0)).all()


def test_a_stored_amplitude_in_another_unit_is_noticed_in_strong_noise():
    capture = capture_of(np.full((60, 80), 2.0), noise=0.8, known=True)
    with pytest.warns(DataWarning, match="it is rescaled"):
        result = reconstruct(replace(capture, amplitude=1000 * capture.amplitude))
    assert np.median(result.amplitude) == pytest.approx(0.5, rel=0.2)
    assert np.nanmedian(np.abs(result.depth - 2.0)) < 0.02
