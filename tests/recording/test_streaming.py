import hashlib
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from recordings import FREQUENCIES_HZ, IMAGES, SHAPE, contents, distances, wall_samples, write_recording

from tofrecon import Sensor, read_capture, read_result, reconstruct
from tofrecon.io import write_calibration
from tofrecon.model import Camera
from tofrecon.model.calibration import Calibration
from tofrecon.recording import reconstruct_recording

QUICK = ("--method", "closed-form")


@pytest.fixture
def recording(tmp_path):
    return write_recording(tmp_path / "in.h5", wall_samples(distances(6)))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.h5"


def medians(path):
    return np.median(read_result(path).depth, axis=(-2, -1))


def test_each_frame_is_what_it_would_be_alone(cli, recording, out):
    printed = cli("reconstruct", recording, "-o", out, "--upsample", 2)
    assert printed.out.splitlines() == [
        f"wrote {out}: radial depth of 40×32 pixels in 6 frames, 100.0% valid",
        "searched 0 to 4.997 m; the unambiguous range is 4.997 m",
    ]
    assert not printed.err
    assert sorted(out.parent.iterdir()) == [recording, out]
    np.testing.assert_allclose(medians(out), distances(6), atol=2e-3)
    for index in range(6):
        alone, frame = reconstruct(read_capture(recording).frame(index), upsample=2), read_result(out, index)
        for name in IMAGES:
            np.testing.assert_array_equal(getattr(frame, name), getattr(alone, name))
        # Alone, a frame's multipath shares its doubt with the camera's flaws.
        left, apart = "multipath_left_mm", dict.fromkeys(("multipath_left_mm", "notes"))
        assert frame.parameters.get(left, 0) == pytest.approx(alone.parameters.get(left, 0), abs=1)
        assert (alone.parameters | apart).items() <= (frame.parameters | apart).items()
        assert (frame.timestamps_s, frame.camera.matrix[0, 0]) == (index / 10, 60)
    assert read_result(out).parameters["upsample"] == 2
    assert "noise_floor" not in read_result(out).parameters


def test_the_thread_count_changes_nothing(recording, tmp_path, monkeypatch):
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        reconstruct_recording(recording, tmp_path / f"{threads}.h5")
    assert contents(tmp_path / "1.h5") == contents(tmp_path / "3.h5")


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("1:4", [1, 2, 3]),
        ("::4", [0, 4]),
        ("-2:", [4, 5]),
        ("5:99", [5]),
        (":-4", [0, 1]),
        ("3", 3),
        ("-1", 5),
    ],
)
def test_frames_are_chosen_across_files(cli, tmp_path, out, text, chosen):
    samples = wall_samples(distances(6))
    parts = [
        write_recording(tmp_path / f"{i}.h5", p) for i, p in enumerate([samples[:2], samples[2], samples[3:]])
    ]
    cli("reconstruct", *parts, "-o", out, "--frames", text, *QUICK)
    assert read_result(out).depth.shape == (*np.shape(chosen), *SHAPE)
    np.testing.assert_allclose(medians(out), distances(6)[chosen], atol=2e-3)
    assert read_result(out, -1).parameters["source_frames"] == [np.ravel(chosen)[-1]]


def test_a_vendors_files_make_frames_together(cli, refused, tmp_path, out):
    (tmp_path / "raw").mkdir()
    for number, steps in enumerate(wall_samples(distances(6)).reshape(12, 4, *SHAPE)):
        np.save(tmp_path / "raw" / f"{number}.npy", steps)
    profile = tmp_path / "camera.toml"
    profile.write_text("steps = [0, 90, 180, 270]")
    options = "--sensor", profile, "--frequencies", "90MHz", "120MHz", *QUICK
    cli("reconstruct", tmp_path / "raw", "-o", out, *options)
    np.testing.assert_allclose(medians(out), distances(6), atol=2e-3)
    assert "also an input" in refused("reconstruct", tmp_path / "raw", "-o", profile, *options)


