"""The same capture in every layout gives the same samples, and the same depth."""

import itertools
import subprocess
import sys
import tracemalloc
from pathlib import Path

import cv2
import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, strategies as st
from raw_data import FREQUENCIES, counts, npy, room, save_hdf5, save_mat, save_mat73

from tofrecon import Capture, Sensor, read_capture, read_result, write_capture
from tofrecon.io import SensorProfile, import_capture, open_recording

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = (counts(room()) + 1000).astype(np.uint16)
PAGES = SAMPLES.reshape(8, 24, 32)
IN_MATLAB = SAMPLES.transpose(2, 3, 1, 0)
SEQUENCE = np.array([SAMPLES + frame for frame in range(3)])


def npz(name, **arrays):
    np.savez_compressed(name, **arrays)
    return name


def tiff(name, array, **options):
    tifffile.imwrite(name, array, **{"photometric": "minisblack"} | options)
    return name


def appended_tiff(name, pages):
    for page in pages:
        tifffile.imwrite(name, page, append=True)
    return name


def opencv_tiff(name, pages):
    assert cv2.imwritemulti(name, list(pages))
    return name


def images(pages, suffix="png"):
    """Numbered from 5, so that alphabetical order would be wrong."""
    Path("stack").mkdir()
    for number, page in enumerate(pages, 5):
        assert cv2.imwrite(f"stack/raw{number}.{suffix}", page)
    return "stack"


def dump(name, array, header=b""):
    Path(name).write_bytes(header + array.tobytes())
    return name


def compressed(name, compression):
    with h5py.File(name, "w") as file:
        file.create_dataset("raw", data=SAMPLES, **compression)
    return name


def cell(arrays):
    result = np.empty(len(arrays), object)
    result[:] = list(arrays)
    return result


LAYOUTS = {
    "nested dataset": (lambda: save_hdf5("a.h5", {"cam/raw": SAMPLES, "x": PAGES}), "--dataset /cam/raw"),
    "axis order": (lambda: save_hdf5("a.h5", {"raw": SAMPLES.transpose(2, 0, 3, 1)}), "--axes hfwn"),
    "big-endian dataset": (lambda: save_hdf5("a.h5", {"raw": SAMPLES.astype(">u2")}), ""),
    "dataset a frequency": (lambda: save_hdf5("a.h5", {"b": SAMPLES[0], "a": SAMPLES[1]}), "--dataset b a"),
    "its own axes": (
        lambda: save_hdf5("a.h5", {"lo": IN_MATLAB[..., 0], "hi": IN_MATLAB[..., 1]}),
        "--dataset lo --dataset hi --axes hwn",
    ),
    "dataset a step": (
        lambda: save_hdf5("a.h5", {f"p{90 * j}": SAMPLES[:, j] for j in range(4)}),
        "--dataset p* --axes nfhw",
    ),
    "group of images": (
        lambda: save_hdf5("a.h5", {f"raw/f{9 + i // 4}/s{i % 4}": page for i, page in enumerate(PAGES)}),
        "--dataset raw",
    ),
    "blosc": (lambda: compressed("a.h5", hdf5plugin.Blosc()), ""),
    "mat": (lambda: save_mat("a.mat", {"corr": IN_MATLAB.astype(float), "note": "x"}), "--axes hwnf"),
    "mat struct": (lambda: save_mat("a.mat", {"s": {"raw": IN_MATLAB}}), "--dataset s.raw --axes hwnf"),
    "mat cell": (lambda: save_mat("a.mat", {"c": cell(PAGES)}), "--dataset c"),
    "mat 7.3": (lambda: save_mat73(Path("a.mat"), {"corr": IN_MATLAB}), "--axes hwnf"),
    "mat 7.3 as stored": (lambda: save_mat73(Path("a.mat"), {"corr": IN_MATLAB}), "--axes fnwh"),
    "mat 7.3 cell": (lambda: save_mat73(Path("a.mat"), {"c": list(PAGES)}), "--dataset c"),
    "mat 7.3 with our names": (
        lambda: save_mat73(Path("a.mat"), {"samples": SAMPLES, "frequencies_hz": (20e6, 50e6)}),
        "",
    ),
    "npy": (lambda: npy("a.npy", SAMPLES), ""),
    "npy in Fortran order": (lambda: npy("a.npy", np.asfortranarray(SAMPLES)), ""),
    "npy with a shared axis": (lambda: npy("a.npy", PAGES.transpose(1, 2, 0)), "--axes hwfn"),
    "npy with spare axes": (lambda: npy("a.npy", SAMPLES[None, ..., None]), "--axes fnhw"),
    "npz": (lambda: npz("a.npz", raw=SAMPLES, exposure=np.ones(2)), ""),
    "tiff with a shape": (lambda: tiff("a.tif", SAMPLES), ""),
    "tiff with colour planes": (lambda: tiff("a.tif", SAMPLES, photometric="rgb", planarconfig=2), ""),
    "tiff pages": (lambda: tiff("a.TIFF", PAGES, metadata=None, compression="zlib"), ""),
    "tiff of one declared page": (lambda: tiff("a.tif", SAMPLES, imagej=True, truncate=True), ""),
    "appended tiff": (lambda: appended_tiff("a.tif", PAGES), ""),
    "lzw tiff": (lambda: opencv_tiff("a.tif", PAGES), ""),
    "tiff folder": (lambda: images(PAGES, "tif"), ""),
    "png folder": (lambda: images(PAGES), ""),
    "png pattern": (lambda: images(SAMPLES.swapaxes(0, 1).reshape(8, 24, 32)) + "/*.png", "--axes nfhw"),
    "tall image": (lambda: images(SAMPLES.reshape(2, 96, 32)), "--shape 4 24 32"),
    "dump": (lambda: dump("a.raw", SAMPLES), "--shape 2 4 24 32"),
    "dump of a frequency's shape": (lambda: dump("a.bin", SAMPLES), "--shape 4 24 32"),
    "big-endian dump": (
        lambda: dump("a", IN_MATLAB.astype(">f4"), b"header!"),
        "--shape 24 32 4 2 --axes hwnf --dtype float32be --header-bytes 7",
    ),
}

