import hashlib
import json
import warnings
from dataclasses import replace

import cv2
import h5py
import numpy as np
import pytest

import tofrecon
from tofrecon import DataWarning, InputError, Sensor, read_capture, read_result, write_capture
from tofrecon.evaluation import compare, comparison, data_residual, demo, output, write_comparison
from tofrecon.io import read_scene, write_calibration
from tofrecon.model import Camera, Capture, DepthImage
from tofrecon.model.calibration import Calibration
from tofrecon.model.scene import Scene
from tofrecon.simulation import simulate

METHODS = ["closed-form", "matched", "filtered", "paper", "auto"]
FIGURES = {"measurements", "waveform", "closed_form", "reconstructions", "errors", "residuals", "energy"}
FIGURES |= {"uncertainty", "reliability", "shaded", "disagreement"}


@pytest.fixture(scope="module")
def scene():
    distance = np.tile(np.linspace(2.5, 3.2, 64), (56, 1))
    distance[16:40, 20:44] = 1.6
    distance[3, 5] = np.nan
    return Scene(distance)


@pytest.fixture(scope="module")
def capture(scene):
    return simulate(scene)


@pytest.fixture
def stored(tmp_path):
    def store(capture, name="capture.h5"):
        write_capture(capture, tmp_path / name)
        return tmp_path / name

    return store


def scores_in(folder):
    return json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)["methods"]


