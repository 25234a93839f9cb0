"""`import --ground-truth`, and the manual's commands for the public sets on files laid out like them."""

import re
import shlex
import subprocess
from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import read_capture, reconstruct
from tofrecon.model import Camera

PAGE = (Path(__file__).resolve().parents[2] / "docs/data-sets.md").read_text("utf-8")
C = 299_792_458
TRUTH = np.linspace(1.2, 6, 32) + 0.02 * np.arange(24)[:, None]
AMPLITUDE = 900 / TRUTH**2


def phase(megahertz, depth=TRUTH):
    return 4 * np.pi * megahertz * 1e6 * depth / C


def save(path, write, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write(path, values)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def follow(cli):
    """Let bash expand the commands under a heading, and run them. Returns the captures by name."""

    def run(heading, folder):
        code = re.search(rf"^### {heading}.*?^```bash\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]
        echo = 'tofrecon() { printf "%q " "$@"; echo; }\n'
        for line in subprocess.check_output(["bash", "-ec", echo + code], text=True).splitlines():
            assert not cli(*shlex.split(line)).err
        return {path.stem: read_capture(path) for path in sorted(Path(folder).iterdir())}

    return run


def check(capture, truth, tolerance=1e-4):
    assert_allclose(capture.ground_truth_m, truth, rtol=tolerance)
    depth = reconstruct(capture, method="closed-form", depth_range_m=(0, 10)).depth
    assert_allclose(depth, truth, atol=5 * tolerance)


def test_padova(follow):
    for index in range(2):
        truth = TRUTH + 0.3 * index
        save(f"S4/ground_truth/scene_00{index}_depth.mat", scipy.io.savemat, {"depth_GT_radial": truth})
        for megahertz in 20, 50, 60:
            for name, image in ("depth", truth % (C / 2e6 / megahertz)), ("amplitude", AMPLITUDE):
                save(f"S4/scene_00{index}_MHz{megahertz}_{name}.mat", scipy.io.savemat, {name: image})
    captures = follow("Padova", "padova")
    assert list(captures) == ["scene_000", "scene_001"]
    check(captures["scene_001"], TRUTH + 0.3)
    assert_allclose(
        abs(captures["scene_000"].sensor.phasors(captures["scene_000"].samples)), [AMPLITUDE] * 3, 1e-5
    )


def test_cornell_box(follow):
    save("CornellBox/000_render_depth.hdr", cv2.imwrite, np.float32(TRUTH[..., None] * np.ones(3)))
    for megahertz in 20, 50, 70:
        for step in range(4):
            sample = AMPLITUDE * (1 + np.cos(phase(megahertz) + step * np.pi / 2))
            blue_green_red = np.float32(sample[..., None] * [0.5, 0.75, 1])
            save(f"CornellBox/000_render_{megahertz}MHz_phase{step}.hdr", cv2.imwrite, blue_green_red)
    captures = follow("Cornell", "cornell")
    for name, share in ("000-red", 1), ("000-green", 0.75), ("000-blue", 0.5):
        check(captures[name], TRUTH, 0.008)
        assert captures[name].samples.mean() == pytest.approx(share * AMPLITUDE.mean(), rel=0.01)


def test_dvtof(follow):
    for number in 1, 2:
        truth = TRUTH + 0.1 * number
        angles = [phase(megahertz, truth) for megahertz in (40, 30.3, 58.8)]
        planes = [AMPLITUDE * part for angle in angles for part in (np.cos(angle), np.sin(angle), 1)]
        save(f"DVToF/noise/room/0/{number}.npy", np.save, np.float32(planes))
        save(f"DVToF/gt_depth/room/0/{number}.npy", np.save, np.float32(truth))
    captures = follow("DVToF", "dvtof")
    assert list(captures) == ["room-0-1", "room-0-2"]
    check(captures["room-0-2"], TRUTH + 0.2)


LENS = Camera.pinhole(30, 30, 15.5, 11.5)
FINE = np.linspace(1, 5, 48 * 64).reshape(48, 64)


@pytest.fixture
def imported(cli):
    samples = 100 * np.cos(phase(20) + np.pi / 2 * np.arange(4)[:, None, None])
    np.save("raw.npy", samples)
    np.save("video.npy", [[samples]] * 3)

    def run(options, source="raw.npy"):
        cli("import", source, "-o", "out.h5", "--frequencies", "20MHz", *options.split())
        return read_capture("out.h5").ground_truth_m

    return run


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (FINE, "", FINE),
        (100 * TRUTH, "--ground-truth-unit 0.01", TRUTH),
        (LENS.scaled(2).radial_to_z(FINE), "--ground-truth-z --intrinsics 30 30 15.5 11.5", FINE),
        (FINE, "--flip-rows --columns 2:-1", FINE[::-1, 4:-2]),
        (FINE[2:], "--flip-columns --rows 1:", FINE[2:, ::-1]),
    ],
)
def test_the_truth_comes_out_in_radial_metres_and_lies_like_the_images(imported, stored, options, expected):
    np.save("truth.npy", stored)
    assert_allclose(imported(f"--ground-truth truth.npy {options}"), expected, rtol=1e-6)


def test_a_capture_takes_a_truth_later_as_it_is(imported, cli):
    imported("--flip-rows")
    millimetres = np.rint(1000 * TRUTH).astype(np.uint16)
    millimetres[0, :2] = 0, 65535
    iio.imwrite("truth.png", millimetres)
    cli("import", "out.h5", "-o", "later.h5", "--ground-truth", "truth.png")
    truth = read_capture("later.h5").ground_truth_m
    assert np.argwhere(np.isnan(truth)).tolist() == [[0, 0], [0, 1]]
    assert_allclose(truth[1:], TRUTH[1:], atol=6e-4)
    assert_array_equal(read_capture("later.h5").samples, read_capture("out.h5").samples)


def test_each_frame_gets_its_own_truth(imported):
    stack = TRUTH + np.arange(3)[:, None, None]
    np.save("stack.npy", LENS.radial_to_z(stack))
    for number, image in zip((8, 9, 10), stack, strict=True):
        save(f"truth/{number}.npy", np.save, image)
    Path("lens.yaml").write_text(
        "camera_matrix: {rows: 3, cols: 3, data: [30, 0, 15.5, 0, 30, 11.5, 0, 0, 1]}\n"
        "distortion_coefficients: []"
    )
    assert_allclose(
        imported("--ground-truth stack.npy --ground-truth-z --lens lens.yaml", "video.npy"), stack, 1e-6
    )
    assert_allclose(imported("--ground-truth truth", "video.npy"), stack, 1e-6)
    assert_allclose(imported("--ground-truth truth/8.npy", "video.npy"), [TRUTH] * 3, 1e-6)


@pytest.mark.parametrize(
    ("stored", "options", "cause"),
    [
        (TRUTH.T, "", "has shape (24, 32)"),
        (TRUTH[::2, ::2], "", "whole multiple"),
        (1000 * TRUTH, "", "--ground-truth-unit"),
        (TRUTH, "--ground-truth-z", "needs the capture's lens"),
        ([TRUTH] * 2, "", "holds 2 images"),
        (TRUTH, "--ground-truth truth.npy", "2 files of ground truth"),
        (TRUTH, "--ground-truth absent.npy", "does not exist"),
        (TRUTH, "--save-profile truth.npy", "also an input"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(imported, refused, stored, options, cause):
    np.save("truth.npy", stored)
    command = f"import raw.npy -o out.h5 --frequencies 20MHz --ground-truth truth.npy {options}"
    assert cause in refused(*command.split())
    assert not Path("out.h5").exists()
