"""A depth camera's images, in every kind of file and layout."""

import shlex
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given, strategies as st
from raw_data import npy, room, save_hdf5, save_mat, save_mat73

from tofrecon import read_capture
from tofrecon.io import SensorProfile, open_recording
from tofrecon.io._foreign.decoding.codes import depth_codes
from tofrecon.model.capture import radial_depth

MM = np.array([np.rint(1000 * room()) + 10 * index for index in range(3)], np.uint16)
MM[:, 2, 3] = 0
METRES = np.where(MM > 0, MM / 1000, np.nan)
IR = np.random.default_rng(0).integers(1, 4000, MM.shape).astype(np.uint16)
BOTH = ("--components", "depth-amplitude", "--z")


def picture(name, pixels):
    Path(name).parent.mkdir(exist_ok=True)
    assert cv2.imwrite(name, pixels)
    return name


def saved(name, write, *args, **kwargs):
    write(name, *args, **kwargs)
    return name


def assert_images(capture, frames=0):
    np.testing.assert_allclose(capture.depth_image.depth_m, METRES[frames], rtol=1e-6)
    np.testing.assert_array_equal(capture.depth_image.amplitude, IR[frames])


ONE_FRAME = {
    **{
        kind: lambda kind=kind: [picture(f"z.{kind}", MM[0]), picture(f"a.{kind}", IR[0])]
        for kind in ("png", "pgm", "tif")
    },
    "pfm": lambda: [picture("z.pfm", METRES[0].astype("f4")), picture("a.png", IR[0])],
    "floats in mm": lambda: [npy("z.npy", MM[0].astype("f4")), npy("a.npy", IR[0])],
    "csv": lambda: [
        saved(name, np.savetxt, values, "%g", ",") for name, values in (("z.csv", MM[0]), ("a.csv", IR[0]))
    ],
    "npz": lambda: [saved("a.npz", np.savez, z=METRES[0], a=IR[0]), "--dataset", "z", "a"],
    "mat": lambda: [save_mat("a.mat", {"both": np.dstack([METRES[0], IR[0]])}), "--axes", "hwn"],
    "mat 7.3": lambda: [save_mat73(Path("a.mat"), {"z": MM[0], "a": IR[0]}), "--dataset", "z", "a"],
    "dump": lambda: [saved("a.bin", np.array([MM[0], IR[0]]).tofile), "--shape", 2, 24, 32],
    "quarters of a mm": lambda: [npy("a.npy", [4 * MM[0], IR[0]]), "--depth-unit", "0.00025"],
}
THREE_FRAMES = {
    "files in turn": lambda: [
        picture(f"{i}_{n}.png", v[i]) for i in range(3) for n, v in (("z", MM), ("ir", IR))
    ],
    "two folders": lambda: sorted(
        {Path(picture(f"{n}/{i}.png", v[i])).parent for i in range(3) for n, v in (("a", MM), ("b", IR))}
    ),
    "two stacks": lambda: [npy("z.npy", MM), npy("a.npy", IR)],
    "two datasets": lambda: [save_hdf5("a.h5", {"z": METRES, "a": IR}), "--dataset", "z", "a"],
    "one array": lambda: [npy("a.npy", np.stack([MM, IR], 1))],
    "pages": lambda: [saved("a.tif", tifffile.imwrite, np.stack([MM, IR], 1).reshape(6, 24, 32))],
    "stated axes": lambda: [npy("a.npy", np.stack([MM, IR], -1)), "--axes", "thwn"],
}


@pytest.mark.parametrize("kind", ONE_FRAME)
def test_each_kind_of_file(imported, kind):
    capture = imported(*ONE_FRAME[kind](), *BOTH)
    assert_images(capture)
    assert capture.depth_image.step_m == (0.00025 if "quarters" in kind else 0.001)


@pytest.mark.parametrize("kind", THREE_FRAMES)
def test_each_layout_of_a_sequence(imported, kind):
    assert_images(imported(*THREE_FRAMES[kind](), *BOTH), slice(None))


def test_a_stack_without_amplitude_is_read_whole_as_frame_by_frame():
    smooth = METRES + 1e-4 * np.pi
    with open_recording(npy("z.npy", smooth), sensor=SensorProfile(components="depth", is_z=False)) as file:
        whole, last = file.read(), file.frame(2)
    np.testing.assert_allclose(whole.depth_image.depth_m, smooth, rtol=1e-6)
    np.testing.assert_array_equal(whole.samples[2], last.samples)
    assert (last.depth_image.has_amplitude, last.depth_image.step_m) == (False, 0)


def test_z_can_be_picked_from_points(imported):
    path = npy("xyz.npy", np.dstack([IR[0], IR[1], METRES[0]]))
    capture = imported(path, "--axes", "hwn", "--images", 2, "--components", "depth", "--z")
    np.testing.assert_allclose(capture.depth_image.depth_m, METRES[0], rtol=1e-6)


