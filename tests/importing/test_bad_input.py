"""Bad input ends with status 2, a cause and a remedy, and no output."""

import re
import shlex
import struct
import subprocess
import sys
import warnings
import zipfile
import zlib
from pathlib import Path

import cv2
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from raw_data import (
    FREQUENCIES,
    counts,
    distance_of,
    npy,
    phases,
    room,
    save_espros,
    save_hdf5,
    save_mat,
    save_mat73,
)

from tofrecon import read_capture
from tofrecon.cli import main
from tofrecon.io._foreign.advice.commands import advice

SAMPLES = (counts(room()) + 1000).astype(np.uint16)
WRITERS = {
    "a.h5": lambda path: save_hdf5(path, {"raw": SAMPLES}),
    "a.mat": lambda path: save_mat(path, {"raw": SAMPLES}),
    "a73.mat": lambda path: save_mat73(path, {"raw": SAMPLES}),
    "a.npy": lambda path: np.save(path, SAMPLES),
    "a.npz": lambda path: np.savez(path, raw=SAMPLES),
    "a.tif": lambda path: tifffile.imwrite(path, SAMPLES, photometric="minisblack"),
    "lzw.tif": lambda path: cv2.imwritemulti(str(path), list(SAMPLES.reshape(8, 24, 32))),
    "a.png": lambda path: cv2.imwrite(str(path), SAMPLES.reshape(-1, 32)),
    "a.raw": SAMPLES.tofile,
}


@pytest.fixture
def refusal(refused):
    def run(*args):
        before = set(Path().iterdir())
        message = refused("import", *args, "-o", "out.h5")
        assert set(Path().iterdir()) == before
        return message

    return run


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused_or_still_whole(capsys, name):
    path = Path(name)
    WRITERS[name](path)
    whole = path.read_bytes()
    for size in [len(whole), len(whole) - 1, *range(0, len(whole), len(whole) // 23)]:
        path.write_bytes(whole[:size])
        status = main(["import", name, "-o", f"{size}.h5", "--shape", "2", "4", "24", "32", *FREQUENCIES])
        if status == 0:
            np.testing.assert_array_equal(read_capture(f"{size}.h5").samples, SAMPLES)
        else:
            assert (status, size < len(whole), Path(f"{size}.h5").exists()) == (2, True, False)
            assert name in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        (SAMPLES, "--frequencies 20MHz", "2 frequencies, or --axes tnhw for frames"),
        (SAMPLES, "--frequencies 20MHz --axes fnhw", "as 1 frequency"),
        (SAMPLES[0], "--frequencies 20MHz 50MHz", "as 2 frequencies"),
        (SAMPLES, "--frequencies 20MHz 50MHz --steps 0 120 240", "with 3 phase steps"),
        (SAMPLES, "--frequencies 20MHz 50MHz --components iq", "with 2 components"),
        (SAMPLES[:, :2], "--frequencies 20MHz 50MHz --components iq --steps 4", "have no phase steps"),
        (SAMPLES.reshape(8, 24, 32), "--frequencies 20MHz --steps 4 --axes nhw", "shape (8, 24, 32)"),
        (SAMPLES, "--frequencies 20MHz 50MHz --axes tnhw", "along the axes tnhw"),
        (SAMPLES[0].transpose(1, 2, 0), "--frequencies 20MHz", "suggests --axes hwn"),
        (SAMPLES[0, 0], "--frequencies 20MHz", "shape (24, 32)"),
        (SAMPLES[:0], "--frequencies 20MHz", "not empty"),
        (np.array([["a"]]), "--frequencies 20MHz", "array of numbers"),
        (np.array([[None]]), "--frequencies 20MHz", "Python objects"),
        (SAMPLES, "", "--frequencies"),
        (SAMPLES, "--frequencies 20 50", "write 20MHz"),
        (SAMPLES, "--frequencies 20MHz 50MHz --depth-range 5 1", "reversed"),
        (SAMPLES, "--frequencies 20MHz 50MHz --wall-distances 1 2 3", "3 wall-distances for 1 frame"),
        (SAMPLES, "--frequencies 20MHz 50MHz --reference-distances -1", "must be positive"),
        (SAMPLES, "--frequencies 20MHz 50MHz --distortion 0 0 0 0", "needs intrinsics"),
        (SAMPLES, "--frequencies 20MHz 50MHz --steps 0 0 180 180", "distinct"),
        (SAMPLES, "--sensor nikon", "choose from arducam, arducam-vga, espros-epc660"),
        (SAMPLES, "--sensor missing.toml", "does not exist"),
    ],
)
def test_what_does_not_fit_is_refused(refusal, stored, options, message):
    assert message in refusal(npy("a.npy", stored), *options.split())


def test_a_missing_dataset_lists_those_that_are_there(refusal):
    message = refusal(save_hdf5("a.h5", {"cam/raw": SAMPLES}), "--dataset", "frames", *FREQUENCIES)
    assert "no dataset 'frames'" in message
    assert "cam/raw  (2, 4, 24, 32)  uint16" in message


