"""What is sound in a damaged bag is kept, and the rest is named."""

import shutil
import sqlite3
import struct
import tracemalloc
from pathlib import Path

import cv2
import numpy as np
import pytest
from depth_recordings import (
    PERIOD_NS,
    START_NS,
    camera_info,
    changed,
    compressed,
    image,
    stamps,
    stream,
    write_bag,
)
from hypothesis import given, strategies as st
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from tofrecon import read_capture
from tofrecon.io import import_capture
from tofrecon.io._pairing import paired

# Each frame has its number in its first pixel, and enough noise to fill several compressed chunks.
COUNT, SHAPE = 24, (160, 200)
MM = np.random.default_rng(0).integers(1000, 3000, (COUNT, *SHAPE), np.uint16)
MM[:, 0, 0] = 1000 + np.arange(COUNT)
DEPTHS, AMPLITUDES = (stream(name, [image(frame) for frame in MM]) for name in ("/depth", "/ir"))
LENS = stream("/camera_info", [camera_info(SHAPE, 200)] * COUNT)
SMALL = MM[:5, :6, :8]


@pytest.fixture
def kept(cli):
    """Import a bag, check that each frame is whole, and return their numbers and the warnings."""

    def run(source):
        warnings = cli("import", source, "-o", "a.h5").err
        own = read_capture("a.h5").depth_image
        height, width = own.depth_m.shape[-2:]
        depth, amplitude = (values.reshape(-1, height, width) for values in (own.depth_m, own.amplitude))
        is_there = np.isfinite(depth[:, 0, 0])
        numbers = np.rint(1000 * depth[is_there, 0, 0] - 1000).astype(int)
        for images in np.rint(1000 * depth), amplitude:
            np.testing.assert_array_equal(images[is_there], MM[numbers, :height, :width])
        return numbers.tolist(), warnings

    return run


def cut(path, share):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: int(share * len(data))])


def rewritten_by_mcap(source, **options):
    """As Foxglove's library writes it, with checksums."""
    with Path(source).open("rb") as old, Path("b.mcap").open("wb") as new:
        writer, channels = Writer(new, chunk_size=200_000, **options), {}
        writer.start("ros2")
        for schema, channel, message in make_reader(old).iter_messages():
            if channel.id not in channels:
                number = writer.register_schema(schema.name, schema.encoding, schema.data)
                channels[channel.id] = writer.register_channel(channel.topic, "cdr", number)
            writer.add_message(channels[channel.id], message.log_time, message.data, message.log_time)
        writer.finish()
    return "b.mcap"


@pytest.mark.parametrize(
    ("name", "compression", "file"),
    [
        *(("a.bag", kind, "a.bag") for kind in (None, "LZ4", "BZ2")),
        *(("mcap", kind, "mcap/mcap.mcap") for kind in (None, "STORAGE", "MESSAGE")),
        ("mcap", "FILE", "mcap/mcap.mcap.zstd"),
        *(("run", kind, "run/run.db3") for kind in (None, "MESSAGE")),
    ],
)
@pytest.mark.parametrize("has_metadata", [True, False])
def test_a_bag_that_was_cut_off_keeps_its_whole_frames(kept, name, compression, file, has_metadata):
    write_bag(name, DEPTHS + AMPLITUDES + LENS, compression=compression)
    cut(file, 0.6)
    if not has_metadata and name != file:
        Path(name, "metadata.yaml").unlink()
    numbers, warnings = kept(name)
    assert numbers == list(range(len(numbers)))
    assert len(numbers) >= (8 if compression == "BZ2" else 12)
    assert "was cut off" in warnings


def test_a_ros_1_bag_that_is_still_active(kept):
    data = bytearray(write_bag("a.bag", DEPTHS[:5] + AMPLITUDES[:5]).read_bytes())
    # Until a chunk is complete, both of its sizes are 0.
    at = data.index(b"size=") + 5
    (size,) = struct.unpack_from("<I", data, at)
    end = data.index(struct.pack("<I", size), at + 4)
    data[at : at + 4] = data[end : end + 4] = bytes(4)
    Path("b.bag.active").write_bytes(data[: end + size - 100])
    assert kept("b.bag.active")[0] == [0, 1, 2, 3]


@pytest.mark.parametrize("compression", [CompressionType.NONE, CompressionType.LZ4, CompressionType.ZSTD])
@pytest.mark.parametrize("at", [20_000, 1_000_000])
def test_a_damaged_chunk_costs_only_its_own_frames(kept, compression, at):
    write_bag("mcap", DEPTHS + AMPLITUDES)
    path = Path(rewritten_by_mcap("mcap/mcap.mcap", compression=compression))
    assert kept(path) == (list(range(COUNT)), "")
    data = bytearray(path.read_bytes())
    data[at : at + 50] = bytes(50)
    path.write_bytes(data)
    numbers, warnings = kept(path)
    assert COUNT - 3 <= len(numbers) < COUNT
    assert "is damaged in part" in warnings


def test_an_mcap_file_without_chunks(kept):
    write_bag("mcap", DEPTHS + AMPLITUDES)
    assert kept(rewritten_by_mcap("mcap/mcap.mcap", use_chunking=False)) == (list(range(COUNT)), "")


