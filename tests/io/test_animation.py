import tracemalloc

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image, ImageSequence

from tofrecon import Result, write_result
from tofrecon.io import export


def recording(depth, times=None):
    ones = np.ones_like(depth)
    return Result(
        depth, ones, ones, 0 * ones, "auto", timestamps_s=None if times is None else np.array(times)
    )


def played(path):
    """Each frame's pixels and milliseconds."""
    with Image.open(path) as gif:
        assert gif.info["loop"] == 0
        frames = [(np.array(f.convert("RGB"), int), f.info["duration"]) for f in ImageSequence.Iterator(gif)]
    return [pixels for pixels, _ in frames], [duration for _, duration in frames]


def test_each_depth_has_one_colour_in_all_frames(cli, tmp_path):
    depth = np.random.default_rng(0).uniform(1, 2, (3, 6, 8)) + np.arange(3)[:, None, None]
    depth[1, 2, 3] = np.nan
    write_result(recording(depth), tmp_path / "result.h5")
    cli("export", tmp_path / "result.h5", "-o", tmp_path / "fixed.gif", "--preview-range", 0, 3.5)
    expected = colormaps["turbo"].with_extremes(bad="#808080")(depth / 3.5, bytes=True)[..., :3]
    np.testing.assert_allclose(
        np.array(played(tmp_path / "fixed.gif")[0])[:, 20:240:40, 20::40], expected, atol=9
    )


def test_the_scale_spans_the_whole_recording(tmp_path):
    export(recording(np.ones((3, 6, 8)) * [[[1]], [[2]], [[3]]]), tmp_path / "view.gif")
    colours = [frame[100, 100] for frame in played(tmp_path / "view.gif")[0]]
    expected = colormaps["turbo"](np.array([0.06, 1.06, 2.06]) / 2.12, bytes=True)[:, :3]
    np.testing.assert_allclose(colours, expected, atol=9)


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (1.7e9 + np.array([0, 0.1, 0.2, 1.2]), {}, [100, 100, 1000, 100]),
        ([0, np.nan, 0.4, np.nan], {}, [200] * 4),
        ([5, 5.1, 0, 0.1], {}, [100] * 4),
        ([0, 0.01, 0.02, 0.03], {}, [20, 20]),
        ([0, 0.01, 0.02, 0.03], {"fps": 5}, [200] * 4),
        ([0, 1, 2, 9000], {}, [1000, 1000, 655350, 1000]),
        ([7, 7, 7, 7], {}, [30, 40, 30, 30]),
        (None, {}, [30, 40, 30, 30]),
        ([0, 1, 2, 3], {"frame": 2}, [30]),
    ],
)
def test_frames_last_as_long_as_they_did(tmp_path, times, options, expected):
    write_result(recording(np.ones((4, 9, 2)), times), tmp_path / "result.h5")
    assert export(tmp_path / "result.h5", tmp_path / "a.gif", **options).paths == (tmp_path / "a.gif",)
    assert played(tmp_path / "a.gif")[1] == expected


def test_memory_does_not_grow_with_the_recording(tmp_path):
    peaks = []
    for count in 2, 4, 40:
        write_result(recording(np.random.default_rng(0).uniform(1, 2, (count, 100, 320))), tmp_path / "r.h5")
        tracemalloc.start()
        export(tmp_path / "r.h5", tmp_path / "view.gif")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < (tmp_path / "view.gif").stat().st_size / 3


@pytest.mark.parametrize(("options", "message"), [("a.gif --fps 0", "such as 10"), ("a.png --fps 5", ".gif")])
def test_a_bad_frame_rate_leaves_no_file(refused, tmp_path, options, message):
    write_result(recording(np.ones((2, 2, 2))), tmp_path / "result.h5")
    name, *rest = options.split()
    assert message in refused("export", tmp_path / "result.h5", "-o", tmp_path / name, *rest)
    assert len(list(tmp_path.iterdir())) == 1
