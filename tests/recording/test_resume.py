import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import h5py
import pytest
from recordings import FREQUENCIES_HZ, contents, distances, stop_after, wall_samples, write_recording

from tofrecon import InputError, Sensor, read_result
from tofrecon.recording import reconstruct_recording

COUNT = 8
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    write_recording(folder / "in.h5", wall_samples(distances(COUNT)))
    reconstruct_recording(folder / "in.h5", folder / "out.h5")
    return folder


@pytest.fixture
def command(unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(unbroken / "in.h5", tmp_path)
    return "reconstruct", "in.h5", "-o", "out.h5"


@pytest.fixture
def stopped(command):
    with pytest.raises(KeyboardInterrupt):
        reconstruct_recording("in.h5", "out.h5", progress=stop_after(3))
    return command


def run_apart(command, preparation):
    """Run the command in a new process. `before` acts ahead of the nth call of a checkpoint method."""
    script = f"""
import itertools, os, resource, signal
from tofrecon.cli import main
from tofrecon.io._checkpoint import Checkpoint

def before(name, nth, action):
    method, calls = getattr(Checkpoint, name), itertools.count(1)
    setattr(Checkpoint, name, lambda *args: (next(calls) == nth and action(), method(*args))[1])

def send(number):
    return lambda: os.kill(os.getpid(), number)

def limit_files(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

signal.signal(signal.SIGINT, signal.default_int_handler)
{preparation}
raise SystemExit(main({list(command)}))
"""
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


@posix
@pytest.mark.parametrize(
    ("preparation", "status", "finished"),
    [
        ("before('save', 4, send(signal.SIGINT))", 130, 3),
        ("before('save', 4, send(signal.SIGKILL))", -9, 3),
        ("before('load', 4, send(signal.SIGKILL))", -9, COUNT),
        ("before('publish', 1, send(signal.SIGKILL))", -9, COUNT),
        ("before('load', 6, send(signal.SIGINT))", 130, COUNT),
        ("before('save', 4, limit_files(os.path.getsize('in.h5') // 10))", 2, 3),
        ("before('load', 1, limit_files(20_000))", 2, COUNT),
    ],
    ids=[
        "Ctrl-C",
        "kill",
        "kill while writing",
        "kill at the end",
        "Ctrl-C while writing",
        "full disk",
        "full disk while writing",
    ],
)
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_bits(
    cli, command, unbroken, tmp_path, preparation, status, finished
):
    (tmp_path / "out.h5").write_text("older")
    process = run_apart(command, preparation)
    assert process.returncode == status, process.stderr
    assert (tmp_path / "out.h5").read_text() == "older"
    if status > 0:
        assert f"{finished} of {COUNT} frames are safe" in process.stderr
        assert len(process.stderr.splitlines()) == 2, process.stderr
    assert f"({finished} from an earlier run)" in cli(*command, "--resume").out
    assert contents("out.h5") == contents(unbroken / "out.h5")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.h5", "out.h5"]


def test_finished_frames_are_not_done_again_and_inputs_may_move(stopped, unbroken, tmp_path):
    steps = []
    moved = (tmp_path / "in.h5").rename("moved.h5")
    reconstruct_recording(moved, "out.h5", resume=True, progress=lambda *step: steps.append(step))
    assert steps == [(done, COUNT) for done in range(3, COUNT + 1)]
    assert contents("out.h5") == contents(unbroken / "out.h5")


def test_finished_frames_are_discarded_only_on_request(cli, refused, stopped):
    assert "3 finished frames" in refused(*stopped)
    assert "earlier run" not in cli(*stopped, "--restart", "--upsample", 2).out
    assert read_result("out.h5").depth.shape == (COUNT, 32, 40)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--method", "closed-form"], 'method was "auto", and is now "closed-form"'),
        (["--depth-range", 0, 4], "depth_range_m"),
        (["--smoothness", 2], "smoothness"),
        (["--frames", "1:"], "frames"),
        (["--average", 2], "average"),
    ],
)
@pytest.mark.slow
def test_changed_settings_are_refused_and_cost_nothing(cli, refused, stopped, options, cause):
    assert cause in refused(*stopped, "--resume", *options)
    assert "3 from an earlier run" in cli(*stopped, "--resume").out


