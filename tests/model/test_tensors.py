"""The forward model on PyTorch's tensors, against its NumPy self, a formula and finite differences."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from model_effects import ALL, ON_LIGHT, SENSOR, SHAPE, Compression, drawn, flawed_model, name

from tofrecon import Capture, ForwardModel, InputError, Sensor
from tofrecon.model import LIGHT_SPEED, Cosine, FourierSeries, Sampled, Square, Trapezoid, effects
from tofrecon.model.effects import Grid

torch = pytest.importorskip("torch", reason="needs PyTorch")

RNG = np.random.default_rng
PLAIN = ForwardModel(SENSOR, SHAPE)
WAVEFORMS = [
    Square(),
    Trapezoid(0.07),
    FourierSeries((0.8j, 0.1, 0.05 - 0.1j, *[0] * 13, 0.004)),
    Sampled(RNG(0).normal(size=45)),
    (Cosine(), Square()),
]


def scene(*batch, factor=1, seed=0, dtype=torch.float64):
    images = RNG(seed).uniform(1, 4, (2, *batch, factor * SHAPE[0], factor * SHAPE[1]))
    return [torch.tensor(image, dtype=dtype, requires_grad=True) for image in images]


def built_in_model():
    model = flawed_model(RNG(0), Trapezoid())
    return replace(model, effects=tuple(each for each in model.effects if not isinstance(each, Compression)))


def assert_agrees_with_numpy(model, inputs, tolerance=1e-6):
    samples, arrays = model(*inputs), [each.detach().numpy() for each in inputs]
    weights = RNG(1).normal(size=samples.shape)
    found = samples.detach(), *torch.autograd.grad(samples, inputs, samples.new_tensor(weights))
    for values, expected in zip(found, [model(*arrays), *model.vjp(*arrays, weights)], strict=True):
        assert values.dtype == inputs[0].dtype
        np.testing.assert_allclose(values, expected, atol=tolerance * np.abs(expected).max())


def test_a_plain_camera_is_the_cosine():
    depth, amplitude = scene(3)
    k = 4 * np.pi * torch.tensor([40e6, 70e6], dtype=torch.float64)[:, None, None, None] / LIGHT_SPEED
    steps = np.pi / 2 * torch.arange(4, dtype=torch.float64)[:, None, None]
    expected = amplitude[:, None, None] * torch.cos(k * depth[:, None, None] + steps)
    torch.testing.assert_close(PLAIN(depth, amplitude), expected, atol=1e-12, rtol=0)
    assert PLAIN(depth, amplitude).is_contiguous()


@pytest.mark.parametrize("effect", ALL, ids=name)
@pytest.mark.parametrize("factor", [1, 2])
def test_each_effect_passes_gradcheck_and_agrees_with_numpy(effect, factor):
    model = PLAIN.with_effects(drawn(effect, Grid(SENSOR, SHAPE), RNG(0)))
    inputs = scene(2, factor=factor)
    assert not torch.allclose(model(*inputs), PLAIN(*inputs), atol=1e-4)
    assert torch.autograd.gradcheck(model, inputs, fast_mode=True)
    assert_agrees_with_numpy(model, inputs)


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=name)
def test_each_waveform_passes_gradcheck_and_agrees_with_numpy(waveform):
    model, inputs = ForwardModel(Sensor([40e6, 70e6], [0, 1, 2.5, 4, 5], waveform), (3, 4)), scene()
    assert torch.autograd.gradcheck(model, [each[:3, :4] for each in inputs])
    assert_agrees_with_numpy(model, inputs)


@settings(max_examples=10)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 3]),
    st.sampled_from([None, Trapezoid(0.2)]),
    st.sampled_from([(), (1,), (2, 3)]),
    st.sampled_from([(torch.float64, 1e-6), (torch.float32, 1e-4)]),
)
def test_the_whole_chain_agrees_with_numpy(seed, factor, waveform, batch, precision):
    inputs = scene(*batch, factor=factor, seed=seed, dtype=precision[0])
    assert_agrees_with_numpy(flawed_model(RNG(seed), waveform), inputs, precision[1])


def test_built_in_effects_have_all_of_pytorch_s_derivatives():
    model, inputs = built_in_model(), scene(2, factor=2)
    assert torch.autograd.gradcheck(model, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(model, inputs, fast_mode=True)
    torch.testing.assert_close(torch.vmap(model)(*inputs), model(*inputs))


def test_built_in_effects_stay_on_the_tensors_device():
    """A tensor on the device "meta" has no values, so it can neither go to NumPy nor meet one on the CPU."""
    depth = torch.empty(5, *SHAPE, device="meta", requires_grad=True)
    samples = built_in_model()(depth, np.ones(SHAPE))
    assert samples.shape == (5, 2, 4, *SHAPE)
    assert torch.autograd.grad(samples.sum(), depth)[0].is_meta


@pytest.mark.parametrize("model", [PLAIN, flawed_model(RNG(0), Square())], ids=["plain", "flawed"])
def test_holes_send_no_light_and_get_no_gradient(model):
    depth, amplitude = scene(2)
    with torch.no_grad():
        depth[0, 3, 4], depth[1, 0, 0], amplitude[0, 3, 4] = np.nan, np.inf, np.nan
    assert_agrees_with_numpy(model, [depth, amplitude])
    for gradient in torch.autograd.grad(model(depth, amplitude)[:, :, 0].sum(), [depth, amplitude]):
        assert torch.equal(gradient == 0, ~depth.isfinite())


@pytest.mark.parametrize("waveform", [None, Trapezoid()])
@pytest.mark.parametrize("level", [0, 1e-42, 1e-25, -2])
def test_an_amplitude_that_vanishes_keeps_its_gradient(waveform, level):
    model, depth = ForwardModel(Sensor([40e6, 70e6], 4, waveform), SHAPE), scene(dtype=torch.float32)[0]
    amplitude = torch.full(SHAPE, float(level), requires_grad=True)
    by_depth, by_amplitude = torch.autograd.grad(model(depth, amplitude)[:, 0].sum(), [depth, amplitude])
    assert by_depth.isfinite().all()
    # So little light has no phase for the harmonics to follow.
    tolerance = 0.3 if waveform and abs(level) < 1e-12 else 1e-5
    expected = model.sensor.response(depth.detach())[:, 0].sum(axis=0)
    np.testing.assert_allclose(by_amplitude, expected, atol=tolerance)


def test_either_input_may_be_the_tensor():
    depth, amplitude = scene(2)
    expected = PLAIN(depth, amplitude)
    torch.testing.assert_close(PLAIN(depth.detach().numpy()[::-1], amplitude.flip(0)), expected.flip(0))
    torch.testing.assert_close(PLAIN(depth, amplitude.detach().numpy()), expected)
    torch.testing.assert_close(PLAIN(depth, 0.1), 0.1 * PLAIN(depth), atol=1e-15, rtol=0)
    brightness = torch.tensor([2.0, 3.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda each: PLAIN(depth, each[:, None, None]), brightness)
    assert PLAIN(depth.long()).dtype == PLAIN(depth.half()).dtype == torch.float32


def test_autocast_and_an_earlier_inference_change_nothing():
    model, inputs = built_in_model(), scene(dtype=torch.float32)
    with torch.inference_mode():
        expected = model(*inputs)
    with torch.autocast("cpu"):
        assert torch.equal(model(*inputs), expected)
    assert_agrees_with_numpy(model, inputs, 1e-4)
    assert b"torch" not in pickle.dumps(model)


def test_a_subclass_acts_as_it_says():
    @dataclass(frozen=True, eq=False)
    class Conjugate(effects.Gains):
        def apply(self, values, light, grid):
            return light.conj()

    @dataclass(frozen=True, eq=False)
    class Doubled(effects.Scattering):
        def apply(self, values, light, grid):
            return 2 * light

    depth = scene(2)[0]
    model = PLAIN.with_effects(Conjugate(np.zeros(2)), Doubled(np.zeros(1)))
    torch.testing.assert_close(model(depth), 2 * PLAIN(-depth))


def test_the_model_of_a_capture_takes_tensors():
    sensor = Sensor([40e6, 70e6], 3, Trapezoid(), RNG(0).normal(size=(2, *SHAPE)))
    capture = Capture(np.zeros((2, 3, *SHAPE)), sensor, amplitude=np.array([3.0, 1]), upsample=2, blur_px=9)
    assert_agrees_with_numpy(ForwardModel.of(capture), scene(2, factor=2))


def test_bad_input_is_refused():
    depth, amplitude = scene()
    for inputs, message in [
        ((depth[:, 1:],), "whole multiple"),
        ((depth, amplitude.expand(2, *SHAPE)), "the amplitude has shape"),
        ((depth, 1j * amplitude), "real numbers"),
        ((depth, "bright"), "real numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            PLAIN(*inputs)
    with pytest.raises(InputError, match="held fixed"):
        ON_LIGHT[0].with_values(torch.zeros(2, requires_grad=True))
