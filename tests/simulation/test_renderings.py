"""Transients and phasors, against analytic returns of two paths."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import DataWarning, InputError, Sensor, read_capture, reconstruct
from tofrecon.model import Camera, Glare, Scene, Square
from tofrecon.simulation import Exposure, Phasors, Transient, imperfect_sensor, simulate

C = 299_792_458
WIDTH_PS, START_PS = 40, 5000
FREQUENCIES = np.array([20e6, 100e6])
STEPS = np.pi / 2 * np.arange(4)
FIRST = 100 + 3 * np.arange(48).reshape(6, 8)
SECOND = FIRST + 70


def distance(bins):
    return C * (START_PS + WIDTH_PS * (bins + 0.5)) * 1e-12 / 2


def phase(bins):
    return 4 * np.pi * FREQUENCIES[:, None, None] * distance(bins) / C


def two_paths(direct=0.7, indirect=0.3):
    bins = np.arange(400)
    return direct * (bins == FIRST[..., None]) + indirect * (bins == SECOND[..., None])


PHASORS = 0.7 * np.exp(1j * phase(FIRST)) + 0.3 * np.exp(1j * phase(SECOND))


def triangle(angle):
    return 1 - 2 * np.abs(np.angle(np.exp(1j * angle))) / np.pi


@given(st.floats(0.12, 0.9), st.floats(-10, 10), st.floats(0, 4))
def test_each_path_passes_through_the_waveform_at_each_pixels_offset(direct, offset, spread):
    offsets = offset + spread * np.random.default_rng(0).normal(size=(2, 6, 8))
    transient = Transient(two_paths(direct, 1 - direct), WIDTH_PS, START_PS)
    capture = simulate(transient, sensor=Sensor(FREQUENCIES, 4, Square(), offsets), upsample=1, noise=0)
    first, second = (triangle((phase(b) + offsets)[:, None] + STEPS[:, None, None]) for b in (FIRST, SECOND))
    assert_allclose(capture.samples, 1 + 0.5 * (direct * first + (1 - direct) * second), atol=0.004)
    assert_allclose(capture.ground_truth_m, distance(FIRST), 1e-6)
    assert (capture.amplitude, capture.has_multipath) == (None, None)


def test_the_depth_has_the_analytic_multipath_bias():
    transient = Transient(two_paths(), WIDTH_PS, START_PS)
    capture = simulate(transient, sensor=Sensor(20e6), upsample=1, noise=0)
    bias = np.angle(0.7 + 0.3 * np.exp(1j * (phase(SECOND) - phase(FIRST))[0])) * C / (4 * np.pi * 20e6)
    assert_allclose(reconstruct(capture, method="closed-form").depth - distance(FIRST), bias, atol=1e-5)


@pytest.mark.parametrize("kind", ["transient", "phasors"])
def test_one_path_gives_what_the_scene_itself_gives(kind):
    depth, flawed = distance(FIRST)[:5, :7], imperfect_sensor(Sensor(FREQUENCIES, 3, Square()), (2, 3))
    light = {
        "transient": Transient(two_paths(1, 0)[:5, :7] / depth[..., None] ** 2, WIDTH_PS, START_PS),
        "phasors": Phasors(np.exp(1j * phase(FIRST))[:, :5, :7] / depth**2, FREQUENCIES, distance_m=depth),
    }[kind]
    # So many electrons have almost no noise.
    exposure = Exposure.absolute(1e12, ambient_e=1e11, counts_per_e=2e-8, contrast=0.8)
    camera = {
        "sensor": flawed,
        "noise": exposure,
        "blur_px": 0.8,
        "glare": Glare((2.0,), (0.1,)),
        "frames": 2,
    }
    rendered, direct = simulate(light, **camera), simulate(Scene(depth), **camera)
    assert_allclose(rendered.samples, direct.samples, rtol=1e-3, atol=10)
    assert_allclose(rendered.ground_truth_m, direct.ground_truth_m, 1e-6)


@pytest.mark.parametrize(
    "light",
    [
        Transient(two_paths(), WIDTH_PS, START_PS),
        Phasors(np.concatenate([PHASORS[::-1], np.ones((1, 6, 8))]), [100e6, 20e6, 0]),
    ],
)
def test_all_the_light_makes_shot_noise(light):
    exposure = Exposure(white_e=900, ambient_e=100, read_noise_e=0)
    samples = simulate(light, sensor=Sensor(FREQUENCIES), upsample=1, noise=exposure, frames=300).samples
    mean = samples.mean(axis=0)
    assert_allclose(Sensor(FREQUENCIES).phasors(mean), 900 * PHASORS, atol=6)
    assert samples.var(axis=0).mean() == pytest.approx(1000, rel=0.02)


def test_the_truth_is_the_centre_of_the_first_peak():
    light = np.zeros((1, 3, 400))
    light[0, 0, [5, 50, 51, 90]] = 0.01, 1, 3, 8
    light[0, 1, -1] = 1
    assert_allclose(
        Transient(light, WIDTH_PS, START_PS).first_return_m(), [distance(np.array([50.75, 399, np.nan]))]
    )


def test_coarse_bins_get_a_warning():
    with pytest.warns(DataWarning, match="narrower bins"):
        simulate(Transient(two_paths(), 1000))


def test_a_sensor_needs_its_frequencies_among_the_phasors():
    with pytest.raises(InputError, match="are for 20, 100 MHz"):
        simulate(Phasors(PHASORS, FREQUENCIES))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("transient.npy", two_paths())
    np.save("phasors.npy", PHASORS)
    np.save("z.npy", Camera.pinhole(9, 9, 3.5, 2.5).radial_to_z(distance(FIRST)))


BINS = f"--bin-width-ps {WIDTH_PS} --start-ps {START_PS}"
FILM = np.moveaxis([PHASORS.real, -PHASORS.imag], (0, 1), (3, 2))


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (two_paths(), BINS),
        (np.asfortranarray(two_paths(7, 3).astype(">u2")), BINS),
        (two_paths()[..., None] * np.float32([1, 2, 3]), BINS),
        (two_paths()[..., None], BINS),
        (np.concatenate([np.ones((1, 6, 8)), PHASORS]), ""),
        (np.concatenate([np.ones((6, 8, 1, 1)) * [1, 0], FILM], axis=2), ""),
    ],
)
def test_the_command_reads_each_layout(cli, scratch, array, options):
    np.save("light.npy", array)
    common = "--frequencies 20MHz 100MHz --waveform cosine --upsample 1 --noise 0"
    truth = "--ground-truth z.npy --z --intrinsics 9 9 3.5 2.5"
    cli("simulate", "light.npy", "-o", "capture.h5", *f"{common} {truth} {options}".split())
    capture = read_capture("capture.h5")
    assert_allclose(capture.sensor.phasors(capture.samples), 0.5 * PHASORS, atol=1e-5)
    assert_allclose(capture.ground_truth_m, distance(FIRST), 1e-6)
    assert_array_equal(capture.camera.matrix[0], [9, 0, 3.5])


def test_phasors_alone_have_no_truth(cli, scratch):
    cli("simulate", "phasors.npy", "-o", "capture.h5", "--frequencies", "20MHz", "100MHz", "--realistic")
    capture = read_capture("capture.h5")
    assert (capture.shape, capture.ground_truth_m, capture.depth_range_m) == ((3, 4), None, None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("transient.npy", "give --bin-width-ps"),
        ("transient.npy --start-ps 1", "add --bin-width-ps"),
        ("transient.npy --bin-width-ps 0", "positive width"),
        ("transient.npy --bin-width-ps 0.012", "in picoseconds"),
        (f"transient.npy {BINS} --multipath", "own multipath"),
        (f"transient.npy {BINS} --move 1 0", "stands still"),
        (f"transient.npy {BINS} --size 3 4", "leave out"),
        (f"transient.npy {BINS} --z", "add --ground-truth"),
        (f"transient.npy {BINS} --ground-truth small.npy", "ground truth has shape"),
        (f"z.npy {BINS}", "rows, columns, bins"),
        (f"dark.npy {BINS}", "no light"),
        (f"nan.npy {BINS}", "NaN"),
        (f"cut.npy {BINS}", "damaged"),
        (f"motorcycle {BINS}", "does not exist"),
        ("phasors.npy", "give their --frequencies"),
        ("phasors.npy --frequencies 20MHz", "shape (1, rows, columns)"),
        ("z.npy --ground-truth z.npy", "its own ground truth"),
    ],
)
def test_bad_input_is_refused(refused, scratch, tmp_path, arguments, cause):
    np.save("small.npy", np.ones((3, 4)))
    np.save("dark.npy", two_paths(0, 0))
    np.save("nan.npy", two_paths(np.nan))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "transient.npy").read_bytes()[:999])
    assert cause in refused("simulate", "-o", "capture.h5", *arguments.split())
    assert not (tmp_path / "capture.h5").exists()