def test_a_single_capture_keeps_its_energy_and_loads_no_heavy_library(cli, tmp_path, out):
    arguments = ["reconstruct", str(write_recording(tmp_path / "in.h5", wall_samples(2.0))), "-o", str(out)]
    cli(*arguments)
    script = f"import sys; from tofrecon.cli import main; main({arguments}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "h5py" in loaded.split()
    assert not {"scipy", "dask", "distributed", "matplotlib", "numba"} & set(loaded.split())
    assert read_result(out).depth.shape == SHAPE
    assert len(read_result(out).energy) > 1


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(tmp_path, out, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    path = write_recording(tmp_path / "in.h5", wall_samples(distances(40), shape=(48, 64)))
    peaks = []
    for count in 2, 6, 40:
        tracemalloc.start()
        reconstruct_recording(path, out, frames=slice(count), method="closed-form")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping the results alone would add 1.4 MB.
    assert peaks[2] < peaks[1] + 0.8e6


def test_a_calibration_follows_the_temperature_and_is_recorded(cli, tmp_path, out):
    temperatures = np.array([20.0, 30.0, 40.0])
    samples = np.stack([wall_samples(2.0, offset_rad=0.3 + 0.01 * (t - 20)) for t in temperatures])
    path = write_recording(tmp_path / "in.h5", samples, temperature_c=temperatures)
    sensor = Sensor(FREQUENCIES_HZ, phase_offset_rad=np.full((2, *SHAPE), 0.3))
    write_calibration(
        Calibration(sensor, drift_rad_per_c=[0.01, 0.01], temperature_c=20), tmp_path / "cal.h5"
    )
    digest = hashlib.sha256((tmp_path / "cal.h5").read_bytes()).hexdigest()
    for frames in ":", "2":
        cli("reconstruct", path, "-o", out, "--calibration", tmp_path / "cal.h5", "--frames", frames, *QUICK)
        np.testing.assert_allclose(medians(out), 2.0, atol=1e-3)
        assert read_result(out).parameters["calibration_sha256"] == digest


def test_contradicted_data_is_reported_once(tmp_path, out):
    samples = wall_samples(distances(4), shape=(48, 64))[:, :, [0, 2, 1, 3]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reconstruct_recording(write_recording(tmp_path / "all.h5", samples), out, method="closed-form")
        of_all = len(caught)
        reconstruct_recording(write_recording(tmp_path / "one.h5", samples[0]), out, method="closed-form")
    assert 0 < of_all == len(caught) / 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--frames", "6"], "frames 0 to 5"),
        (["--frames", "4:2"], "empty"),
        (["--frames", "::0"], "step"),
        (["--frames", "1-3"], "10:20"),
        (["--frames", "1:2:3:4"], "10:20"),
        (["--average", "0"], "at least 1"),
        (["--average", "7"], "7 frames out of 6"),
        (["--average", "2", "--frames", "1"], "2 frames out of 1"),
        (["--workers", "0"], "at least 1"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:0"], "either"),
        (["--scheduler", ""], "empty"),
        (["--resume", "--restart"], "choose one"),
        (["--method", "best"], "no method"),
        (["--alpha", "1"], "paper"),
        (["--upsample", "0"], "factor"),
        (["--depth-range", "3", "1"], "reversed"),
        (["--calibration", "nowhere.h5"], "does not exist"),
    ],
)
def test_bad_settings_end_the_job_and_leave_nothing(refused, recording, out, options, cause):
    assert cause in refused("reconstruct", recording, "-o", out, *options)
    assert list(out.parent.iterdir()) == [recording]


def test_the_output_is_checked_first(refused, recording, tmp_path):
    before = recording.read_bytes()
    assert "also an input" in refused("reconstruct", recording.parent, "-o", recording)
    assert "folder" in refused("reconstruct", "missing.h5", "-o", tmp_path)
    assert "tofrecon export" in refused("reconstruct", recording, "-o", tmp_path / "depth.PNG")
    assert recording.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"samples": wall_samples([1.0], shape=(8, 8))}, [], "image size"),
        ({"sensor": Sensor([80e6, 100e6])}, [], "frequencies"),
        ({"camera": Camera.pinhole(1, 1, 1, 1)}, [], "intrinsics"),
        ({"upsample": 2}, [], "upsampling"),
        ({"sensor": Sensor(FREQUENCIES_HZ, phase_offset_rad=[1, 1])}, ["--average", 2], "offsets"),
    ],
)
def test_files_of_different_cameras_are_refused(refused, recording, tmp_path, out, change, options, cause):
    other = write_recording(tmp_path / "other.h5", **{"samples": wall_samples([1.0])} | change)
    assert cause in refused("reconstruct", recording, other, "-o", out, *options)