def test_a_lens_and_a_frequency_can_follow_the_import(cli, imported):
    cli("import", *ONE_FRAME["png"](), *BOTH, "-o", "bare.h5")
    assert read_capture("bare.h5").depth_is_z
    capture = imported("bare.h5", "--intrinsics", 30, 30, 15.5, 11.5, "--frequencies", "16MHz", "120MHz")
    row, column = np.indices((24, 32))
    radial = METRES[0] * np.hypot(1, np.hypot(column - 15.5, row - 11.5) / 30)
    np.testing.assert_allclose(radial_depth(capture), radial, rtol=1e-6)
    np.testing.assert_array_equal(capture.depth_image.amplitude, IR[0])
    assert capture.sensor.frequencies_hz.tolist() == [120e6]
    assert capture.depth_image.has_frequency


def test_a_depth_capture_can_be_cut_and_flipped(cli, imported):
    cli("import", *THREE_FRAMES["two stacks"](), *BOTH, "-o", "whole.h5", "--flip-rows")
    capture = imported("whole.h5", "--rows", ":-2", "--flip-rows")
    np.testing.assert_allclose(capture.depth_image.depth_m, METRES[:, 2:], rtol=1e-6)
    assert (capture.convention.rows_flipped, capture.convention.origin) == (False, (2, 0))
    assert (capture.depth_image.is_z, capture.depth_image.step_m) == (True, 0.001)


def test_codes_mark_only_their_own_image(cli, imported):
    depth, amplitude = MM[0].copy(), IR[0].copy()
    depth[0, :3], amplitude[1, :2] = (64001, 64003, 65535), (64001, 4095)
    path = npy("a.npy", [depth, amplitude])
    assert "--invalid-codes 64001 64003" in cli("import", path, *BOTH, "-o", "a.h5").err
    own = imported(
        path, *BOTH, "--invalid-codes", 64001, "--saturation-codes", 64003, "--saturation-level", 4095
    ).depth_image
    assert np.argwhere(np.isnan(own.depth_m)).tolist() == [[0, 0], [0, 1], [0, 2], [2, 3]]
    assert np.argwhere(np.isinf(own.amplitude)).tolist() == [[0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("files", "options", "warning"),
    [
        (("depth.png", "ir.png"), "--depth-unit 1", "check --depth-unit"),
        (("ir.png", "depth.png"), "", "--components amplitude-depth"),
        (("blank.png", "ir.png"), "", "no valid pixel"),
        (("depth.png", "ir.png"), "--intrinsics 60 60 31.5 23.5", "principal point"),
    ],
)
def test_likely_mistakes_are_warned_of(cli, files, options, warning):
    picture("depth.png", MM[0]), picture("ir.png", IR[0]), picture("blank.png", 0 * MM[0])
    assert warning in cli("import", *files, *BOTH, *options.split(), "-o", "a.h5").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--components depth", "give --z or --radial"),
        ("--components depth --z --radial", "not allowed with"),
        ("--z", "add --components depth"),
        ("--components depth --z --depth-unit 0", "not positive"),
        ("--components depth --z --steps 4", "have no phase steps"),
        ("--components depth-amplitude --z", "depth and amplitude"),
        ("--components depth --z --topics /depth", "is no bag"),
    ],
)
def test_what_does_not_fit_is_refused(refused, options, cause):
    assert cause in refused("import", picture("z.png", MM[0]), "-o", "a.h5", *options.split())


def test_info_suggests_a_command_that_works(cli):
    for index in range(3):
        picture(f"run/{index}_amplitude.png", IR[index]), picture(f"run/{index}_depth.png", MM[index])
    save_hdf5("a.h5", {"ir": IR, "distance": MM})
    save_mat("a.mat", {"amp": IR.transpose(1, 2, 0), "Z": METRES.transpose(1, 2, 0)})
    for source in "run", "a.h5", "a.mat":
        cli(*shlex.split(cli("info", source).out.splitlines()[-1])[1:])
        assert_images(capture := read_capture("capture.h5"), slice(None))
        assert capture.depth_image.is_z == (source != "a.h5")
    assert "MHz" not in cli("info", "capture.h5").out
    Path("run/0_amplitude.png").unlink()
    picture("run/1_confidence.png", IR[0])
    cli(*shlex.split(cli("info", "run").out.splitlines()[-1])[1:])
    assert_images(read_capture("capture.h5"), slice(1, None))


def test_a_saved_profile_reads_the_next_files(cli, imported):
    cli("import", *ONE_FRAME["png"](), *BOTH[:2], "--radial", "-o", "a.h5", "--save-profile", "a.toml")
    assert not imported("z.png", "a.png", "--sensor", "a.toml").depth_image.is_z