def test_messages_in_sqlites_write_ahead_log(kept):
    write_bag("run", DEPTHS[:2] + AMPLITUDES[:2])
    write_bag("more", DEPTHS[2:4] + AMPLITUDES[2:4])
    base = sqlite3.connect("run/run.db3", isolation_level=None)
    base.executescript(
        "PRAGMA journal_mode = WAL; ATTACH 'more/more.db3' AS more;"
        "INSERT INTO messages (topic_id, timestamp, data) SELECT topic_id, timestamp, data FROM more.messages"
    )
    shutil.copytree("run", "crashed")
    base.close()
    assert kept("crashed")[0] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("storage_identifier: mcap", 'storage_identifier: ""'),
        lambda text: text.replace("mcap.mcap", "renamed_0.mcap"),
        lambda text: text.replace("message_count: 5", "message_count: 0").replace("/depth", "/old"),
        lambda text: text[:200],
        lambda text: "",
    ],
)
def test_a_stale_metadata_file_does_not_matter(kept, edit):
    metadata = write_bag("mcap", DEPTHS[:5] + AMPLITUDES[:5]) / "metadata.yaml"
    metadata.write_text(edit(metadata.read_text()))
    assert kept("mcap") == ([0, 1, 2, 3, 4], "")


@pytest.mark.parametrize("has_metadata", [True, False])
def test_later_splits_are_read_and_an_empty_one_is_passed_over(kept, has_metadata):
    write_bag("mcap", DEPTHS[:2] + AMPLITUDES[:2])
    (write_bag("mcap2", DEPTHS[2:4] + AMPLITUDES[2:4]) / "mcap2.mcap").rename("mcap/mcap_1.mcap")
    Path("mcap/mcap_2.mcap").touch()
    if has_metadata:
        shutil.copy("mcap/mcap.mcap", "mcap/recovered.mcap")
    else:
        Path("mcap/metadata.yaml").unlink()
    numbers, warnings = kept("mcap")
    assert numbers == [0, 1, 2, 3]
    assert "mcap_2.mcap" in warnings


def png(pixels):
    return compressed("16UC1; png compressed", cv2.imencode(".png", pixels)[1].tobytes())


@pytest.mark.parametrize(
    ("make", "spoil", "cause"),
    [
        (image, lambda m: changed(m, height=0, width=0, step=0, data=np.zeros(0, np.uint8)), "0×0 pixels"),
        (image, lambda m: changed(m, height=2**31), "96 bytes"),
        (image, lambda m: changed(m, encoding=""), "its encoding is"),
        (image, lambda m: changed(m, edit=lambda data: data[:50]), "no whole message"),
        (image, lambda m: image(MM[0, :3, :4]), "differ from the rest in size"),
        (png, lambda m: changed(m, data=m[1]["data"][:0]), "is empty"),
        (png, lambda m: changed(m, data=m[1]["data"][:70]), "no whole PNG"),
    ],
)
@pytest.mark.parametrize(
    ("name", "topic", "number"), [("a.bag", "/depth", 0), ("run", "/depth", 2), ("mcap", "/ir", 4)]
)
def test_one_unreadable_message_costs_one_frame(kept, make, spoil, cause, name, topic, number):
    messages = {name: [make(frame) for frame in SMALL] for name in ("/depth", "/ir")}
    messages[topic][number] = spoil(messages[topic][number])
    numbers, warnings = kept(write_bag(name, [entry for item in messages.items() for entry in stream(*item)]))
    assert numbers == [other for other in range(5) if other != number]
    assert cause in warnings


@pytest.mark.parametrize("shown", [[0, 1, 2, 0, 1], [0] * 5, [7] * 5])
def test_stamps_that_repeat_or_are_missing(kept, shown):
    messages = [changed(image(frame), stamp=own * PERIOD_NS) for frame, own in zip(SMALL, shown, strict=True)]
    entries = stream("/depth", messages)[1:] + stream("/ir", messages)[:3] + stream("/ir", messages)[4:]
    assert kept(write_bag("a.bag", entries))[0] == [1, 2, 4]


@given(
    st.lists(st.sets(st.integers(0, 39), max_size=8), min_size=2, max_size=2),
    st.sets(st.sampled_from([10, 20, 30]), min_size=1),
    st.randoms(use_true_random=False),
)
def test_pairing_across_restarts_of_the_clock(dropped, restarts, random):
    starts = {restart: random.randint(0, 2500) for restart in [0, *restarts]}
    last = [max(start for start in starts if start <= frame) for frame in range(40)]
    shown = [1 + starts[last[frame]] + 1000 * (frame - last[frame]) for frame in range(40)]
    frames = [[frame for frame in range(40) if frame not in lost] for lost in dropped]
    times = [np.array([shown[frame] + random.randint(0, 100) for frame in own]) for own in frames]
    arrivals = [
        np.array([START_NS + 1000 * frame + random.randint(0, 400) for frame in own]) for own in frames
    ]
    found = [(frames[0][first], frames[1][second]) for first, second in paired(times, arrivals)]
    assert found == [(frame, frame) for frame in sorted(set(frames[0]) & set(frames[1]))]


@pytest.mark.parametrize(("name", "compression"), [("a.bag", "LZ4"), ("run", None), ("mcap", None)])
def test_memory_does_not_grow_with_the_bag(name, compression):
    peaks = []
    for count in 2, 50, 150:
        entries = [
            entry
            for topic in ("/depth", "/ir")
            for entry in stream(topic, [image(MM[0])] * count, stamps(count))
        ]
        path = write_bag(f"{count}{name}", entries, compression=compression)
        tracemalloc.start()
        import_capture(path, "a.h5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The longer bag has 13 MB more.
    assert peaks[2] < peaks[1] + 10**6
