"""Each effect's derivatives and inverse, and their chain against formulas that are written out here."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from model_effects import ALL, SENSOR, SHAPE, UNDONE, Compression, drawn, flawed_model, name
from scipy.ndimage import gaussian_filter

from tofrecon import Capture, ForwardModel, InputError, Sensor
from tofrecon.model import LIGHT_SPEED, Glare, Trapezoid, effects
from tofrecon.model.effects import Effect, Grid, check_derivatives

RNG = np.random.default_rng


def test_no_effect_is_left_out_here():
    exported = (getattr(effects, each) for each in effects.__all__)
    kinds = {each for each in exported if isinstance(each, type) and issubclass(each, Effect)}
    assert kinds - {type(each) for each in ALL} == {Effect}


@pytest.mark.parametrize("effect", ALL, ids=name)
@pytest.mark.parametrize(("steps", "spacing"), [(4, 1.0), (3, 0.5)])
def test_derivatives_agree_with_finite_differences(effect, steps, spacing):
    grid = Grid(Sensor([40e6, 70e6], steps), SHAPE, spacing)
    check_derivatives(effect, grid)
    assert sum(prior.chance for prior in effect.priors(grid)) == pytest.approx(1)


@pytest.mark.parametrize("method", ["vjp", "by_values"])
def test_the_check_finds_a_wrong_derivative(method):
    right = getattr(Compression, method)
    wrong = type("Wrong", (Compression,), {method: lambda *arguments: 1.05 * right(*arguments)})
    with pytest.raises(AssertionError, match=f"Wrong.{method}"):
        check_derivatives(wrong(), Grid(SENSOR, SHAPE))


@pytest.mark.parametrize("effect", UNDONE, ids=name)
def test_undoing_gives_the_light_back(effect):
    grid, rng = Grid(SENSOR, SHAPE), RNG(3)
    effect = drawn(effect, grid, rng)
    light = rng.uniform(0.5, 2, SHAPE) * np.exp(2j * np.pi * rng.random((2, *SHAPE)))
    seen = effect(light, grid)
    assert np.abs(effect.undo(seen, grid) - light).max() < 0.06 * np.abs(seen - light).max()


@pytest.mark.parametrize("factor", [1, 2])
def test_the_model_of_a_capture_is_all_that_it_states(factor):
    rng, offsets = RNG(0), np.array([0.3, -1.0])
    depth, amplitude = rng.uniform(1, 4, (2, factor * SHAPE[0], factor * SHAPE[1]))
    capture = Capture(
        np.zeros((2, 4, *SHAPE)), replace(SENSOR, phase_offset_rad=offsets), glare=Glare((2.0,), (0.05,))
    )
    phases = 4 * np.pi * np.array([40e6, 70e6])[:, None, None, None] * depth / LIGHT_SPEED
    fine = amplitude * np.cos(phases + offsets[:, None, None, None] + np.pi / 2 * np.arange(4)[:, None, None])
    pixels = fine.reshape(2, 4, SHAPE[0], factor, SHAPE[1], factor).mean(axis=(3, 5))
    expected = 0.95 * pixels + 0.05 * gaussian_filter(pixels, 2, axes=(2, 3), truncate=6)
    np.testing.assert_allclose(ForwardModel.of(capture)(depth, amplitude), expected, atol=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([1, 2]), st.sampled_from([None, Trapezoid(0.2)]))
def test_the_whole_chain_s_gradient_agrees_with_finite_differences(seed, factor, waveform):
    rng = RNG(seed)
    model = flawed_model(rng, waveform)
    point, step = rng.uniform(1, 4, (2, 2, factor * SHAPE[0], factor * SHAPE[1]))
    weights, step = rng.normal(size=(2, 4, *SHAPE)), 1e-6 * (step - 2.5)
    expected = (weights * (model(*(point + step)) - model(*(point - step)))).sum() / 2
    terms = np.array(model.vjp(*point, weights)) * step
    assert terms.sum() == pytest.approx(expected, abs=2e-3 * np.linalg.norm(terms))


def test_a_depth_of_nan_sends_no_light_and_a_wrong_shape_is_refused():
    model, depth = ForwardModel(SENSOR, SHAPE), np.full(SHAPE, 2.0)
    depth[3, 4] = np.nan
    assert (np.abs(model(depth)).sum(axis=(0, 1)) == 0).tolist() == np.isnan(depth).tolist()
    with pytest.raises(InputError, match="whole multiple"):
        model(np.ones((12, 17)))
    with pytest.raises(InputError, match="weights"):
        model.vjp(depth, 1.0, np.ones(SHAPE))


@pytest.mark.parametrize("batch", [(0,), (1,), (2, 3)])
@pytest.mark.parametrize("brightness", [(), (1, 1), (24, 32), ...])
def test_a_batch_is_its_frames(batch, brightness):
    rng = RNG(0)
    model, depth = flawed_model(rng, Trapezoid()), rng.uniform(1, 4, (*batch, 24, 32))
    amplitude = rng.uniform(1, 4, depth.shape if brightness is ... else brightness)
    samples = model(depth, amplitude)
    assert samples.shape == (*batch, 2, 4, *SHAPE)
    gradients = np.array(model.vjp(depth, amplitude, samples))
    for at in np.ndindex(batch):
        frame = depth[at], np.broadcast_to(amplitude, depth.shape)[at]
        np.testing.assert_array_equal(samples[at], model(*frame))
        np.testing.assert_array_equal(gradients[:, *at], model.vjp(*frame, samples[at]))


@pytest.mark.parametrize(("batch", "shape"), [((), (2, *SHAPE)), ((3,), (2, *SHAPE)), ((16,), (16,))])
def test_an_amplitude_for_each_frequency_or_column_is_no_batch(batch, shape):
    with pytest.raises(InputError, match="the amplitude has shape"):
        ForwardModel(SENSOR, SHAPE)(np.ones((*batch, *SHAPE)), np.ones(shape))


def test_pytorch_is_left_alone_unless_the_caller_has_it():
    code = (
        "import sys, tofrecon; model = tofrecon.ForwardModel(tofrecon.Sensor([4e7]), (1, 1)); "
        "model.vjp([[2.0]], 1.0, model([[2.0]])); "
        "sys.exit(bool({'torch', 'tofrecon.model._tensors'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