def test_equally_likely_datasets_are_not_guessed(refusal):
    assert "--dataset" in refusal(save_hdf5("a.h5", {"a": SAMPLES, "b": SAMPLES}), *FREQUENCIES)


@pytest.mark.parametrize(
    "datasets",
    [
        {"my cam/raw": SAMPLES, "preview": SAMPLES[0, 0]},
        {"raw": SAMPLES.transpose(2, 3, 1, 0)},
        {"raw": SAMPLES.transpose(2, 3, 0, 1)},
        {"raw": SAMPLES.T},
        {"f20": SAMPLES[0], "f50": SAMPLES[1]},
    ],
)
def test_the_command_suggested_for_an_unknown_file_imports_it(cli, refused, datasets):
    path = save_hdf5("my file.h5", datasets)
    messages = cli("info", path).out, refused("reconstruct", path, "-o", "out.h5")
    assert all(name in message for name in datasets for message in messages)
    (command,) = {message.splitlines()[-1] for message in messages}
    cli(*shlex.split(command.replace("F1 F2", "20MHz 50MHz"))[1:])
    np.testing.assert_array_equal(read_capture("capture.h5").samples, SAMPLES)


PHASORS = 900 * np.exp(1j * phases(room()))
I_AND_Q = np.stack([PHASORS.real, PHASORS.imag], axis=1)


@pytest.mark.parametrize(
    ("datasets", "frames"),
    [
        ({"I": PHASORS.real, "Q": PHASORS.imag}, 1),
        ({"imag": PHASORS[0].imag, "real": PHASORS[0].real}, 1),
        ({"data_i": [PHASORS[0].real] * 6, "data_q": [PHASORS[0].imag] * 6}, 6),
        (
            {
                "cam/amplitude": abs(PHASORS).transpose(1, 2, 0),
                "cam/phase": np.angle(PHASORS).transpose(1, 2, 0),
            },
            1,
        ),
        ({"z": PHASORS}, 1),
        ({"z": [PHASORS] * 4}, 4),
        ({"pairs": I_AND_Q[0]}, 1),
        ({"pairs": I_AND_Q}, 1),
        ({"pairs": [I_AND_Q[0]] * 20}, 20),
    ],
)
def test_the_command_suggested_for_components_imports_them(cli, datasets, frames):
    command = cli("info", save_hdf5("a.h5", datasets)).out.splitlines()[-1]
    command = command.replace("F1 F2", "20MHz 50MHz").replace(" F", " 20MHz").replace("KIND", "iq")
    cli(*shlex.split(command)[1:])
    capture = read_capture("capture.h5")
    assert capture.frame_count == frames
    np.testing.assert_allclose(distance_of(capture.frame(-1)), room(), atol=1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
def test_whatever_is_suggested_for_an_array_of_any_shape_imports_it(dtype):
    rng, suggested = np.random.default_rng(0), 0
    for rank in [0, 1, *[2, 3, 4, 5, 6] * 4]:
        path = npy("a.npy", np.ones(rng.permutation([12, 16, *rng.choice([1, 2, 4, 5], 4)][:rank]), dtype))
        command = advice([Path(path)]).splitlines()[-1]
        if command.startswith("  tofrecon import"):
            command = re.sub(r" F(\d*)\b", r" 2\1MHz", command).replace("KIND", "iq")
            with warnings.catch_warnings(action="ignore"):
                assert main(shlex.split(command)[1:]) == 0, command
            suggested += 1
    assert suggested >= 8


@pytest.mark.parametrize(
    "command", ["import a.h5", "reconstruct a.h5", "calibrate a.h5 --offset-only", "simulate motorcycle"]
)
def test_hdf5_is_not_written_under_another_formats_name(refused, tmp_path, command):
    save_hdf5("a.h5", {"samples": SAMPLES, "frequencies_hz": [20e6, 50e6]})
    assert "end its name in .h5" in refused(*command.split(), "-o", "out.NPY")
    assert not (tmp_path / "out.NPY").exists()


def test_espros_files_that_cannot_be_read_as_they_are(refusal):
    assert "as in --frequencies 12MHz" in refusal(save_espros("a.h5", SAMPLES))
    assert "--frequencies 24MHz" in refusal(save_espros("a.h5", SAMPLES, mod_frequency=24.0))
    distances = save_espros("a.h5", SAMPLES.reshape(8, 24, 32), image_type="Distance")
    assert "recorded Distance" in refusal(distances, "--sensor", "espros", "--frequencies", "12MHz")


def test_short_recordings_of_unequal_length_are_asked_for_their_axes(refusal, imported):
    files = npy("a.npy", SAMPLES), npy("b.npy", SAMPLES[[0, 1, 0]]), "--frequencies", "20MHz"
    assert "--axes tnhw" in refusal(*files)
    np.testing.assert_array_equal(imported(*files, "--axes", "tnhw").samples[:, 0], SAMPLES[[0, 1, 0, 1, 0]])


def test_files_and_datasets_that_do_not_belong_together(refusal):
    files = [npy("a.npy", SAMPLES), npy("b.npy", SAMPLES[..., 1:])]
    assert "b.npy holds shape (2, 4, 24, 31)" in refusal(*files, *FREQUENCIES)
    path = save_hdf5("a.h5", {"a": SAMPLES[0], "b": SAMPLES[1, :, 1:]})
    assert "b has (4, 23, 32)" in refusal(path, "--dataset", "a", "b", *FREQUENCIES)
    assert ".h5 and .npy files" in refusal(".", *FREQUENCIES)
    assert "does not exist" in refusal("*.png", *FREQUENCIES)


def test_files_of_different_frequencies_are_not_taken_for_frames(refusal, imported):
    files = [save_hdf5(f"{i}.h5", {"raw": SAMPLES[i]}, frequency=hz) for i, hz in enumerate([2e7, 5e7])]
    assert "store different frequencies" in refusal(*files)
    np.testing.assert_array_equal(imported(*files, *FREQUENCIES).samples, SAMPLES, strict=True)


def test_a_colour_picture_is_no_raw_frame(refusal):
    cv2.imwrite("a.png", np.zeros((8, 8, 3), np.uint16))
    assert "grey" in refusal("a.png", *FREQUENCIES)


def test_a_dump_needs_its_shape(refusal):
    SAMPLES.tofile("a.raw")
    assert "--shape" in refusal("a.raw", *FREQUENCIES)
    assert "1.33333 frames" in refusal("a.raw", "--shape", 6, 24, 32, *FREQUENCIES)


def test_no_input_is_overwritten(refused):
    path = Path(save_hdf5("a.h5", {"raw": SAMPLES}))
    Path("link.h5").symlink_to(path)
    Path("p.toml").write_text('axes = "fnhw"')
    before = path.read_bytes()
    for outputs in "a.h5", "link.h5", "p.toml", "b.h5 --save-profile a.h5", "b.h5 --save-profile p.toml":
        assert "also an input" in refused(
            "import", path, "--sensor", "p.toml", *FREQUENCIES, "-o", *outputs.split()
        )
    assert "same file" in refused("import", path, *FREQUENCIES, "-o", "b.h5", "--save-profile", "b.h5")
    assert (path.read_bytes(), Path("p.toml").read_text()) == (before, 'axes = "fnhw"')


def test_damage_in_a_late_frame_leaves_no_output(refusal):
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset(
            "raw", data=[SAMPLES] * 3, chunks=(1, *SAMPLES.shape), compression="gzip"
        )
        dataset.id.write_direct_chunk((2, 0, 0, 0, 0), b"not deflate")
    assert "damaged" in refusal("a.h5", *FREQUENCIES)


def declare_hdf5(shape):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("raw", shape, "u2", chunks=(1,) * len(shape))
    return ["a.h5"]


def declare_npz(shape):
    with zipfile.ZipFile("a.npz", "w") as archive, archive.open("raw.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<u2", "fortran_order": False, "shape": shape})
    return ["a.npz"]


