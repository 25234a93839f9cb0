import tracemalloc

import cv2
import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matplotlib import colormaps
from plyfile import PlyData

from tofrecon import DataWarning, InputError, Result, write_result
from tofrecon.io import export
from tofrecon.model import Camera

SENSOR_INTRINSICS = 20, 22, 11.2, 7.9
WALL_Z = 2.0


def result_of(depth, **fields):
    depth = np.asarray(depth, np.float32)
    images = {
        "amplitude": 100 / (1 + depth),
        "confidence": np.ones_like(depth),
        "status": np.zeros(depth.shape),
    }
    return Result(depth, method="auto", **images | fields)


def wall(factor=1, distortion=None):
    """A wall's points and radial distances at each fine pixel's centre, by OpenCV's lens model."""
    fx, fy, cx, cy = SENSOR_INTRINSICS
    row, column = (np.indices((16 * factor, 24 * factor)) + 0.5) / factor - 0.5
    x, y = (column - cx) / fx, (row - cy) / fy
    if distortion is not None:
        ideal = np.stack([x, y, np.ones_like(x)], -1).reshape(-1, 3)
        seen = ideal[:, :2].copy()
        for _ in range(100):
            projected, _ = cv2.projectPoints(ideal, np.zeros(3), np.zeros(3), np.eye(3), np.array(distortion))
            ideal[:, :2] += seen - projected.reshape(-1, 2)
        x, y = ideal[:, :2].T.reshape(2, *row.shape)
    points = WALL_Z * np.stack([x, y, np.ones_like(x)], -1)
    return points, np.linalg.norm(points, axis=-1)


def read_image(path):
    return np.load(path) if path.suffix == ".npy" else cv2.imread(str(path), cv2.IMREAD_UNCHANGED)


def read_points(path):
    vertices = PlyData.read(path)["vertex"]
    return np.stack([vertices[axis] for axis in "xyz"], -1)


@pytest.fixture
def stored(tmp_path):
    def store(result):
        write_result(result, tmp_path / "result.h5")
        return tmp_path / "result.h5"

    return store


depths = arrays(
    np.float32,
    array_shapes(min_dims=2, max_dims=2, max_side=6),
    elements=st.floats(0, 65, width=32, allow_subnormal=False) | st.just(np.nan),
).filter(lambda depth: np.isfinite(depth).any())


@given(depths, st.sampled_from([".tiff", ".TIF", ".pfm", ".npy"]))
def test_float_formats_are_exact(tmp_path_factory, depth, suffix):
    path = tmp_path_factory.mktemp("float") / f"depth{suffix}"
    export(result_of(depth), path)
    np.testing.assert_array_equal(read_image(path), depth, strict=True)


@given(depths)
def test_png_is_in_millimetres_and_zero_only_where_invalid(tmp_path_factory, depth):
    path = tmp_path_factory.mktemp("png") / "depth.png"
    export(result_of(depth), path)
    image, valid = read_image(path), np.isfinite(depth)
    assert image.dtype == np.uint16
    np.testing.assert_array_equal(image > 0, valid)
    assert np.abs(image - np.maximum(1000 * depth.astype(float), 1))[valid].max() <= 0.5


def test_png_does_not_wrap_far_depths(tmp_path):
    with pytest.warns(DataWarning, match="65.535 m"):
        written = export(result_of([[65.535, 65.537, 70, 1]]), tmp_path / "depth.png")
    assert read_image(tmp_path / "depth.png").tolist() == [[65535, 0, 0, 1000]]
    assert written.valid_share == 0.5


@pytest.mark.parametrize("factor", [1, 2, 3])
@pytest.mark.parametrize("distortion", [None, (-0.15, 0.04, -1.2e-3, 2e-3, 0.01)])
@pytest.mark.parametrize("from_file", [True, False])
def test_a_flat_wall_comes_out_flat(cli, stored, tmp_path, factor, distortion, from_file):
    points, radial = wall(factor, distortion)
    camera = Camera(Camera.pinhole(*SENSOR_INTRINSICS).matrix, distortion).scaled(factor)
    source = stored(result_of(radial, camera=camera if from_file else None, parameters={"upsample": factor}))
    options = [] if from_file else ["--intrinsics", *SENSOR_INTRINSICS]
    if distortion and not from_file:
        options += ["--distortion", *(f"{k:e}" for k in distortion)]
    cli("export", source, "-o", tmp_path / "wall.ply", *options)
    np.testing.assert_allclose(read_points(tmp_path / "wall.ply"), points.reshape(-1, 3), atol=1e-5)
    printed = cli("export", source, "-o", tmp_path / "wall.png", *options).out
    assert (read_image(tmp_path / "wall.png") == 1000 * WALL_Z).all()
    assert "Z depth" in printed and f"fx {20 * factor}," in printed
    cli("export", source, "-o", tmp_path / "wall.npy", "--radial", *options)
    np.testing.assert_allclose(read_image(tmp_path / "wall.npy"), radial, rtol=1e-6)