SEQUENCES = {
    "hdf5": (lambda: save_hdf5("a.h5", {"raw": SEQUENCE}), ""),
    "dataset a frame": (
        lambda: save_hdf5("a.h5", {f"t{9 + t}": frame for t, frame in enumerate(SEQUENCE)}),
        "--dataset t*",
    ),
    "mat 7.3": (lambda: save_mat73(Path("a.mat"), {"x": SEQUENCE.transpose(3, 4, 2, 1, 0)}), "--axes hwnft"),
    "tiff pages": (lambda: tiff("a.tif", SEQUENCE.reshape(-1, 24, 32), metadata=None), ""),
    "more files than stay open": (lambda: images(SEQUENCE.reshape(-1, 24, 32)), "--steps 4"),
    "dump": (lambda: dump("a.raw", SEQUENCE), "--shape 2 4 24 32"),
    "file a frequency": (lambda: [npy(f"{i}.npy", SEQUENCE[:, i]) for i in (0, 1)], "--axes tnhw"),
    "files of unequal length": (lambda: [npy("b.npy", SEQUENCE[:2]), npy("a.npy", SEQUENCE[2:])], ""),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_capture(cli, layout):
    write, options = LAYOUTS[layout]
    cli("import", write(), "-o", "out.h5", *FREQUENCIES, *options.split())
    capture = read_capture("out.h5")
    np.testing.assert_array_equal(capture.samples, SAMPLES)
    assert capture.samples.shape == SAMPLES.shape
    assert capture.sensor.frequencies_hz.tolist() == [20e6, 50e6]
    np.testing.assert_allclose(capture.sensor.phase_steps_rad, np.radians([0, 90, 180, 270]))


@pytest.mark.parametrize("layout", SEQUENCES)
def test_every_layout_gives_the_same_sequence(cli, layout, monkeypatch):
    monkeypatch.setattr("tofrecon.io._foreign.readers.sources._MOST_OPEN_FILES", 3)
    write, options = SEQUENCES[layout]
    files = np.atleast_1d(write())
    cli("import", *files, "-o", "out.h5", *FREQUENCIES, *options.split())
    np.testing.assert_array_equal(read_capture("out.h5").samples, SEQUENCE, strict=True)


def test_depth_of_an_imported_file_is_the_scene(cli):
    cli("import", save_mat("a.mat", {"corr": IN_MATLAB}), "-o", "in.h5", "--axes", "hwnf", *FREQUENCIES)
    cli("reconstruct", "in.h5", "-o", "out.h5", "--method", "closed-form")
    np.testing.assert_allclose(read_result("out.h5").depth, room(), atol=1e-3)


@given(st.permutations("tfnhw"), st.integers(1, 3), st.integers(1, 3), st.integers(3, 5), st.booleans())
def test_any_order_of_axes_with_or_without_sharing(order, frames, frequencies, steps, share):
    samples = np.arange(frames * frequencies * steps * 42).reshape(frames, frequencies, steps, 6, 7)
    stored = samples.transpose(["tfnhw".index(letter) for letter in order])
    runs = [list(run) for _, run in itertools.groupby(range(5), lambda i: order[i] in "tfn" or order[i])]
    if share:
        stored = stored.reshape([np.prod([stored.shape[i] for i in run]) for run in runs])
    profile = SensorProfile(axes="".join(order), steps_deg=steps)
    with open_recording(npy("a.npy", stored), sensor=profile, frequencies=[1e7] * frequencies) as recording:
        assert (recording.is_sequence, recording.frame_count) == (True, frames)
        assert recording.header().samples.shape == samples.shape[1:]
        np.testing.assert_array_equal(recording.read().samples, samples)
        np.testing.assert_array_equal(recording.frame(-1).samples, samples[-1])


def test_files_written_by_matlab_itself_show_matlabs_shapes(cli):
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not (folder / "testhdf5_7.4_GLNX86.mat").exists():
        pytest.skip("needs the MATLAB files among SciPy's tests")
    assert "testdouble  (1, 9)" in cli("info", folder / "testhdf5_7.4_GLNX86.mat").out
    assert "testdouble  (1, 9)" in cli("info", folder / "testdouble_7.4_GLNX86.mat").out
    with open_recording(
        folder / "test3dmatrix_7.4_GLNX86.mat", sensor=SensorProfile(axes="hwn"), frequencies=1e7
    ) as file:
        # MATLAB's reshape(1:24, [2 3 4]).
        np.testing.assert_array_equal(file.read().samples[0, 1], [[7, 9, 11], [8, 10, 12]])


def test_a_long_recording_is_imported_in_the_memory_of_a_few_frames():
    frame = counts(room((96, 128)))
    dump("a.raw", np.tile(frame, (100, 1, 1, 1, 1)))
    profile, seen = SensorProfile(shape=frame.shape, dtype="int16", frequencies_hz="20MHz 50MHz"), []
    tracemalloc.start()
    import_capture("a.raw", "out.h5", sensor=profile, progress=lambda *state: seen.append(state))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * frame.nbytes
    assert seen == [(done, 100) for done in range(1, 101)]


def test_a_fresh_process_loads_plug_in_filters_and_nothing_heavy_for_a_capture():
    write_capture(Capture(SAMPLES, Sensor([20e6, 50e6])), "capture.h5")
    compressed("a.h5", hdf5plugin.Zstd())
    script = """
import sys
from tofrecon.io import check_capture, open_recording
check_capture(open_recording("capture.h5").read())
print(sorted({"scipy", "imageio", "PIL", "tifffile", "hdf5plugin", "numba"} & set(sys.modules)))
print(open_recording("a.h5", frequencies="20MHz 50MHz").read().samples.sum())
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["[]", str(SAMPLES.sum())]
