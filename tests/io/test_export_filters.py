import h5py
import numpy as np
import pytest
from plyfile import PlyData

from tofrecon import DataWarning, InputError, Result, Status, write_result
from tofrecon.io import export
from tofrecon.model import Camera

# Each status once, with an uncertainty of as many millimetres.
STATUS = np.arange(256).reshape(16, 16)
ONES = np.ones(STATUS.shape)
RESULT = Result(
    2 * ONES, ONES, ONES, STATUS, "auto", camera=Camera.pinhole(20, 20, 8, 8), uncertainty_m=STATUS / 1000
)


@pytest.fixture
def stored(tmp_path):
    write_result(RESULT, tmp_path / "result.h5")
    return tmp_path / "result.h5"


def test_images_and_points_keep_the_pixels_that_pass_every_filter(cli, stored, tmp_path):
    options = ["--max-uncertainty", "0.07", "--drop", "mixed-edge", "poor-fit", "--drop", "saturated"]
    expected = [code for code in range(71) if not code & (8 | 32 | 1)]
    cli("export", stored, "-o", tmp_path / "depth.npy", *options)
    assert STATUS[np.isfinite(np.load(tmp_path / "depth.npy"))].tolist() == expected
    cli("export", stored, "-o", tmp_path / "cloud.ply", *options)
    vertices = PlyData.read(tmp_path / "cloud.ply")["vertex"].data
    assert " ".join(vertices.dtype.names) == "x y z amplitude confidence red green blue uncertainty_m"
    np.testing.assert_allclose(1000 * vertices["uncertainty_m"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("drop", "bits"),
    [
        (Status.MISSING | Status.OUT_OF_RANGE, 144),
        ("low-signal", 2),
        (["POOR_FIT", Status.SATURATED], 33),
        (Status(0), 0),
    ],
)
def test_flags_are_given_as_values_or_by_name(tmp_path, drop, bits):
    export(RESULT, tmp_path / "depth.npy", drop=drop)
    np.testing.assert_array_equal(np.isnan(np.load(tmp_path / "depth.npy")), STATUS & bits > 0)


def test_an_old_result_refuses_only_the_uncertainty_filter(cli, refused, stored, tmp_path):
    with h5py.File(stored, "a") as file:
        del file["uncertainty_m"]
    options = stored, "-o", tmp_path / "cloud.ply"
    assert "holds no uncertainty" in refused("export", *options, "--max-uncertainty", 1)
    assert list(tmp_path.iterdir()) == [stored]
    cli("export", *options, "--drop", "missing")
    assert np.isnan(PlyData.read(tmp_path / "cloud.ply")["vertex"]["uncertainty_m"]).sum() == 128


def test_a_lost_first_frame_says_nothing_of_the_uncertainty(tmp_path):
    depth = np.stack([np.nan * ONES, ONES])
    images = depth, depth, depth, np.zeros(depth.shape), "auto"
    with pytest.raises(InputError, match="holds no uncertainty"):
        export(Result(*images), tmp_path / "depth.png", max_uncertainty_m=2)
    assert not list(tmp_path.iterdir())
    new = Result(*images, uncertainty_m=depth)
    assert export(new, tmp_path / "depth.npy", max_uncertainty_m=2).valid_share == 0.5
    with pytest.warns(DataWarning, match="valid; raise the maximum uncertainty, or"):
        export(new, tmp_path / "depth.npy", max_uncertainty_m=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--max-uncertainty 0", "in metres"),
        ("--max-uncertainty nan", "in metres"),
        ("--drop edges", "no status flag 'edges'; choose from saturated, low-signal"),
    ],
)
def test_bad_filters_leave_no_file(refused, stored, tmp_path, options, message):
    assert message in refused("export", stored, "-o", tmp_path / "out.png", *options.split())
    assert list(tmp_path.iterdir()) == [stored]
