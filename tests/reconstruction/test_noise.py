"""The noise that is read from a capture, against the noise that was put in."""

from dataclasses import replace

import numpy as np
import pytest
from hard_scenes import expose
from scipy.ndimage import gaussian_filter
from toy_scenes import light, lopsided, room

from tofrecon import Capture, Sensor, Status, read_capture, reconstruct
from tofrecon.model import NoiseModel
from tofrecon.model.noise_estimation import estimate_noise
from tofrecon.reconstruction.signal.analysis import analyse

RNG = np.random.default_rng
ROW, COLUMN = np.indices((48, 64))
MESH = np.where((ROW % 5 < 1) | (COLUMN % 5 < 1), 1.2, 2.6)
# No two neighbours share a surface.
FOLIAGE = RNG(0).uniform(1, 3, (48, 64))


def variance(capture):
    return float(np.median(analyse(capture).noise.variance(capture.samples.mean(axis=(0, 1)))))


def from_phasors(capture, one_amplitude=False, level=0.0):
    """As a sensor gives it that stores I and Q."""
    z = capture.sensor.phasors(capture.samples)
    z = z / np.abs(z) * np.abs(z[0]) if one_amplitude else z
    return replace(capture, samples=level + np.stack([z.real, -z.imag, -z.real, z.imag], axis=1))


@pytest.mark.parametrize("truth", [MESH, FOLIAGE], ids=["mesh", "foliage"])
@pytest.mark.parametrize("mhz", [(30,), (90, 120), (16, 80, 120)])
@pytest.mark.parametrize("steps", [3, 4, 5, 8])
def test_geometry_and_unstated_harmonics_are_no_noise(truth, mhz, steps):
    waveform = np.cos if (len(mhz), steps) == (1, 3) else lopsided
    amplitude = 1000 / truth**2
    capture = expose(truth, amplitude, 4, RNG(1), mhz, steps, waveform, level=2000 + amplitude)
    assert variance(replace(capture, sensor=Sensor(1e6 * np.array(mhz), steps))) == pytest.approx(
        16, rel=0.25
    )


@pytest.mark.parametrize("truth", [room(48, 64), MESH, FOLIAGE], ids=["room", "mesh", "foliage"])
@pytest.mark.parametrize("one_amplitude", [False, True])
def test_without_spare_steps_the_frequencies_tell_it_despite_offsets_and_multipath(truth, one_amplitude):
    capture = expose(truth, 300, 4, RNG(1), (40, 70))
    samples = capture.samples + 300 * (
        light(truth, (40, 70), offsets=[[[1.0]], [[2.5]]]) - light(truth, (40, 70))
    )
    if truth is not FOLIAGE:
        samples += 40 * light(4 + COLUMN / 200, (40, 70))
    assert variance(from_phasors(replace(capture, samples=samples), one_amplitude)) == pytest.approx(
        16, rel=0.3
    )


@pytest.mark.parametrize("level", [0, 500])
@pytest.mark.parametrize("truth", [room(48, 64), np.where(COLUMN % 3, 2.6, 1.2)], ids=["room", "railing"])
def test_with_one_phasor_a_pixel_flat_regions_tell_it(truth, level):
    capture = from_phasors(expose(truth, 300, 4, RNG(1), (30,)), level=level)
    assert variance(capture) == pytest.approx(16, rel=0.2)


def test_motion_is_no_noise():
    moved = [np.roll(np.where(COLUMN % 16 < 8, 1.2, 2.6), step, axis=1) for step in range(4)]
    clean = np.stack([300 * light(truth, (30,))[:, step] for step, truth in enumerate(moved)], axis=1)
    capture = expose(moved[0], 0, 4, RNG(1), (30,))
    assert variance(replace(capture, samples=capture.samples + clean)) == pytest.approx(16, rel=0.2)


@pytest.mark.parametrize("step", [1, 16, 1 / 255])
def test_coarse_digits_are_not_taken_for_silence(step):
    capture = expose(room(48, 64), 20, 0.6, RNG(1), level=100.0)
    found = variance(replace(capture, samples=step * np.rint(capture.samples)))
    assert found == pytest.approx(step**2 * (0.6**2 + 1 / 12), rel=0.2)


SLOPE = 2 + np.indices((96, 128))[1] / 100
LIT = np.indices(SLOPE.shape)[0] > 50


def noisy_phasors(mhz, amplitude, noise):
    clean = amplitude * np.exp(1j * Sensor(1e6 * np.array(mhz)).wavenumbers[:, None, None] * SLOPE)
    return clean + noise * (RNG(0).normal(size=(*clean.shape, 2)) @ [1, 1j])


def of_phasors(z, mhz):
    return Capture((z[:, None] * 1j ** np.arange(4)[:, None, None]).real, Sensor(1e6 * np.array(mhz)))