ROW, COLUMN = np.indices((60, 80))
CORNER, SPECKLES = np.hypot(ROW - 30, COLUMN - 40) > 42, np.random.default_rng(1).random(ROW.shape) < 0.05


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize(
    ("code", "where", "light", "noise_mm"),
    [
        (4095, CORNER, 0, 0),
        (4095, SPECKLES, 900, 0),
        (4090 + COLUMN % 6, CORNER, None, 1),
        (1, SPECKLES, None, 0),
        (7500, CORNER, None, 3),
        (7500, SPECKLES, 40, 3),
        (1234, CORNER, 0, 1),
        (np.where(ROW < 30, 32767, 65534), CORNER, 65535, 1),
    ],
)
def test_a_code_for_no_depth_does_not_become_a_surface(cli, imported, code, where, light, noise_mm, dtype):
    true = np.rint(1000 + 5 * COLUMN + 2.3 * ROW + np.random.default_rng(0).normal(0, noise_mm, ROW.shape))
    stored = np.where(where, code, true)
    files = [npy("z.npy", (stored / (1000 if dtype == "f4" else 1)).astype(dtype))]
    files += [] if light is None else [npy("a.npy", np.where(where, light, 500).astype(dtype))]
    options = *files, "--z", "--components", "depth" if light is None else "depth-amplitude"
    assert "--invalid-codes" in cli("import", *options, "-o", "a.h5").err
    expected = np.where(np.isin(stored, stored[where]), np.nan, true / 1000)
    np.testing.assert_allclose(read_capture("a.h5").depth_image.depth_m, expected, rtol=1e-6)
    assert np.isfinite(imported(*options, "--invalid-codes", 0).depth_image.depth_m).all()


@given(
    st.floats(500, 8000),
    st.sampled_from([0, 0.01, 3]),
    st.sampled_from([0, 0.1, 0.5, 2, 20]),
    st.sampled_from([0, 1, 9]),
    st.booleans(),
)
def test_a_real_surface_is_no_code(wall_mm, slant, noise_mm, step, has_amplitude):
    true = np.where(abs(COLUMN - 30) < 15, 0.4 * wall_mm, wall_mm + slant * COLUMN)
    light = 400 * (wall_mm / true) ** 2 * np.where(ROW < 20, 0.1, 1)
    depth = true + noise_mm * 400 / light * np.random.default_rng(0).normal(size=ROW.shape)
    assert (
        depth_codes(step * np.rint(depth / step) if step else depth, light if has_amplitude else None) == []
    )


def test_real_depth_images_have_no_code(shared):
    for path in sorted((shared / "real/kinect-board").glob("*_depth.png"))[::4]:
        depth, light = (
            cv2.imread(name, -1).astype(float) for name in (str(path), str(path).replace("_depth", "_ir"))
        )
        depth[depth == 0] = np.nan
        assert depth_codes(depth, light) == depth_codes(depth) == []


def test_eight_bits_need_their_unit(cli, refused, imported):
    coarse = (MM[0] // 9).clip(max=255).astype(np.uint8)
    coarse[:4] = 255
    files = picture("z.png", coarse), picture("a.png", IR[0])
    assert "8-bit" in refused("import", *files, *BOTH, "-o", "a.h5")
    assert "8-bit" in cli("import", npy("z.npy", coarse.astype(float)), files[1], *BOTH, "-o", "a.h5").err
    depth = imported(*files, *BOTH, "--depth-unit", 0.009).depth_image.depth_m
    np.testing.assert_allclose(depth, np.where(coarse % 255, 0.009 * coarse, np.nan), rtol=1e-6)


@pytest.mark.parametrize(
    ("names", "sources"),
    [
        (("run/{i:03}_depth.png", "run/{i:03}_ir.png"), ["run"]),
        (("run/depth16_{i}.png", "run/ir_{i}.png"), ["run"]),
        (("run/{i}_0.png", "run/{i}_1.png"), ["run"]),
        (("a/{i}.png", "b/{i}.png"), ["a", "b"]),
        (("run/17000.{early}_depth.png", "run/17000.{late}_ir.png"), ["run"]),
    ],
)
@pytest.mark.parametrize("lost", [[(1, 1), (0, 4)], [(0, 0)], [(1, 5)]])
def test_a_folders_files_are_paired_by_their_numbers(cli, names, sources, lost):
    for i, kind in np.ndindex(6, 2):
        if (kind, i) not in lost:
            name = names[kind].format(i=i + 8, early=1000 + 333 * i, late=1002 + 333 * i)
            picture(name, (MM, IR)[kind][i % 3] + np.uint16(i))
    assert "have no partner" in cli("import", *sources, *BOTH, "-o", "a.h5").err
    kept = np.array([i for i in range(6) if i not in [number for _, number in lost]])
    own = read_capture("a.h5").depth_image
    np.testing.assert_allclose(1000 * own.depth_m[:, 0, 0], MM[kept % 3, 0, 0] + kept, rtol=1e-6)
    np.testing.assert_array_equal(own.amplitude[:, 0, 0], IR[kept % 3, 0, 0] + kept)


def test_a_folders_other_images_are_not_taken_for_depth(imported):
    for index in range(3):
        for name, values in ("depth", MM), ("ir", IR), ("confidence", IR // 2):
            picture(f"run/{index}_{name}.png", values[index])
    assert_images(imported("run", *BOTH), slice(None))
    alone = imported("run", "--components", "depth", "--z")
    np.testing.assert_allclose(alone.depth_image.depth_m, METRES, rtol=1e-6)
