import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from tofrecon import InputError
from tofrecon.model import FourierSeries, Sensor, Trapezoid

C = 299_792_458
DEPTHS = np.random.default_rng(0).uniform(0, 6, (4, 6))
shuffled_steps = (
    st.integers(3, 9)
    .flatmap(lambda n: st.permutations(range(n)))
    .map(lambda j: 2 * np.pi * np.array(j) / len(j))
)
any_steps = shuffled_steps | st.sampled_from([[0, 1, 2.5], [0, np.pi, 1, 4.5], [0, -np.pi / 2, -np.pi, 0]])


def test_response_is_the_model_equation():
    sensor = Sensor([90e6, 120e6], [0, np.pi, 1, 2], phase_offset_rad=[0.1, -0.4])
    expected = np.cos(4 * np.pi * 120e6 * DEPTHS / C + 1 - 0.4)
    assert_allclose(sensor.response(DEPTHS)[1, 2], expected, atol=1e-12)


def test_four_steps_give_the_papers_differences():
    phase = 4 * np.pi * 90e6 * DEPTHS / C
    assert_allclose(Sensor(90e6).measurements(DEPTHS)[0], [2 * np.cos(phase), -2 * np.sin(phase)], atol=1e-12)


@given(any_steps)
def test_differences_remove_the_background_and_keep_noise_white(steps):
    matrix = Sensor(60e6, steps).difference_matrix
    assert_allclose(matrix.sum(axis=1), 0, atol=1e-12)
    assert_allclose(matrix @ matrix.T, 2 * np.eye(len(matrix)), atol=1e-12)


@given(shuffled_steps)
def test_differences_lose_nothing_of_a_cosine_in_any_order(steps):
    measurements = Sensor(60e6, steps).measurements(DEPTHS)
    assert measurements.shape[1] == (len(steps) - 1 if len(steps) % 2 else len(steps) // 2)
    assert_allclose((measurements**2).sum(axis=1), len(steps))


@given(any_steps)
def test_phasors_return_amplitude_and_phase(steps):
    sensor = Sensor(60e6, steps)
    phasors = sensor.phasors(7 * sensor.response(DEPTHS) + 1000)
    assert_allclose(phasors[0], 7 * np.exp(4j * np.pi * 60e6 * DEPTHS / C), atol=1e-9)


@given(any_steps)
def test_slopes_are_the_difference_quotient(steps):
    sensor = Sensor([20e6, 100e6], steps, [Trapezoid(), FourierSeries((1, 0.2j))], [0.3, 2])
    quotient = (sensor.measurements(DEPTHS + 1e-7) - sensor.measurements(DEPTHS - 1e-7)) / 2e-7
    assert_allclose(sensor.measurement_slopes(DEPTHS), quotient, atol=1e-5)


def test_unsigned_samples_do_not_wrap_and_nan_spoils_only_its_own_difference():
    sensor = Sensor(60e6)
    samples = np.array([[10, 65535, 30, 0]], np.uint16)
    assert_allclose(sensor.differences(samples), [[-20, 65535]])
    assert_allclose(sensor.differences([[np.nan, 5, 1, 2]]), [[np.nan, 3]])


def test_pixel_offsets_cover_their_block_of_a_finer_image():
    offsets = np.arange(6.0).reshape(1, 2, 3)
    sensor = Sensor(60e6, phase_offset_rad=offsets)
    assert_allclose(sensor.response(np.zeros((4, 6)))[0, 0], np.cos(np.kron(offsets[0], np.ones((2, 2)))))
    with pytest.raises(InputError, match="does not fit"):
        sensor.response(np.zeros((4, 5)))


@pytest.mark.parametrize(
    ("megahertz", "divisor"), [([60], 60), ([90, 120], 30), ([80, 16, 120], 8), ([40, 70], 10)]
)
def test_unambiguous_range_is_that_of_the_common_divisor(megahertz, divisor):
    assert Sensor(1e6 * np.array(megahertz)).unambiguous_range_m == pytest.approx(C / (2e6 * divisor))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([90, 120],), "hertz"),
        (([],), "at least one"),
        (([np.nan],), "finite"),
        ((60e6, 2), "at least 3"),
        ((60e6, [0, 90, 180, 270]), "degrees"),
        ((60e6, [0, np.pi, 0, np.pi]), "distinct"),
        ((60e6, 4, [Trapezoid(), Trapezoid()]), "waveforms"),
        ((60e6, 4, None, [0, 0]), "phase_offset_rad"),
    ],
)
def test_impossible_sensors_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Sensor(*arguments)