def test_the_demo_writes_scores_that_its_files_reproduce(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(demo, "read_scene", lambda name: Scene(read_scene(name).distance_m[::5, ::5]))
    printed = cli("demo", "-o", tmp_path).out
    truth, scores = read_capture(tmp_path / "motorcycle.h5").ground_truth_m, scores_in(tmp_path)
    assert list(scores) == [*METHODS[:2], "highest-frequency", *METHODS[2:]]
    for name, score in scores.items():
        error = np.abs(read_result(tmp_path / f"{name}.h5").depth - truth)[np.isfinite(truth)]
        assert score["mean_m"] == pytest.approx(error.mean(), rel=1e-4)
        assert score["outlier_share"] == pytest.approx(np.mean(error > 0.1))
        assert f" {1000 * score['mean_m']:.1f} |" in printed
    assert scores["auto"]["mean_m"] < scores["closed-form"]["mean_m"]
    assert (tmp_path / "metrics.md").read_text(encoding="utf-8") in printed
    assert str(tmp_path / "side_by_side.png") in printed and str(tmp_path / "report.html") in printed
    assert {path.stem for path in tmp_path.glob("*.png")} == {*FIGURES, "side_by_side"}
    assert all(cv2.imread(str(path)).std() > 10 for path in tmp_path.glob("*.png"))


def test_each_result_is_that_of_reconstruct_without_the_truth(capture):
    settings = {"upsample": 1, "depth_range_m": (1, 4), "smoothness": 2}
    steps = []
    runs = compare(
        capture, alpha=0.3, progress=lambda done, total: steps.append(done / total), **settings
    ).runs
    for name in METHODS:
        alpha = 0.3 if name == "paper" else None
        alone = tofrecon.reconstruct(
            replace(capture, ground_truth_m=None), method=name, alpha=alpha, **settings
        )
        np.testing.assert_array_equal(runs[name].result.depth, alone.depth)
    assert steps == sorted(steps) and (steps[0], steps[-1]) == (0, 1)


def test_the_reference_starts_from_the_truth(capture):
    runs = compare(capture, methods=["paper", "paper-from-truth"]).runs
    assert runs["paper-from-truth"].result.energy[0] < runs["paper"].result.energy[0] / 3


def test_a_methods_first_use_is_not_timed(capture, monkeypatch):
    clock, used = [0.0], set()

    def slow_at_first(data, method, **settings):
        clock[0] += 2 if method in used else 100
        used.add(method)
        return tofrecon.reconstruct(data, method=method, **settings)

    monkeypatch.setattr(comparison, "reconstruct", slow_at_first)
    monkeypatch.setattr(comparison, "perf_counter", lambda: clock[0])
    # Per-pixel fields must be cut along with the samples.
    amplitude = np.full((2, *capture.shape), 0.5)
    sensor = replace(capture.sensor, phase_offset_rad=np.zeros_like(amplitude))
    runs = compare(replace(capture, amplitude=amplitude, sensor=sensor), methods=METHODS[:2]).runs
    assert [run.seconds for run in runs.values()] == [2, 2]


def test_a_warning_is_given_once(capture, monkeypatch):
    def doubtful(data, **settings):
        warnings.warn(f"{data.shape} is doubtful", DataWarning, stacklevel=1)
        return tofrecon.reconstruct(data, **settings)

    monkeypatch.setattr(comparison, "reconstruct", doubtful)
    with pytest.warns(DataWarning) as caught:
        compare(capture, methods=METHODS[:2])
    assert [str(warning.message) for warning in caught] == ["(28, 32) is doubtful"]


def test_one_frame_of_a_three_step_recording_without_truth(cli, scene, stored, tmp_path):
    recording = replace(simulate(scene, sensor=Sensor([20e6], 3), frames=2), ground_truth_m=None)
    out = tmp_path / "out"
    out.mkdir()
    (out / "errors.png").write_text("of an earlier comparison")
    printed = cli("compare", stored(recording), "-o", out, "--frame", 1, "--methods", "matched").out
    assert "frame 1" in printed and "no ground truth" in printed
    assert set(scores_in(out)["matched"]) == {"valid_share", "rms_residual", "seconds", "parameters"}
    assert {path.stem for path in out.glob("*.png")} == FIGURES - {
        "errors",
        "energy",
        "reliability",
        "disagreement",
    }
    assert read_result(out / "matched.h5").parameters["source_frames"] == [1]
    expected = tofrecon.reconstruct(recording.frame(1), method="matched").depth
    np.testing.assert_allclose(read_result(out / "matched.h5").depth, expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning", "error::RuntimeWarning")
def test_a_method_without_a_valid_pixel_gets_no_score(capture, monkeypatch, tmp_path):
    def blank(data, **settings):
        result = tofrecon.reconstruct(data, **settings)
        return replace(result, depth=np.full_like(result.depth, np.nan))

    monkeypatch.setattr(comparison, "reconstruct", blank)
    write_comparison(compare(capture, methods=["closed-form"]), tmp_path)
    score = scores_in(tmp_path)["closed-form"]
    assert (score["mean_m"], score["outlier_share"], score["valid_share"]) == (None, 1, 0)


def test_an_empty_truth_is_ignored(capture):
    empty = replace(capture, ground_truth_m=np.full(capture.shape, np.nan))
    with pytest.warns(DataWarning, match="ground truth"):
        assert compare(empty, methods=["closed-form"]).runs["closed-form"].errors is None


def test_a_full_disk_leaves_the_folder_as_it_was(capture, monkeypatch, tmp_path):
    def full(result, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(output, "write_result", full)
    (tmp_path / "report.html").write_text("earlier")
    with pytest.raises(OSError, match="No space"):
        write_comparison(compare(capture, methods=["closed-form"]), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--methods best", "no method 'best'"),
        ("--methods paper-from-truth", "needs a capture with ground truth"),
        ("--methods auto --alpha 1", "alpha belongs"),
        ("--frame 1", "no frame 1"),
        ("--upsample 0", "upsampling factor"),
        ("--depth-range 3 1", "reversed"),
        ("--calibration absent.h5", "does not exist"),
    ],
)
def test_bad_options_leave_no_folder(refused, capture, stored, tmp_path, options, message):
    source = stored(replace(capture, ground_truth_m=None))
    assert message in refused("compare", source, "-o", tmp_path / "out", *options.split())
    assert not (tmp_path / "out").exists()


def test_the_input_is_never_replaced(refused, capture, stored, tmp_path):
    source = stored(capture, "paper.h5")
    assert "also an input" in refused("compare", source, "-o", tmp_path)
    assert "not a writable folder" in refused("compare", source, "-o", source)
    with h5py.File(source) as file:
        assert "samples" in file


def test_no_file_of_an_input_folder_is_replaced(refused, capture, stored, tmp_path):
    stored(capture, "paper.h5")
    assert "also an input" in refused("compare", tmp_path, "-o", tmp_path)


def test_a_recording_needs_a_frame(scene):
    with pytest.raises(InputError, match="one frame"):
        compare(simulate(scene, frames=2))


def test_a_calibration_reaches_the_methods(cli, scene, stored, tmp_path):
    capture = simulate(scene, noise=0.01)
    # An offset that stands for 5 cm, which this sensor does not have.
    offsets = 0.05 * capture.sensor.wavenumbers[:, None, None] * np.ones(capture.shape)
    write_calibration(Calibration(replace(capture.sensor, phase_offset_rad=offsets)), tmp_path / "cal.h5")
    cli(
        "compare",
        stored(capture),
        "-o",
        tmp_path,
        "--methods",
        "matched",
        "--calibration",
        tmp_path / "cal.h5",
    )
    assert scores_in(tmp_path)["matched"]["median_m"] == pytest.approx(0.05, abs=0.005)
    recorded = read_result(tmp_path / "matched.h5").parameters["calibration_sha256"]
    assert recorded == hashlib.sha256((tmp_path / "cal.h5").read_bytes()).hexdigest()


def test_the_authors_depth_fits_a_real_capture_about_as_well_as_the_closed_form(shared):
    capture = read_capture(shared / "real/office.h5")
    ours = compare(capture, methods=["closed-form"]).runs["closed-form"].residual
    theirs = data_residual(capture, np.load(shared / "real/office_authors_depth.npy"))
    assert 1 <= np.median(theirs) / np.median(ours) < 1.5


def test_a_depth_cameras_rival_is_its_own_depth(scene, stored, tmp_path, cli):
    lens, truth = Camera.pinhole(60, 60, 31.5, 27.5), scene.distance_m
    own = truth + np.random.default_rng(0).normal(0, 0.02, truth.shape)
    image = DepthImage(lens.radial_to_z(own), True, np.full(truth.shape, 500.0))
    cli("compare", stored(Capture.of_depth(image, camera=lens, ground_truth_m=truth)), "-o", tmp_path / "out")
    scores = json.loads((tmp_path / "out/metrics.json").read_text())["methods"]
    assert list(scores) == ["camera", "filtered", "auto"]
    np.testing.assert_allclose(read_result(tmp_path / "out/camera.h5").depth, own, rtol=1e-6)
    assert scores["camera"]["mean_m"] == pytest.approx(np.nanmean(abs(own - truth)), rel=1e-3)
    assert scores["auto"]["mean_m"] < scores["camera"]["mean_m"] / 2
    figures = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert "changes" in figures
    assert not figures & {"waveform", "closed_form"}


def test_raw_samples_have_no_cameras_depth(capture):
    with pytest.raises(InputError, match="a depth camera's own depth"):
        compare(capture, methods=["camera"])