def unit(z):
    return z / np.abs(z)


VENDORS = {
    "filtered": lambda z: unit(z) * gaussian_filter(np.abs(z), (0, 1, 1)),
    "scaled by the distance": lambda z: z * SLOPE**4,
    "shared": lambda z: unit(z) * np.abs(z).mean(axis=0),
    "coarse amplitude": lambda z: unit(z) * 50 * np.ceil(np.abs(z) / 50),
    "no amplitude": unit,
    "coarse phases": lambda z: np.abs(z) * np.exp(0.04j * np.rint(np.angle(z) / 0.04)),
    "unit vectors of 8 bits": lambda z: np.rint(127 * unit(z)) * np.rint(np.abs(z).mean(axis=0)),
    "one depth for all": lambda z: np.abs(z) * unit(z[0]) ** np.arange(1, len(z) + 1)[:, None, None],
}


@pytest.mark.parametrize("mhz", [(20,), (20, 40)])
@pytest.mark.parametrize("vendor", VENDORS)
def test_the_noise_is_what_the_phases_scatter_by_whatever_a_vendor_did(vendor, mhz):
    z = VENDORS[vendor](noisy_phasors(mhz, np.where(LIT, 200, 60), 2))
    signal = analyse(of_phasors(z, mhz))
    k = signal.sensor.wavenumbers[:, None, None]
    scores = (signal.phasors * np.exp(-1j * k * SLOPE)).imag / np.sqrt(signal.phasor_variance)
    for rows in slice(8, 36), slice(64, 88):
        assert scores[:, rows].std() == pytest.approx(1, abs=0.35)


def test_noise_that_the_level_does_not_show_is_found_where_it_is():
    samples = RNG(0).normal(100 * light(SLOPE, (80, 100)), np.where(LIT, 12, 3))
    found = estimate_noise(Sensor([80e6, 100e6]), samples).variance(samples.mean(axis=(0, 1)))
    assert np.median(found[:36]) == pytest.approx(9, rel=0.2)
    assert np.median(found[52:]) == pytest.approx(144, rel=0.2)


def test_a_window_full_of_daylight_has_no_depth():
    samples = RNG(0).normal(100 * ~LIT * light(SLOPE, (80, 100)), np.where(LIT, 20, 5))
    depth = reconstruct(Capture(samples, Sensor([80e6, 100e6]))).depth
    assert np.isnan(depth[LIT]).mean() > 0.95 and np.isfinite(depth[~LIT]).all()


def test_filtered_samples_count_with_the_noise_that_their_mean_has():
    samples = RNG(0).normal(500 + 100 * light(SLOPE, (80, 100)), 4)
    found = estimate_noise(Sensor([80e6, 100e6]), gaussian_filter(samples, 0.6, axes=(2, 3)))
    assert found.model.floor * found.correlation == pytest.approx(16, rel=0.25)


def test_a_stated_noise_that_the_residual_belies_is_raised():
    capture = expose(SLOPE, 100, 10, RNG(0))
    told, misled = (reconstruct(replace(capture, noise=NoiseModel(floor))) for floor in (100, 1))
    assert np.abs(misled.depth - SLOPE).mean() < 1.3 * np.abs(told.depth - SLOPE).mean()


@pytest.mark.parametrize("method", ["auto", "paper", "matched"])
def test_a_pixel_whose_surfaces_cancel_is_mixed_and_not_empty(method):
    half_wrap = 299_792_458 / 4 / 30e6
    near, far = light(np.full(ROW.shape, 1.0), (30,)), light(np.full(ROW.shape, 1.0 + half_wrap), (30,))
    share = np.clip((COLUMN - 30) / 2 + 0.5, 0, 1)
    result = reconstruct(
        Capture(RNG(0).normal(near + share * (far - near), 0.05), Sensor([30e6])), method=method
    )
    assert (result.status[:, 30] & Status.LOW_SIGNAL > 0).mean() > 0.9
    assert np.isfinite(result.depth).all()


@pytest.mark.parametrize("fast", [False, True])
def test_real_outdoor_data_below_the_noise(shared, fast):
    capture = read_capture(shared / "real" / "outdoors.h5")
    error = np.abs(reconstruct(capture, fast=fast).depth - capture.ground_truth_m)[
        np.isfinite(capture.ground_truth_m)
    ]
    assert np.mean(error < 0.5) > 0.7 and np.mean(error > 1) < 0.04


@pytest.mark.parametrize("near", [1.2, 1.9])
def test_a_railing_keeps_its_bars(near):
    railing = np.where(COLUMN % 8 < 2, near, 2.6)
    for truth in railing, railing.T:
        assert (np.abs(reconstruct(expose(truth, 300, 30, RNG(1))).depth - truth) > 0.1).mean() < 0.002
