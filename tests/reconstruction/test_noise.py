"""The noise that is read from a capture, against the noise that was put in."""

from dataclasses import replace

import numpy as np
import pytest
from hard_scenes import expose
from toy_scenes import light, lopsided, room

from tofrecon import Sensor
from tofrecon.reconstruction.signal.analysis import analyse
from tofrecon.reconstruction.signal.samples import noise_of_frames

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


def test_another_frame_tells_what_one_cannot():
    moved = np.where(COLUMN < 40, FOLIAGE[::-1], FOLIAGE)
    first, second = (from_phasors(expose(t, 300, 4, RNG(i), (30,))) for i, t in enumerate((FOLIAGE, moved)))
    assert noise_of_frames(first, second).floor == pytest.approx(16, rel=0.2)
    still = expose(MESH, 300, 4, RNG(1))
    assert noise_of_frames(still, still).floor == pytest.approx(16, rel=0.2)


@pytest.mark.parametrize("step", [1, 16, 1 / 255])
def test_coarse_digits_are_not_taken_for_silence(step):
    capture = expose(room(48, 64), 20, 0.6, RNG(1), level=100.0)
    found = variance(replace(capture, samples=step * np.rint(capture.samples)))
    assert found == pytest.approx(step**2 * (0.6**2 + 1 / 12), rel=0.2)


def test_the_share_of_broken_neighbours_is_that_of_the_jumps():
    railing = np.where(COLUMN % 8 < 2, 1.9, 2.6)
    for truth, expected in (railing, 15 / 63), (railing.T, 15 / 63), (2 + COLUMN / 100, 0):
        assert analyse(expose(truth, 300, 30, RNG(1))).broken_share == pytest.approx(expected, abs=0.01)
