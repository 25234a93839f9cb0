"""Each effect's derivatives and inverse, and their chain against formulas that are written out here."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.ndimage import gaussian_filter

from tofrecon import Capture, ForwardModel, InputError, Sensor
from tofrecon.model import LIGHT_SPEED, Glare, Trapezoid, effects
from tofrecon.model.effects import Effect, Grid, Prior, check_derivatives

RNG = np.random.default_rng
SHAPE = 12, 16
SENSOR = Sensor([40e6, 70e6])


@dataclass(frozen=True, eq=False)
class Compression(Effect):
    """A user's effect, which leaves its derivatives to the base class."""

    def priors(self, grid):
        return [Prior(0.5, [0.0]), Prior(0.5, [0.0], 0.01)]

    def apply(self, values, light, grid):
        return light * (1 - values[0] * np.abs(light))


ON_LIGHT = [
    effects.Gains(),
    effects.Multipath(components=0.05 * RNG(0).normal(size=(7, 2, *SHAPE, 2)) @ [1, 1j]),
    effects.OffsetPolynomial(),
    effects.PhaseOffsets(stated=RNG(1).normal(size=(2, *SHAPE))),
    effects.StrayLight.of_cover_glass(1.0),
    effects.StrayLight.of_halo(RNG(2).random(SHAPE) < 0.1, 2.0),
    Compression(),
]
UNDONE = [*ON_LIGHT, effects.Harmonics(), effects.Scattering(widths_px=(1.0, 3.0))]
ALL = [*UNDONE, effects.Blur(np.array([0.6]))]


def name(effect):
    return type(effect).__name__


def drawn(effect, grid, rng):
    prior = effect.priors(grid)[-1]
    deviation = np.asarray(prior.deviation)
    if deviation.ndim == 2:
        return effect.with_values(prior.mean + deviation @ rng.normal(size=deviation.shape[1]))
    return effect.with_values(prior.mean + deviation * rng.normal(size=np.shape(prior.mean)))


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
    rng, sensor = RNG(seed), Sensor([40e6, 70e6], 4, waveform)
    grid = Grid(sensor, SHAPE)
    model = ForwardModel(
        sensor,
        SHAPE,
        tuple(drawn(each, grid, rng) for each in ON_LIGHT[1:]),
        drawn(effects.Harmonics(coherence=0.3), grid, rng),
        (effects.Blur(np.array([0.5])), drawn(UNDONE[-1], grid, rng)),
    )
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