@pytest.mark.parametrize(
    "change",
    [
        {"samples": wall_samples(distances(COUNT), seed=1)},
        {"samples": wall_samples(distances(COUNT + 1))},
        {"sensor": Sensor(FREQUENCIES_HZ, phase_offset_rad=[0.1, 0])},
        {"depth_range_m": (0, 4)},
    ],
)
@pytest.mark.slow
def test_changed_inputs_are_refused(refused, stopped, change):
    write_recording("in.h5", **{"samples": wall_samples(distances(COUNT))} | change)
    assert "cannot resume" in refused(*stopped, "--resume")


@pytest.mark.parametrize(("bad", "kept"), [(3, 3), (1, 1), (0, 0)])
@pytest.mark.slow
def test_a_bad_frame_is_retried(command, unbroken, bad, kept):
    """Later frames draw on it, so they are done again."""
    with h5py.File("in.h5", "r+") as file:
        file["samples"][bad] = 0
    with pytest.raises(KeyboardInterrupt):
        reconstruct_recording("in.h5", "out.h5", progress=stop_after(4))
    shutil.copy(unbroken / "in.h5", "in.h5")
    assert reconstruct_recording("in.h5", "out.h5", resume=True).resumed_frames == kept
    assert contents("out.h5") == contents(unbroken / "out.h5")


def test_resuming_skips_a_whole_result_only_of_the_same_job(command):
    def resumed(**settings):
        return reconstruct_recording(
            "in.h5", "out.h5", resume=True, method="closed-form", **settings
        ).resumed_frames

    assert [resumed(), resumed(), resumed(upsample=2), resumed(upsample=2)] == [0, COUNT, 0, COUNT]
    with h5py.File("in.h5", "r+") as file:
        file["samples"][-1, 0, 0, 0, 0] += 1
    assert resumed(upsample=2) == 0


@pytest.mark.parametrize("option", ["resume", "restart"])
def test_a_second_run_on_one_output_is_refused(command, unbroken, option):
    def intrude(done, total):
        with pytest.raises(InputError, match="another run"):
            reconstruct_recording("in.h5", "out.h5", **{option: True})

    reconstruct_recording("in.h5", "out.h5", progress=intrude)
    assert contents("out.h5") == contents(unbroken / "out.h5")


def with_the_end_lost(data):
    """The end of what is stored. The last page may be empty behind that."""
    return data.rstrip(bytes(1))[:-99].ljust(len(data), bytes(1))


@pytest.mark.parametrize("damage", [lambda data: data[:9000], lambda data: data[::-1], with_the_end_lost])
@pytest.mark.slow
def test_a_damaged_checkpoint_asks_for_a_restart(cli, refused, stopped, tmp_path, damage):
    database = tmp_path / "out.h5.partial" / "frames.sqlite"
    database.write_bytes(damage(database.read_bytes()))
    assert "damaged" in refused(*stopped, "--resume")
    cli(*stopped, "--restart")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.h5", "out.h5"]


def test_a_changed_image_asks_for_a_restart(refused, stopped, tmp_path):
    with h5py.File(tmp_path / "out.h5.partial" / "result.h5", "r+") as file:
        file["amplitude"][:, 5, 5] += 1
    assert "damaged" in refused(*stopped, "--resume")


def test_half_written_metadata_do_no_harm(cli, stopped, unbroken, tmp_path):
    with (tmp_path / "out.h5.partial" / "result.h5").open("r+b") as file:
        file.write(bytes(500))
        file.seek(0, os.SEEK_END)
        file.write(b"the beginning of an attribute")
    assert "3 from an earlier run" in cli(*stopped, "--resume").out
    assert contents("out.h5") == contents(unbroken / "out.h5")


def test_a_run_that_was_killed_once_it_had_published_is_whole(cli, stopped, unbroken, tmp_path):
    (tmp_path / "out.h5.partial" / "result.h5").unlink()
    shutil.copy(unbroken / "out.h5", tmp_path)
    assert f"{COUNT} from an earlier run" in cli(*stopped, "--resume").out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.h5", "out.h5"]


def test_a_users_folder_of_that_name_is_left_alone(refused, command, tmp_path):
    (tmp_path / "out.h5.partial").mkdir()
    (tmp_path / "out.h5.partial" / "result.h5").write_text("mine")
    assert "in the way" in refused(*command, "--restart")
    assert (tmp_path / "out.h5.partial" / "result.h5").read_text() == "mine"


def test_a_disk_that_will_not_suffice_is_reported_at_the_start(cli, command, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1e6))
    assert "needs 4.4 MB" in cli(*command, "--upsample", 10, "--method", "closed-form").err
