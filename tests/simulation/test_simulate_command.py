import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import read_capture
from tofrecon.calibration import calibrate
from tofrecon.io import write_calibration
from tofrecon.model.scene import Scene
from tofrecon.simulation import simulate

DEPTH = np.linspace(1, 2, 16) + np.zeros((12, 1))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("depth.npy", DEPTH)


@pytest.fixture
def simulated(cli):
    def run(options, scene="depth.npy"):
        cli("simulate", scene, "-o", "capture.h5", *options.split())
        return read_capture("capture.h5")

    return run


def test_the_command_and_the_library_have_the_same_defaults(simulated):
    assert_array_equal(simulated("").samples, simulate(Scene(DEPTH)).samples)


def test_the_built_in_scene_at_the_papers_range(simulated):
    capture = simulated("--stretch --size 24 32", "motorcycle")
    assert (capture.shape, capture.ground_truth_m.shape, capture.depth_range_m) == (
        (24, 32),
        (48, 64),
        (0.5, 6),
    )


def test_sensor_options_reach_the_samples(simulated):
    capture = simulated("--frequencies 20 MHz --steps 0 180 90 270 --waveform cosine --upsample 1 --noise 0")
    phase = 4 * np.pi * 20e6 * DEPTH / 299_792_458
    assert_allclose(capture.samples[0, 1:3], [1 - 0.5 * np.cos(phase), 1 - 0.5 * np.sin(phase)], atol=1e-6)


def test_a_realistic_sequence(simulated):
    capture = simulated("--bits 10 --frames 3 --steps 3 --depth-range 0.2 3 --temperature 31")
    assert (capture.samples.shape, capture.samples.dtype) == ((3, 2, 3, 6, 8), np.uint16)
    assert (capture.saturation_level, capture.depth_range_m) == (1023, (0.2, 3))
    assert_array_equal(capture.temperature_c, [31, 31, 31])


@pytest.mark.parametrize("target", ["", "--intrinsics 20 20 7.5 5.5"])
def test_a_sweep_calibrates_the_sensor_that_takes_the_scene(simulated, target):
    sweep = simulated(f"--imperfect 3 --sweep 30 --noise 0.002 --seed 1 --temperature 20 40 {target}")
    assert (sweep.wall_distance_m is not None) == bool(target)
    write_calibration(calibrate(sweep).calibration, "cal.h5")
    real, fitted = (
        simulated(f"{sensor} --noise 0 --temperature 50")
        for sensor in ("--imperfect 3", "--calibration cal.h5")
    )
    assert_allclose(
        np.angle(real.sensor.phasors(real.samples) / fitted.sensor.phasors(fitted.samples)), 0, atol=0.004
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nowhere", "does not exist"),
        (".", "holds no disp0GT.pfm"),
        ("motorcycle --unit 1", "depth files only"),
        ("depth.npy -o depth.npy", "also an input"),
        ("depth.npy --stretch 6 0.5", "reversed"),
        ("depth.npy --stretch 6", "NEAR and FAR"),
        ("depth.npy --depth-range 3 1", "reversed"),
        ("depth.npy --frequencies 90 120", "90MHz"),
        ("depth.npy --steps 2", "at least 3"),
        ("depth.npy --steps 0 1.57 3.14 4.71", "looks like radians"),
        ("depth.npy --upsample 0", "factor"),
        ("depth.npy --size 0 4", "no image"),
        ("depth.npy --size 900000 900000", "limit"),
        ("depth.npy --frames 90000000", "limit"),
        ("depth.npy --sweep 90000000", "limit"),
        ("depth.npy --realistic --noise 0.1", "--electrons"),
        ("depth.npy --sweep 0", "at least one position"),
        ("depth.npy --temperature 20 30", "one value"),
        ("depth.npy --calibration cal.h5 --steps 3", "leave those out"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(refused, tmp_path, arguments, cause):
    assert cause in refused("simulate", "-o", "capture.h5", *arguments.split())
    assert [path.name for path in tmp_path.iterdir()] == ["depth.npy"]
    assert_array_equal(np.load("depth.npy"), DEPTH)
