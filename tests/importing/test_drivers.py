"""A bag of each known driver, laid out as its source says, gives a flat wall at its true distance."""

import struct
from array import array
from types import SimpleNamespace

import numpy as np
import pytest
from depth_recordings import camera_info, changed, cloud, image, stamps, stream, write_bag
from hypothesis import given, settings, strategies as st
from scipy.spatial.transform import Rotation

from tofrecon import read_capture
from tofrecon.io import SensorProfile
from tofrecon.io._foreign.decoding.depth import DepthDecoder
from tofrecon.io._resection import resect
from tofrecon.io._ros.images import pixels
from tofrecon.io._ros.meaning import interpret
from tofrecon.io._ros.topics import Topic, choose_topics

SHAPE, FOCAL = (36, 48), 40
ROW, COLUMN = np.indices(SHAPE)
X, Y = (COLUMN - 23.5) / FOCAL, (ROW - 17.5) / FOCAL
R2 = X**2 + Y**2
LIGHT = (300 + 7 * ROW + COLUMN).astype(np.uint16)
INFO = camera_info(SHAPE, FOCAL)
IFM_D = (0.45, -0.2, 0, 0, 0.05)


def wall(stretch=1, normal=(0.2, -0.1, 1)):
    """The points of a plane, seen along the pinhole's rays times `stretch`. One pixel has none."""
    rays = np.dstack([X * stretch, Y * stretch, np.ones(SHAPE)])
    points = 2 * rays / (rays @ normal)[..., None]
    points[3, 5] = np.nan
    return points


WALL = wall()
IFM_WALL = wall(1 + 0.45 * R2 - 0.2 * R2**2 + 0.05 * R2**3)
FISHEYE_WALL = wall(np.tan(np.sqrt(R2) * (1 + 0.05 * R2 - 0.02 * R2**2)) / np.sqrt(R2))
MOUNT = Rotation.from_rotvec([1.2, -1.1, 1.3]).as_matrix()


def counts(values, unit=0.001):
    return np.rint(np.nan_to_num(values / unit)).astype(np.uint16)


def floats(values):
    return np.nan_to_num(values).astype(np.float32)


def radial(points):
    return np.linalg.norm(points, axis=-1)


def in_body_axes(points):
    return points[..., [2, 0, 1]] * [1, -1, -1]


def mono16(values):
    return image(values, encoding="mono16")


def helios(channels, zero=32768, points=WALL):
    values = np.dstack([np.nan_to_num(points / 0.00025 + [zero, zero, 0], nan=65535).round(), LIGHT])
    return image(values[..., :channels].astype(np.uint16), encoding=f"16UC{channels}")


