import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays
from recordings import FREQUENCIES_HZ, SHAPE, wall_samples, write_recording

from tofrecon import Capture, DataWarning, Sensor, Status, read_result
from tofrecon.io import write_calibration
from tofrecon.model import NoiseModel
from tofrecon.model.calibration import Calibration
from tofrecon.recording import reconstruct_recording
from tofrecon.recording._average import Average


def run(tmp_path, samples, fields=None, **options):
    path = write_recording(tmp_path / "in.h5", samples, **fields or {})
    return reconstruct_recording(path, tmp_path / "out.h5", method="closed-form", **options)


def test_noise_falls_with_the_root_of_the_count_even_at_a_wrap(tmp_path):
    wrap_m = 299_792_458 / (2 * 120e6)
    samples = wall_samples([wrap_m] * 16, noise=2, shape=(32, 32))
    errors = [read_result(run(tmp_path, samples, average=n).path).depth - wrap_m for n in (1, 16)]
    assert errors[1].shape == (1, 32, 32)
    assert errors[0].std() / errors[1].std() == pytest.approx(4, rel=0.1)
    assert abs(errors[1].mean()) < 1e-4


def test_groups_leave_out_bad_frames_and_keep_the_rest(tmp_path):
    samples = wall_samples([1, 1, 1, 2, 2, 2, 3, 3]).astype(np.uint16)
    samples[3] = 0
    with pytest.warns(DataWarning, match="1 bad frame left out"):
        written = run(tmp_path, samples, {"noise": NoiseModel(6.0, 0.06)}, average=3)
    frames = [read_result(written.path, index) for index in range(3)]
    assert (written.shape, list(written.bad_frames)) == ((3, *SHAPE), [3])
    assert [frame.parameters["source_frames"] for frame in frames] == [[0, 1, 2], [4, 5], [6, 7]]
    assert [frame.parameters["noise_floor"] for frame in frames] == [2, 3, 3]
    np.testing.assert_allclose([frame.timestamps_s for frame in frames], [0.1, 0.45, 0.65])
    np.testing.assert_allclose([np.median(frame.depth) for frame in frames], [1, 2, 3], atol=1e-3)


def test_a_calibrations_noise_is_divided_too(tmp_path):
    sensor = Sensor(FREQUENCIES_HZ, phase_offset_rad=np.zeros((2, *SHAPE)))
    write_calibration(Calibration(sensor, noise=NoiseModel(4.0)), tmp_path / "cal.h5")
    written = run(tmp_path, wall_samples([2, 2], noise=2), average=2, calibration=tmp_path / "cal.h5")
    assert read_result(written.path).parameters["noise_floor"] == 2


def test_saturation_in_one_frame_is_not_averaged_away(tmp_path):
    samples = wall_samples([2.0] * 4)
    samples[1, 0, 0, 3, 3], samples[2, 0, 0, 5, 5] = 700, np.nan
    result = read_result(run(tmp_path, samples, {"saturation_level": 700}, average=4).path, 0)
    assert np.argwhere(result.status & (Status.SATURATED | Status.MISSING)).tolist() == [[3, 3]]
    assert result.depth[5, 5] == pytest.approx(2, abs=5e-3)


@given(
    arrays(float, (3, 1, 3, 1, 2), elements=st.floats(-9, 9) | st.sampled_from([np.nan, np.inf, -np.inf, 10]))
)
def test_the_mean_is_that_of_the_usable_samples(samples):
    capture = Capture(samples, Sensor([20e6], 3), saturation_level=10)
    mean = Average(capture.frame(0))
    mean.add(capture.frame(1))
    mean.add(capture.frame(2))
    for index, found in np.ndenumerate(mean.frame().samples):
        values = samples[:, *index]
        usable = [value for value in values if -np.inf < value < 10]
        expected = np.inf if (values >= 10).any() else np.mean(usable) if usable else np.nan
        assert found == pytest.approx(expected, nan_ok=True)