def test_given_intrinsics_keep_the_stored_distortion(tmp_path):
    distortion = -0.15, 0.04, 0, 0
    result = result_of(wall(1, distortion)[1], camera=Camera(np.diag([9, 9, 1]), distortion))
    export(result, tmp_path / "z.npy", camera=Camera.pinhole(*SENSOR_INTRINSICS))
    np.testing.assert_allclose(read_image(tmp_path / "z.npy"), WALL_Z, rtol=1e-6)


def test_intrinsics_of_the_upsampled_image_are_questioned(tmp_path):
    result = result_of(wall(2)[1], parameters={"upsample": 2})
    with pytest.warns(DataWarning, match="24×16 sensor"):
        export(result, tmp_path / "z.npy", camera=Camera.pinhole(*SENSOR_INTRINSICS).scaled(2))


def test_a_stored_lens_is_questioned_too(tmp_path):
    result = result_of(np.ones((32, 48)), camera=Camera.pinhole(0.8, 1.2, 0.5, 0.5))
    with pytest.warns(DataWarning, match="units of the image's size"):
        export(result, tmp_path / "z.npy")


def test_the_files_and_the_command_say_when_depth_is_radial(cli, stored, tmp_path):
    for name in "depth.png", "depth.tiff":
        assert "radial distance" in cli("export", stored(result_of([[1, 2]])), "-o", tmp_path / name).out
        assert b"radial distance in" in (tmp_path / name).read_bytes()


def test_confidence_filters_images_and_points_alike(tmp_path):
    confidence = [[0.2, 0.7, 1], [np.nan, 0.69, 0.9]]
    result = result_of(
        [[1, 2, np.nan], [4, 5, 9]], confidence=confidence, camera=Camera.pinhole(5, 5, 1, 0.5)
    )
    export(result, tmp_path / "depth.png", kind="radial", min_confidence=0.7)
    assert read_image(tmp_path / "depth.png").tolist() == [[0, 2000, 0], [0, 0, 9000]]
    export(result, tmp_path / "cloud.ply", min_confidence=0.7)
    vertices = PlyData.read(tmp_path / "cloud.ply")["vertex"]
    assert np.linalg.norm(read_points(tmp_path / "cloud.ply"), axis=1) == pytest.approx([2, 9])
    assert vertices["amplitude"] == pytest.approx([100 / 3, 10])
    assert vertices["confidence"] == pytest.approx([0.7, 0.9])
    assert vertices["red"][0] == 255 > vertices["red"][1]


def test_nothing_valid_gives_readable_files_and_a_warning(tmp_path):
    result = result_of(np.full((2, 3), np.nan), camera=Camera.pinhole(5, 5, 1, 0.5))
    for name, preview in ("cloud.ply", False), ("preview.png", True):
        with pytest.warns(DataWarning, match="no exported pixel"):
            export(result, tmp_path / name, preview=preview)
    assert read_points(tmp_path / "cloud.ply").shape == (0, 3)


def test_a_preview_shows_each_depth_in_its_colour(cli, stored, tmp_path):
    source = stored(result_of(np.tile([1.5, np.nan, 3.5], (2, 1))))
    cli("export", source, "-o", tmp_path / "view.png", "--preview", "--preview-range", 1, 5)
    picture = cv2.imread(str(tmp_path / "view.png"))[..., ::-1]
    height, width, _ = picture.shape
    expected = [*colormaps["turbo"]([0.125, 0.625], bytes=True)[:, :3], (128, 128, 128)]
    seen = picture[height // 2, [width // 7, 5 * width // 7, 3 * width // 7]]
    np.testing.assert_allclose(seen, expected, atol=1)


def test_a_recording_is_one_stack_or_numbered_files(cli, stored, tmp_path):
    depth = np.arange(1, 37, dtype=np.float32).reshape(3, 3, 4)
    source = stored(result_of(depth, timestamps_s=np.arange(3.0)))
    for name in "all.npy", "all.tiff", "each.png":
        cli("export", source, "-o", tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "all.npy"), depth)
    np.testing.assert_array_equal(cv2.imreadmulti(str(tmp_path / "all.tiff"), flags=-1)[1], depth)
    np.testing.assert_array_equal(
        [read_image(tmp_path / f"each_00000{i}.png") for i in range(3)], 1000 * depth
    )
    cli("export", source, "-o", tmp_path / "last.pfm", "--frame", -1)
    np.testing.assert_array_equal(read_image(tmp_path / "last.pfm"), depth[2])