def test_a_negative_size_is_refused(refusal):
    assert "shape (2, 4, -24, 32)" in refusal(*declare_npz((2, 4, -24, 32)), *FREQUENCIES)


def declare_mat(shape):
    scipy.io.savemat("a.mat", {"raw": SAMPLES})
    content = Path("a.mat").read_bytes().replace(struct.pack("4i", *SAMPLES.shape), struct.pack("4i", *shape))
    Path("a.mat").write_bytes(content)
    return ["a.mat"]


def declare_png(shape):
    content = bytearray(cv2.imencode(".png", SAMPLES[0, 0])[1])
    content[16:24] = struct.pack(">2I", *shape[-2:])
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    Path("a.png").write_bytes(content)
    return ["a.png"] * 8


def declare_dump(shape):
    SAMPLES.tofile("a.raw")
    return ["a.raw", "--shape", *shape]


@pytest.mark.parametrize(
    ("declare", "shape"),
    [
        *(
            (declare, (2, 4, 10**6, 10**6))
            for declare in (declare_hdf5, declare_npz, declare_mat, declare_png, declare_dump)
        ),
        (declare_hdf5, (10**12, 2, 4, 24, 32)),
        (declare_npz, (10**6, 2, 4, 240, 320)),
    ],
)
def test_a_declared_size_over_the_limit_is_refused(refusal, declare, shape):
    assert "over the limit" in refusal(*declare(shape), *FREQUENCIES)


def test_an_output_on_a_missing_drive(refused, monkeypatch):
    path, exists = npy("a.npy", SAMPLES), Path.exists
    monkeypatch.setattr(Path, "exists", lambda self: not self.is_absolute() and exists(self))
    assert "drive or share does not exist" in refused("import", path, *FREQUENCIES, "-o", "out.h5")


@pytest.mark.parametrize("limit", [20_000, 60_000])
def test_a_full_disk_is_one_error_and_leaves_no_file(limit):
    resource = pytest.importorskip("resource")
    path = npy("a.npy", np.array([SAMPLES] * 8, float))
    run = subprocess.run(
        [sys.executable, "-m", "tofrecon", "import", path, "-o", "a.h5", *FREQUENCIES],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert (run.returncode, run.stderr.count("\n"), "a.h5" in run.stderr) == (2, 1, True)
    assert [file.name for file in Path().iterdir()] == ["a.npy"]