def blaze(least_m, points=WALL):
    share = (points[..., 2] - least_m) / (9.99 - least_m)
    return {
        "blaze_depth_map": image(np.nan_to_num(65535 * share).astype(np.uint16)),
        "blaze_intensity": mono16(LIGHT),
        "blaze_confidence": mono16(LIGHT // 2),
        "blaze_camera_info": INFO,
        "camera_info": camera_info(SHAPE, 0),
    }


def ifm(points, **more):
    return {
        "distance": image(floats(radial(points))),
        "amplitude": image(floats(LIGHT / 40)),
        "raw_amplitude": image(floats(LIGHT)),
        **more,
    }


def bag(topics, name="run", prefix="/cam/"):
    """A message may come with its own frame's name."""
    entries = []
    for topic, message in topics.items():
        frame_id, message = message if isinstance(message[1], tuple) else ("tof_optical", message)
        entries += stream(prefix + topic, [message] * 2, frame_id=frame_id)
    return write_bag(name, entries)


def assert_wall(capture, points=WALL, atol=1.2e-3):
    frame = capture.frame(-1)
    np.testing.assert_allclose(
        frame.camera.points(frame.depth_image.radial_m(frame.camera)), points, atol=atol
    )


Z_MM, Z_M = image(counts(WALL[..., 2])), image(floats(WALL[..., 2]))
LARGE = image(np.ones((40, 60), np.uint16))
OLD_IFM_INFO = changed(
    INFO, k=np.array([40, 0, 0.6, 0, 40, 0.45, 0, 0, 1]), d=np.array([0.45, -0.2, 0.1, 0.1, 0])
)
# The topics, the true points, and the frequency in MHz.
DRIVERS = {
    "azure kinect": (
        {
            **{"depth/image_raw": Z_M, "ir/image_raw": mono16(LIGHT), "depth/camera_info": INFO},
            **{
                "depth_to_rgb/image_raw": ("rgb", LARGE),
                "rgb/camera_info": ("rgb", camera_info((40, 60), 9)),
            },
            "points2": cloud(WALL),
        },
        WALL,
        None,
    ),
    "orbbec": (
        {
            **{"depth/image_raw": Z_MM, "ir/image_raw": ("ir", mono16(LIGHT)), "depth/camera_info": INFO},
            **{"depth/image_unaligned": Z_MM, "depth/points": cloud(WALL[4:].reshape(1, -1, 3))},
        },
        WALL,
        None,
    ),
    "iai_kinect2": (
        {
            **{"sd/image_depth": Z_MM, "sd/image_ir": image(LIGHT), "sd/camera_info": INFO},
            **{"sd/image_depth_rect": Z_MM, "sd/image_ir_rect": image(LIGHT // 2)},
            **{"hd/image_depth_rect": ("rgb", LARGE), "hd/camera_info": ("rgb", camera_info((40, 60), 9))},
        },
        WALL,
        120,
    ),
    "ifm3d-ros2": (ifm(IFM_WALL, camera_info=camera_info(SHAPE, FOCAL, distortion=IFM_D)), IFM_WALL, None),
    "ifm3d-ros2, fisheye": (
        ifm(
            FISHEYE_WALL,
            camera_info=changed(INFO, d=np.array([0.05, -0.02, 0, 0]), distortion_model="equidistant"),
        ),
        FISHEYE_WALL,
        None,
    ),
    "ifm3d-ros2 1.2, with its cloud in the mount's frame": (
        ifm(
            IFM_WALL,
            camera_info=OLD_IFM_INFO,
            cloud=("mount", cloud(floats(IFM_WALL @ MOUNT + [0.3, 0, 0.5]))),
        ),
        IFM_WALL,
        None,
    ),
    "ifm3d-ros": (
        {
            **{"distance": image(counts(radial(IFM_WALL))), "amplitude": image(LIGHT)},
            "unit_vectors": image(floats(IFM_WALL / radial(IFM_WALL)[..., None]), encoding="32FC3"),
        },
        IFM_WALL,
        None,
    ),
    "pico flexx": (
        {
            **{"image_depth": Z_M, "image_mono16": mono16(LIGHT), "image_mono8": image(LIGHT.astype("u1"))},
            **{"image_noise": image(floats(1 / LIGHT)), "camera_info": INFO},
        },
        WALL,
        80.32,
    ),
    "royale-ros": (
        {
            "stream/1/xyz": ("body", image(floats(in_body_axes(WALL)), encoding="32FC3")),
            "stream/1/cloud": ("body", cloud(in_body_axes(WALL))),
            **{"stream/1/gray": image(LIGHT), "stream/1/noise": Z_M, "stream/1/camera_info": INFO},
        },
        WALL,
        80.32,
    ),
    "basler blaze": (blaze(0) | {"blaze_cloud": cloud(WALL)}, WALL, 100),
    "basler blaze with a least depth": (blaze(0.3) | {"blaze_cloud": cloud(WALL)}, WALL, 100),
    "basler blaze before a wall of one depth": (
        blaze(0.3, wall(normal=(0, 0, 1))) | {"blaze_cloud": cloud(wall(normal=(0, 0, 1)))},
        wall(normal=(0, 0, 1)),
        100,
    ),
    "adi": (
        {
            **{"depth_image": mono16(counts(radial(WALL))), "ab_image": mono16(LIGHT)},
            **{"conf_image": mono16(LIGHT // 2), "camera_info": INFO},
        },
        WALL,
        None,
    ),
    "unknown, radial in quarters of a mm": (
        {"depth": image(counts(radial(WALL), 0.00025)), "signal": image(LIGHT), "points": cloud(1000 * WALL)},
        WALL,
        None,
    ),
    "unknown, with a placeholder for a lens": (
        {
            "z": Z_MM,
            "ir": image(LIGHT),
            "xyz": image(floats(WALL), encoding="32FC3"),
            "camera_info": camera_info(SHAPE, 33),
        },
        WALL,
        None,
    ),
    "unknown, only a cloud": (
        {"points": cloud(IFM_WALL, dtype=">f8", size=40, intensity=LIGHT.astype(">u2"))},
        IFM_WALL,
        None,
    ),
}


@pytest.mark.parametrize("name", ["run", "a.bag"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_drivers_bag_needs_no_option(cli, driver, name):
    topics, points, mhz = DRIVERS[driver]
    assert not cli("import", bag(topics, name), "-o", "a.h5").err
    capture = read_capture("a.h5")
    assert_wall(capture, points)
    np.testing.assert_array_equal(capture.depth_image.amplitude, [LIGHT] * 2)
    assert (capture.sensor.frequencies_hz[0] / 1e6 if capture.depth_image.has_frequency else None) == mhz
    assert capture.frame_id == "tof_optical"


def test_depthai_has_no_amplitude(imported):
    capture = imported(
        bag({"tof/image_raw": Z_MM, "tof/camera_info": INFO, "stereo/image_raw": ("left", Z_MM)})
    )
    assert_wall(capture)
    assert capture.depth_image.amplitude is None


@pytest.mark.parametrize(
    ("topics", "options", "cause"),
    [
        (blaze(0), ["--depth-unit", 9.99 / 65535], "DepthMax"),
        (blaze(0.3), ["--depth-unit", 9.69 / 65535, "--depth-offset", 0.3], "DepthMin"),
        ({"images": helios(3)}, ["--depth-unit", 0.00025], "own counts"),
        ({"image_raw": helios(3)}, ["--depth-unit", 0.00025], "Scan3dCoordinateScale"),
        ({"image_raw": helios(4)}, ["--depth-unit", 0.00025], "Scan3dCoordinateScale"),
        (
            {"image_raw": helios(4, 9000), "camera_info": INFO},
            ["--depth-unit", 0.00025],
            "Scan3dCoordinateScale",
        ),
    ],
)
def test_a_unit_that_the_bag_lacks_is_asked_for(refused, imported, topics, options, cause):
    message = refused("import", bag(topics), "-o", "a.h5")
    assert "--depth-unit" in message
    assert cause in message
    assert_wall(imported("run", *options))


def test_orbbecs_viewer_appends_fields_and_has_its_own_lens_message(imported):
    more = struct.pack("<f4QIIB", 0, 7, 1, 2, 3, 0, 0, 16)
    lens = struct.pack(
        "<4I2B12f3H12fB", 0, 0, 0, 0, 3, 8, *[0] * 12, 48, 36, 30, 40, 41, 23, 17, *np.arange(1, 9) / 128, 4
    )
    topics = {"sensor_3/frameType_3": mono16(counts(WALL[..., 2])), "sensor_1/frameType_1": mono16(LIGHT)}
    entries = [("/cam/streamProfileType_3", stamps(1)[0], "", ("custom_msg/msg/OBStreamProfileInfo", lens))]
    for topic, message in topics.items():
        entries += stream(f"/cam/{topic}", [changed(message, edit=lambda data: data + more)], frame_id="")
    capture = imported(write_bag("a.bag", entries))
    np.testing.assert_allclose(capture.depth_image.depth_m, WALL[..., 2], atol=5e-4)
    np.testing.assert_array_equal(capture.depth_image.amplitude, LIGHT)
    np.testing.assert_array_equal(capture.camera.matrix[:2], [[40, 0, 23], [0, 41, 17]])
    np.testing.assert_array_equal(128 * capture.camera.distortion, [1, 2, 7, 8, 3, 4, 5, 6])


def test_a_unit_that_a_viewer_appends_is_used(imported):
    depth = changed(image(counts(WALL[..., 2], 0.00025)), edit=lambda data: data + struct.pack("<f", 0.00025))
    assert_wall(imported(bag({"depth": depth, "camera_info": INFO}, "a.bag")))


def test_a_cloud_that_is_stated_beside_the_depth_explains_it(imported):
    bag({"a/depth": image(counts(radial(WALL), 0.0005)), "b/points": ("other", cloud(WALL))})
    assert_wall(imported("run", "--topics", "/cam/a/depth", "/cam/b/points"))


def test_options_win_over_the_driver_and_its_cloud(cli):
    bag(DRIVERS["basler blaze with a least depth"][0])
    printed = cli("import", "run", "-o", "a.h5", "--frequencies", "15MHz", "--radial", "--depth-unit", 1e-4)
    assert "contradict the cloud /cam/blaze_cloud" in printed.err
    capture = read_capture("a.h5").frame(0)
    assert (capture.sensor.frequencies_hz[0], capture.depth_image.is_z) == (15e6, False)
    assert capture.depth_image.depth_m[0, 0] == pytest.approx(6.5535 * (WALL[0, 0, 2] - 0.3) / 9.69, abs=2e-4)


@pytest.mark.parametrize(
    ("topics", "driver", "points"),
    [
        ({"depth_image": mono16(counts(radial(WALL))), "camera_info": INFO}, "adi", WALL),
        ({"depth_image": Z_MM, "camera_info": INFO}, "ros", WALL),
        (
            {
                "distance": image(floats(radial(IFM_WALL))),
                "camera_info": camera_info(SHAPE, FOCAL, distortion=IFM_D),
            },
            "ifm",
            IFM_WALL,
        ),
    ],
)
def test_a_name_that_drivers_use_differently_is_asked_about(cli, topics, driver, points):
    assert f"--driver {driver}" in cli("import", bag(topics), "-o", "a.h5").err
    assert not cli("import", "run", "-o", "a.h5", "--driver", driver).err
    assert_wall(read_capture("a.h5"), points)


def test_the_wrong_lens_of_ifms_early_driver_is_not_used(cli):
    assert "--lens" in cli("import", bag(ifm(IFM_WALL, camera_info=OLD_IFM_INFO)), "-o", "a.h5").err
    assert read_capture("a.h5").camera is None


@pytest.mark.parametrize(
    "other",
    [
        {"rear/points": ("rear", cloud(1.7 * wall(1.3)))},
        {"points": ("rgb", cloud(wall(1.3) + np.array([0.03, 0, 0.01])))},
        {"points": cloud(np.random.default_rng(0).random((*SHAPE, 3)))},
        {"points": cloud(np.nan * WALL)},
    ],
    ids=["another camera", "registered", "unordered", "empty"],
)
def test_a_cloud_of_other_pixels_changes_nothing(imported, other):
    assert_wall(imported(bag({"depth/image_raw": Z_MM, "depth/camera_info": INFO} | other)))


def test_a_cloud_that_was_made_without_the_distortion_does_not_remove_it(cli):
    info = camera_info(SHAPE, FOCAL, distortion=(-0.1, 0, 0, 0, 0))
    printed = cli("import", bag({"depth": Z_MM, "camera_info": info, "points": cloud(WALL)}), "-o", "a.h5")
    assert "without the CameraInfo's distortion" in printed.err
    assert read_capture("a.h5").camera.distortion[0] == -0.1


def test_points_in_other_axes_do_not_lend_their_frame_to_the_optical_axes(imported):
    capture = imported(bag({"points": ("body", cloud(in_body_axes(WALL)))}))
    assert_wall(capture)
    assert capture.frame_id == "body_optical"


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (WALL.reshape(1, -1, 3), "is not organized"),
        (np.random.default_rng(0).random((*SHAPE, 3)), "do not lie on the rays"),
    ],
)
def test_points_that_are_no_image_are_refused(refused, points, cause):
    assert cause in refused("import", bag({"points": cloud(points)}), "-o", "a.h5")


@pytest.mark.parametrize("focals", [[0, 40, 40], [25, 40, 40], [25, 40], [40, 40, 25], [0, 0, 0, 40]])
def test_the_usual_lens_is_used_and_a_change_is_told(cli, focals):
    entries = stream("/depth", [Z_MM] * len(focals)) + stream(
        "/camera_info", [camera_info(SHAPE, f) for f in focals]
    )
    assert ("the lens changes" in cli("import", write_bag("a.bag", entries), "-o", "a.h5").err) == (
        25 in focals
    )
    assert_wall(read_capture("a.h5"))


def test_a_file_of_points_brings_its_lens(cli, imported):
    np.save("xyz.npy", np.dstack([1000 * in_body_axes(IFM_WALL), LIGHT]))
    assert cli("info", "xyz.npy").out.endswith("--components xyz-amplitude\n")
    capture = imported("xyz.npy", "--components", "xyz-amplitude", "--columns", "2:")
    assert_wall(capture, IFM_WALL[:, 2:])
    np.testing.assert_array_equal(capture.depth_image.amplitude, LIGHT[:, 2:])


@settings(max_examples=10)
@given(st.floats(-0.15, 0.5), st.sampled_from([0, 1]), st.sampled_from([0, 1]), st.integers(0, 99))
def test_resection_finds_the_rays_in_any_frame(bend, is_turned, is_shifted, seed):
    rng = np.random.default_rng(seed)
    points = wall(1 + bend * R2) * rng.uniform(0.5, 1.5, (*SHAPE, 1))
    turn = Rotation.from_rotvec(is_turned * rng.normal(size=3)).as_matrix()
    view = resect((points @ turn + is_shifted * rng.normal(size=3))[None])
    rays = points / radial(points)[..., None]
    np.testing.assert_allclose(view.camera.points(0 * rays[..., 0] + 1), rays, atol=1e-3)
    np.testing.assert_allclose(view.axes, turn, atol=1e-3)


def test_messages_need_no_bag():
    """rclpy's messages hold their data in an `array`, and have slots."""

    def live(message):
        fields = {key: array("B", value) if key == "data" else value for key, value in message[1].items()}
        fields["header"] = SimpleNamespace(frame_id="tof")
        own = type("Message", (), {"__slots__": list(fields)})()
        for key, value in fields.items():
            setattr(own, key, value)
        return own

    stated = SensorProfile()
    choice = choose_topics([Topic.of(name, live(m)) for name, m in DRIVERS["ifm3d-ros2"][0].items()], stated)
    meaning = interpret(choice, stated, [(choice.lens.sample, 1)])
    frame = np.concatenate([pixels(topic.sample) for topic in choice.images])[None]
    depth = DepthDecoder(meaning.profile, frame.dtype, [frame], meaning.camera).decode(frame)
    np.testing.assert_allclose(meaning.camera.points(depth.radial_m(meaning.camera)), IFM_WALL, atol=1e-3)
