"""Bags and Matroska files as cameras record them, written without any code of the product."""

import json
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

START_NS, PERIOD_NS = 1_700_000_000_123_456_789, 33_333_333
_ENCODINGS = {"u1": "mono8", "u2": "16UC1", "f4": "32FC1"}


def stamps(count, late_ns=0):
    return [START_NS + late_ns + index * PERIOD_NS for index in range(count)]


def image(pixels, *, padding=0, encoding=None):
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1).view(np.uint8)
    return "Image", {
        "height": pixels.shape[0],
        "width": pixels.shape[1],
        "encoding": encoding or _ENCODINGS[pixels.dtype.str[1:]],
        "is_bigendian": int(pixels.dtype.byteorder == ">"),
        "step": rows.shape[1] + padding,
        "data": np.pad(rows, ((0, 0), (0, padding)), constant_values=255).ravel(),
    }


def cloud(points, *, size=None, dtype="<f4", **more):
    """(H, W, 3) points and further fields, with padding after each point and each row."""
    values = {name: points[..., index].astype(dtype) for index, name in enumerate("xyz")} | more
    layout = {
        "names": list(values),
        "formats": [own.dtype for own in values.values()],
        "itemsize": size or 32,
    }
    records = np.zeros(points.shape[:2], layout)
    for name, own in values.items():
        records[name] = own
    rows = np.pad(records.view(np.uint8), ((0, 0), (0, 8)))
    codes = {"i2": 3, "u2": 4, "f4": 7, "f8": 8}
    return "PointCloud2", {
        **{
            "height": len(records),
            "width": records.shape[1],
            "is_bigendian": dtype[0] == ">",
            "is_dense": False,
        },
        "fields": [(name, at, codes[kind.str[1:]], 1) for name, (kind, at) in records.dtype.fields.items()],
        **{"point_step": records.itemsize, "row_step": rows.shape[1], "data": rows.ravel()},
    }


def changed(message, **fields):
    return message[0], message[1] | fields


def compressed(kind, data):
    return "CompressedImage", {"format": kind, "data": np.frombuffer(data, np.uint8)}


def camera_info(shape, focal, *, distortion=(), binning=0, rectified_focal=None):
    height, width = shape
    matrix = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1.0]])
    projection = np.pad(matrix, ((0, 0), (0, 1)))
    projection[0, 0] = projection[1, 1] = rectified_focal or focal
    return "CameraInfo", {
        **{"height": height, "width": width, "distortion_model": "plumb_bob"},
        **{
            "d": np.array(distortion, float),
            "k": matrix.ravel(),
            "r": np.eye(3).ravel(),
            "p": projection.ravel(),
        },
        **{"binning_x": binning, "binning_y": binning},
    }


def stream(topic, messages, times=None, frame_id="tof_optical"):
    """Entries for `write_bag`."""
    times = stamps(len(messages)) if times is None else times
    return [(topic, time, frame_id, message) for time, message in zip(times, messages, strict=True)]


def write_bag(path, entries, *, compression=None, logged=lambda topic, stamp: stamp + 5_000_000):
    """ROS 1 for a .bag; else a ROS 2 folder, of MCAP if its name says so. Returns the path.

    A message's field "edit" changes its bytes, and its field "stamp" replaces the entry's time in its header.
    """
    path = Path(path)
    is_ros1 = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_JAZZY)
    if is_ros1:
        writer = rosbag1.Writer(path)
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if "mcap" in path.name else "SQLITE3"]
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
    if compression and is_ros1:
        writer.set_compression(writer.CompressionFormat[compression])
    elif compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, stamp, frame_id, (kind, fields) in sorted(entries, key=lambda entry: logged(*entry[:2])):
            if isinstance(fields, bytes):
                own = writer.add_connection(topic, kind, msgdef="uint8 a", md5sum="0")
                writer.write(own, logged(topic, stamp), fields)
                continue
            name, fields = f"sensor_msgs/msg/{kind}", dict(fields)
            edit, shown = fields.pop("edit", bytes), fields.pop("stamp", stamp)
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=store)
            if kind == "CameraInfo":
                fields = {key.upper() if is_ros1 and len(key) == 1 else key: v for key, v in fields.items()}
                fields["roi"] = store.types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
            if kind == "PointCloud2":
                fields["fields"] = [store.types["sensor_msgs/msg/PointField"](*f) for f in fields["fields"]]
            time = store.types["builtin_interfaces/msg/Time"](*divmod(shown, 10**9))
            header = store.types["std_msgs/msg/Header"](*[0] * is_ros1, time, frame_id)
            serialize = store.serialize_ros1 if is_ros1 else store.serialize_cdr
            data = bytes(serialize(store.types[name](header, **fields), name))
            writer.write(connections[topic], logged(topic, stamp), edit(data))
    return path


def write_mkv(path, tracks, lens=None, *, codec="rawvideo"):
    """`tracks` holds each title's images by their frame number, at 30 a second."""
    with av.open(str(path), "w", options={"allow_raw_vfw": "1"}) as file:
        streams = {}
        for title, images in tracks.items():
            track = streams[title] = file.add_stream(codec, rate=30)
            track.codec_context.height, track.codec_context.width = next(iter(images.values())).shape
            track.codec_context.pix_fmt = "gray16be" if codec == "rawvideo" else "gray16le"
            track.metadata["title"] = title
        if lens is not None:
            intrinsics = {"ModelParameters": lens, "ModelType": "CALIBRATION_LensDistortionModelBrownConrady"}
            cameras = [{"Location": "CALIBRATION_CameraLocationD0", "Intrinsics": intrinsics}]
            text = json.dumps({"CalibrationInformation": {"Cameras": cameras}})
            file.add_attachment("calibration.json", "application/octet-stream", text.encode())
        for number, title in sorted((n, name) for name, images in tracks.items() for n in images):
            frame = av.VideoFrame.from_ndarray(tracks[title][number], streams[title].codec_context.pix_fmt)
            frame.pts, frame.time_base = number, Fraction(1, 30)
            file.mux(streams[title].encode(frame))
        for track in streams.values():
            file.mux(track.encode())
    # FFmpeg leaves out the FourCC by which the camera's recorder marks raw 16-bit grey.
    one_plane_of_16_bits, data = b"\1\0\x10\0", Path(path).read_bytes()
    if codec == "rawvideo":
        data = data.replace(one_plane_of_16_bits + bytes(4), one_plane_of_16_bits + b"b16g", len(tracks))
    Path(path).write_bytes(data)
    return path
