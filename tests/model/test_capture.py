import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import InputError
from tofrecon.model import Capture, NoiseModel, Sensor

SENSOR = Sensor([90e6, 120e6])
FRAME = np.zeros((2, 4, 3, 5))


def test_a_frame_takes_its_own_share_of_a_sequence():
    truth = np.arange(3.0)[:, None, None] + np.ones((6, 10))
    samples = np.stack([FRAME, FRAME + 1, FRAME + 2])
    sequence = Capture(
        samples, SENSOR, ground_truth_m=truth, timestamps_s=[0, 1, 4], temperature_c=[20, 21, 22]
    )
    last = sequence.frame(-1)
    assert (sequence.frame_count, last.frame_count, last.is_sequence) == (3, 1, False)
    assert (last.timestamps_s, last.temperature_c) == (4, 22)
    assert_array_equal(last.samples, FRAME + 2)
    assert_array_equal(last.ground_truth_m, truth[2])
    with pytest.raises(IndexError):
        sequence.frame(3)


def test_saturated_and_infinite_samples_become_nan_in_a_copy():
    samples = np.array([4094, 4095, np.inf, -np.inf, np.nan]) + FRAME
    capture = Capture(samples, SENSOR, saturation_level=4095)
    assert_array_equal(capture.saturated()[0, 0, 0], [False, True, True, False, False])
    assert_array_equal(capture.usable_samples()[0, 0, 0], [4094] + 4 * [np.nan])
    assert capture.samples[0, 0, 0, 1] == 4095


def test_the_search_range_is_the_stated_one_or_the_capped_unambiguous_one():
    assert Capture(FRAME, SENSOR, depth_range_m=[1, 2]).search_range_m == (1, 2)
    assert_allclose(Capture(FRAME, SENSOR).search_range_m, (0, 4.99654), atol=1e-5)
    assert Capture(FRAME, Sensor([90e6, 91e6])).search_range_m == (0, 20)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"samples": FRAME[0]}, "--axes"),
        ({"samples": FRAME[:, :, :0]}, "not empty"),
        ({"samples": FRAME.swapaxes(0, 1)}, "axis order"),
        ({"samples": FRAME + 0j}, "real numbers"),
        ({"sensor": Sensor([90e6, 120e6], phase_offset_rad=np.zeros((2, 5, 3)))}, "phase_offset_rad"),
        ({"amplitude": [1, -1]}, "negative"),
        ({"amplitude": [1, 1, 1]}, "amplitude has shape"),
        ({"depth_range_m": (3, 1)}, "reversed"),
        ({"depth_range_m": (1, np.inf)}, "finite"),
        ({"upsample": 0}, "factor"),
        ({"ground_truth_m": np.ones((6, 11))}, "ground truth"),
        ({"timestamps_s": [0, 1]}, "timestamps_s"),
        ({"reference_distance_m": np.ones((5, 3))}, "reference_distance_m"),
    ],
)
def test_inconsistent_captures_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Capture(**{"samples": FRAME, "sensor": SENSOR, **fields})


def test_noise_grows_with_the_level_and_is_never_negative():
    assert_array_equal(NoiseModel(-100, 2).variance(np.array([0, 100])), [0, 100])
    with pytest.raises(InputError):
        NoiseModel(0, 0)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float64])
def test_masked_samples_are_missing(dtype):
    counts = np.arange(24, dtype=dtype).reshape(1, 4, 2, 3)
    capture = Capture(np.ma.masked_equal(counts, 7), Sensor([20e6]))
    np.testing.assert_array_equal(capture.usable_samples(), np.where(counts == 7, np.nan, counts))