def test_a_recordings_previews_share_one_scale(tmp_path):
    written = export(result_of(np.ones((2, 4, 4)) * [[[1]], [[3]]]), tmp_path / "view.png", preview=True)
    near, far = (cv2.imread(str(path)).astype(int) for path in written.paths)
    assert np.abs(near - far)[200, 200].max() > 50
    np.testing.assert_array_equal(near[:, -70:], far[:, -70:])


def test_a_recording_streams(stored, tmp_path):
    result = result_of(np.ones((60, 100, 100)))
    source = stored(result)
    tracemalloc.start()
    export(source, tmp_path / "all.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.depth.nbytes / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("out.jpg", "'.jpg' is unknown"),
        ("out", "no suffix"),
        ("out.ply", "--intrinsics"),
        ("out.pcd", "--intrinsics"),
        ("out.mcap", "--intrinsics"),
        ("out.png --rectify", "--intrinsics"),
        ("out.bag --radial", "leave --radial out"),
        ("out.png --frame-id tof", "only a bag"),
        ("out.png --z", "--intrinsics"),
        ("out.png --distortion 0 0 0 0", "--intrinsics"),
        ("out.png --z --radial", "not allowed with"),
        ("out.png --intrinsics 0 1 1 1", "fx, fy > 0"),
        ("out.png --intrinsics 5 5 1 0.5 --distortion 0.1", "k1 k2 p1 p2"),
        ("out.png --min-confidence 50", "from 0 to 1"),
        ("out.png --min-confidence nan", "from 0 to 1"),
        ("out.png --frame 1", "no frame 1"),
        ("out.npy --preview", "end its name in .png"),
        ("out.png --preview-range 1 2", "--preview"),
        ("out.png --preview --preview-range 2 1", "reversed"),
    ],
)
def test_bad_options_leave_no_file(refused, stored, tmp_path, options, message):
    name, *rest = options.split()
    source = stored(result_of(np.ones((2, 3))))
    assert message in refused("export", source, "-o", tmp_path / name, *rest)
    assert list(tmp_path.iterdir()) == [source]


def test_the_input_is_never_replaced(refused, tmp_path):
    write_result(result_of([[1]]), tmp_path / "result.npy")
    assert "also an input" in refused("export", tmp_path / "result.npy", "-o", tmp_path / "result.npy")


def test_an_unknown_kind_is_refused(tmp_path):
    with pytest.raises(InputError, match="'z' or 'radial'"):
        export(result_of([[1]]), tmp_path / "depth.png", kind="Z")


@pytest.mark.parametrize("factor", [1, 2])
def test_a_lens_file_replaces_the_stored_camera(cli, refused, stored, tmp_path, factor):
    distortion = -0.15, 0.04, 1e-3, 0, 0.01
    lens = cv2.FileStorage(str(tmp_path / "lens.yml"), cv2.FILE_STORAGE_WRITE)
    lens.write("image_width", 24)
    lens.write("image_height", 16)
    lens.write("camera_matrix", Camera.pinhole(*SENSOR_INTRINSICS).matrix)
    lens.write("distortion_coefficients", np.array([distortion]))
    lens.release()
    radial, wrong = wall(factor, distortion)[1], Camera(np.diag([9, 9, 1]), [0.1, 0, 0, 0])
    options = "-o", tmp_path / "z.npy", "--lens", tmp_path / "lens.yml"
    path = stored(result_of(radial, camera=wrong, parameters={"upsample": factor}))
    cli("export", path, *options)
    np.testing.assert_allclose(np.load(tmp_path / "z.npy"), WALL_Z, atol=1e-5)
    assert "either it or them" in refused("export", path, *options, "--distortion", 0, 0, 0, 0)
    assert "24×16 pixels, but the data have 20×" in refused(
        "export", stored(result_of(radial[:, :20])), *options
    )


def test_only_the_pixels_beyond_a_lens_models_fold_are_invalid(tmp_path):
    camera = Camera(Camera.pinhole(*SENSOR_INTRINSICS).matrix, [-0.4, 0, 0, 0])
    row, column = np.indices((16, 24))
    # r (1 − 0.4 r²) peaks at r² = 1 / 1.2.
    inside = np.hypot((column - 11.2) / 20, (row - 7.9) / 22) < 2 / 3 / np.sqrt(1.2)
    result = result_of(np.ones((16, 24)), camera=camera)
    for name in "z.npy", "cloud.ply":
        with pytest.warns(DataWarning, match=f"before {(~inside).sum()} of the 384 pixels"):
            assert export(result, tmp_path / name).valid_share == inside.mean()
    np.testing.assert_array_equal(np.isfinite(np.load(tmp_path / "z.npy")), inside)
    np.testing.assert_allclose(np.linalg.norm(read_points(tmp_path / "cloud.ply"), axis=1), 1, atol=1e-6)
    assert export(result, tmp_path / "radial.npy", kind="radial").valid_share == 1
