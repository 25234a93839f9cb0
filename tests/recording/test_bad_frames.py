import h5py
import numpy as np
import pytest
from recordings import distances, wall_samples, write_recording

from tofrecon import DataWarning, InputError, Status, read_result
from tofrecon.reconstruction import _pipeline
from tofrecon.reconstruction.signal.analysis import analyse
from tofrecon.recording import reconstruct_recording


def assert_only_bad(path, bad, count):
    result, good = read_result(path), np.setdiff1d(range(count), bad)
    assert (result.status[bad] == Status.BAD_FRAME).all()
    assert np.isnan(result.depth[bad]).all()
    assert not result.confidence[bad].any()
    np.testing.assert_allclose(np.median(result.depth[good], axis=(1, 2)), distances(count)[good], atol=2e-3)


@pytest.mark.parametrize(("value", "index"), [(np.nan, 0), (np.inf, 1), (4095, 2)])
def test_a_blank_frame_is_flagged(cli, tmp_path, value, index):
    samples = wall_samples(distances(3))
    samples[index] = value
    printed = cli("reconstruct", write_recording(tmp_path / "in.h5", samples), "-o", tmp_path / "out.h5")
    assert f"1 bad frame flagged\n  frame {index}: its samples" in printed.err
    assert "66.7% valid" in printed.out
    assert_only_bad(tmp_path / "out.h5", [index], 3)
    assert read_result(tmp_path / "out.h5").timestamps_s.tolist() == [0, 0.1, 0.2]


def test_a_damaged_chunk_is_flagged(tmp_path):
    samples = wall_samples(distances(4))
    path = write_recording(tmp_path / "in.h5", samples)
    with h5py.File(path, "r+") as file:
        del file["samples"]
        packed = file.create_dataset(
            "samples", data=samples, chunks=(1, *samples.shape[1:]), compression="gzip"
        )
        packed.id.write_direct_chunk((1, 0, 0, 0, 0), b"noise")
    with pytest.warns(DataWarning, match="frame 1: .*damaged"):
        written = reconstruct_recording(path, tmp_path / "out.h5")
    assert list(written.bad_frames) == [1]
    assert_only_bad(written.path, [1], 4)


def test_a_broken_file_is_one_bad_frame_only_among_single_frames(cli, refused, tmp_path):
    samples, out = wall_samples(distances(3)), tmp_path / "out.h5"
    paths = [write_recording(tmp_path / f"{i}.h5", frame) for i, frame in enumerate(samples)]
    paths[0].write_bytes(paths[0].read_bytes()[:3000])
    assert "0.h5" in cli("reconstruct", *paths, "-o", out).err
    assert_only_bad(out, [0], 3)
    assert "0.h5" in refused(
        "reconstruct", paths[0], write_recording(tmp_path / "long.h5", samples), "-o", out
    )
    assert "does not exist" in refused("reconstruct", *paths, tmp_path / "typo.h5", "-o", out)


@pytest.mark.parametrize(("kind", "bad"), [(InputError, 0), (ZeroDivisionError, 1)])
def test_samples_that_break_the_method_are_flagged(tmp_path, monkeypatch, kind, bad):
    def fragile(frame, *others):
        if frame.samples.max() > 1e6:
            raise kind("too bright")
        return analyse(frame, *others)

    monkeypatch.setattr(_pipeline, "analyse", fragile)
    samples = wall_samples(distances(3))
    samples[bad] *= 1e6
    with pytest.warns(DataWarning, match="too bright"):
        reconstruct_recording(write_recording(tmp_path / "in.h5", samples), tmp_path / "out.h5")
    assert_only_bad(tmp_path / "out.h5", [bad], 3)


def test_a_file_that_vanishes_stops_the_run_instead(tmp_path):
    paths = [
        write_recording(tmp_path / f"{i}.h5", frame) for i, frame in enumerate(wall_samples(distances(6)))
    ]

    def unplug(done, total):
        paths[-1].unlink(missing_ok=True)

    with pytest.raises(InputError, match="disappeared"):
        reconstruct_recording(paths, tmp_path / "out.h5", method="closed-form", progress=unplug)
    assert (tmp_path / "out.h5.partial").is_dir()
    assert not (tmp_path / "out.h5").exists()


def test_a_recording_without_a_usable_frame_is_refused(refused, tmp_path):
    path = write_recording(tmp_path / "in.h5", 0 * wall_samples(distances(3)))
    assert "no frame is usable" in refused("reconstruct", path, "-o", tmp_path / "out.h5")
    assert list(tmp_path.iterdir()) == [path]
