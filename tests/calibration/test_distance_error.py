import numpy as np
import pytest
from numpy.testing import assert_allclose

from tofrecon import Capture, InputError, Sensor
from tofrecon.model import Calibration
from tofrecon.model.convention import Convention
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.posterior import Evidence, Posterior


def test_it_is_interpolated_and_grows_in_proportion_past_its_table():
    error = DistanceError([1, 2], [0.002, 0.004])
    assert_allclose(error([[0.5, 1.5], [6, np.nan]]), [[0.002, 0.003], [0.012, np.nan]])


@pytest.mark.parametrize(
    ("distances", "errors"),
    [([], []), ([2, 1], [0, 0]), ([0], [1]), ([1, 2], [0]), ([1], [-1]), ([1], [np.nan]), ([[1]], [[1]])],
)
def test_a_faulty_table_is_refused(distances, errors):
    with pytest.raises(InputError, match="error"):
        DistanceError(distances, errors)


def test_an_image_gets_each_pixel_s_own_part_and_other_distances_the_rms():
    error = DistanceError([5], [0.005], np.array([[0, 0.004, 0, 0.004]]))
    own = np.sqrt([17, 33, 17, 33]) / 1e3
    assert_allclose(error(np.ones((1, 4))), [own], rtol=1e-6)
    assert_allclose(error(np.ones((2, 8))), [own.repeat(2)] * 2, rtol=1e-6)
    assert_allclose(error(np.ones(4)), 0.005)


def test_the_pixels_errors_turn_with_a_flipped_capture():
    sensor = Sensor([90e6], phase_offset_rad=np.zeros((1, 2, 1)))
    calibration = Calibration(sensor, error=DistanceError([5], [3], [[0], [1]]), convention=Convention())
    flipped = Capture(np.ones((1, 4, 2, 1)), Sensor([90e6]), convention=Convention(rows_flipped=True))
    assert calibration.apply(flipped).calibration_error.pixel_errors_m.tolist() == [[1], [0]]


@pytest.mark.parametrize("used", [[0], [1], [0, 1]])
def test_the_posterior_gives_the_error_at_the_frequencies_that_a_capture_uses(used):
    frequencies, sigma = np.array([60e6, 80e6]), 0.01
    sensor = Sensor(frequencies, phase_offset_rad=np.zeros((2, 2, 2)))
    posterior = Posterior({"phase_offsets": 2}, Evidence(np.eye(2) / sigma**2, np.zeros(2)))
    capture = Capture(np.ones((len(used), 4, 2, 2)), Sensor(frequencies[used]))
    # The offsets are uncertain along (0.8, −0.6), which both frequencies together turn into no distance.
    expected = sigma * np.array([0.8, 0.6])[used] / sensor.wavenumbers[used] if len(used) == 1 else 0
    error = Calibration(sensor, posterior=posterior).apply(capture).calibration_error
    assert error(2.0) == pytest.approx(expected, rel=1e-3, abs=1e-8)


def test_uncertain_harmonics_give_the_rms_of_their_wiggling_error():
    sensor, sigma = Sensor([100e6], phase_offset_rad=np.zeros((1, 2, 2))), 0.002
    # Four steps fold the orders 3, 5, ... 13 onto the first. Only the third's real part is in doubt.
    posterior = Posterior({"harmonics": 12}, Evidence(np.diag([sigma**-2] + [1e12] * 11), np.zeros(12)))
    calibration = Calibration(sensor, posterior=posterior)
    error = calibration.apply(Capture(np.ones((1, 4, 2, 2)), Sensor([100e6]))).calibration_error
    assert error(2.0) == pytest.approx(sigma / 2**0.5 / sensor.wavenumbers[0], rel=0.03)
