import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from tofrecon import InputError
from tofrecon.model import Cosine, FourierSeries, Sampled, Square, Trapezoid

PHASES = np.random.default_rng(0).uniform(-20, 20, 300)
WAVEFORMS = [
    Cosine(),
    Square(),
    Trapezoid(),
    Trapezoid(0.4),
    FourierSeries((0.8 + 0.3j, 0.1j, -0.05)),
    Sampled(np.array([1.0, 0.4, -0.9, -0.7, 0.1])),
]


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_derivative_is_the_difference_quotient(waveform):
    quotient = (waveform(PHASES + 1e-6) - waveform(PHASES - 1e-6)) / 2e-6
    assert_allclose(waveform.derivative(PHASES), quotient, atol=1e-6)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_waveform_is_periodic_and_passes_nan_on(waveform):
    assert_allclose(waveform(PHASES + 6 * np.pi), waveform(PHASES), atol=1e-12)
    assert np.isnan(waveform(np.array([np.nan]))).all()


@given(st.floats(0.002, 0.5))
def test_trapezoid_is_the_autocorrelation_of_a_trapezoid(rise):
    time = np.arange(4000) / 4000
    signal = np.interp(np.abs(time - 0.5), [0.25 - rise / 2, 0.25 + rise / 2], [1, -1])
    lags = np.arange(0, 4000, 37)
    correlation = np.array([signal @ np.roll(signal, lag) for lag in lags]) / (signal @ signal)
    assert_allclose(Trapezoid(rise)(2 * np.pi * lags / 4000), correlation, atol=1e-4)


def test_square_is_a_triangle_wave():
    assert_allclose(Square()(PHASES), 2 / np.pi * np.arcsin(np.cos(PHASES)), atol=1e-9)
    assert Square().fundamental == pytest.approx(8 / np.pi**2, abs=1e-5)


def test_fourier_series_is_its_sum_of_cosines():
    series = FourierSeries((0.9 * np.exp(0.3j), 0, 0.1j))
    assert_allclose(series(PHASES), 0.9 * np.cos(PHASES + 0.3) - 0.1 * np.sin(3 * PHASES), atol=1e-12)
    assert series.fundamental == pytest.approx(0.9 * np.exp(0.3j))


@given(st.integers(4, 40))
def test_table_is_scipys_periodic_spline(size):
    values = np.random.default_rng(size).normal(size=size)
    spline = CubicSpline(np.linspace(0, 2 * np.pi, size + 1), [*values, values[0]], bc_type="periodic")
    assert_allclose(Sampled(values)(PHASES), spline(PHASES), atol=1e-9)
    assert_allclose(Sampled(values).table(size), values, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "argument"),
    [
        (Trapezoid, 0.6),
        (Trapezoid, np.nan),
        (FourierSeries, ()),
        (FourierSeries, (0, 0)),
        (FourierSeries, (1, np.inf)),
        (Sampled, [1, 0, -1]),
        (Sampled, [1, 1, 1, 1]),
        (Sampled, [1, 0, np.nan, 0]),
    ],
)
def test_impossible_waveforms_are_refused(kind, argument):
    with pytest.raises(InputError):
        kind(argument)
