"""Each tutorial runs word for word, in a folder that holds only the checkout's `apps`.

Its `sh` and `python` blocks run in order. A `text` block is part of what the commands before it printed.
Commands that need a camera or ROS are marked `console`. Open3D's block runs only where it is installed.
"""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from plyfile import PlyData

import tofrecon

ROOT = Path(__file__).resolve().parents[1]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def check_dev_kit(names):
    """The scene's walls are z = 3 − |x|, and only they are above the camera."""
    x, y, z = (PlyData.read("cloud.ply")["vertex"][axis] for axis in "xyz")
    assert len(z) > 0.9 * 120 * 160
    assert np.abs(z + np.abs(x) - 3)[y < 0].mean() < 0.015


def check_depth_camera(names):
    for name in ("better.mcap", "comparison/report.html", "comparison/changes.png"):
        assert Path(name).stat().st_size
    # Above the camera there are only the walls z = 3 − |x|, which its own depth misses by 10 cm in Z.
    x, y, z = np.moveaxis(tofrecon.read_result("result.h5").points(), -1, 0)
    assert np.abs(z + np.abs(x) - 3)[y < 0].mean() < 0.03


def check_live(names):
    """The wall is at 2 m, and the camera's own mean error is 8 mm."""
    clouds = list(names["clouds"]())
    assert [len(cloud) for cloud in clouds] == [120 * 160] * 5
    assert np.abs(np.array(clouds)[..., 2] - 2).mean() < 0.003
    if find_spec("open3d"):
        assert abs(names["plane"][3]) == pytest.approx(2, abs=0.003)


def check_simulate(names):
    mine, default = (
        names["depth_errors"](names[name], names["capture"].ground_truth_m) for name in ("mine", "default")
    )
    assert default.mean_m < mine.mean_m
    assert Path("report/report.html").stat().st_size


def check_research(names):
    unaware, fitted = (np.nanmean(abs(names[name].depth - names["depth"])) for name in ("unaware", "result"))
    assert fitted < unaware / 3
    assert names["result"].parameters["notes"] == ["self-calibration found phase walk"]
    assert names["result"].parameters["phase_walk"] == pytest.approx(names["found"].values)
    pytest.importorskip("torch", reason="the tutorial's last part needs PyTorch")
    assert names["after"] < 0.65 * names["before"]


OUTCOMES = {
    "depth-camera": check_depth_camera,
    "dev-kit": check_dev_kit,
    "live": check_live,
    "research": check_research,
    "simulate": check_simulate,
}


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_does_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "apps").symlink_to(ROOT / "apps")
    names, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(page):
        if any(code.startswith(f"import {name}") and not find_spec(name) for name in ("open3d", "torch")):
            continue
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            run = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert run.returncode == 0, f"{code}\n{run.stderr}"
            printed = run.stdout + run.stderr
        elif language == "text":
            assert " ".join(code.split()) in " ".join(printed.split())
        else:
            assert language == "math" or code.startswith(("ros2 ", "tofrecon ros ", "source /opt/ros/"))
    OUTCOMES[page.stem](names)


def test_the_tutorials_effect_is_the_one_in_apps():
    _, code = (ROOT / "apps/own_effect.py").read_text("utf-8").split("\n\n", 1)
    assert ("python", code) in blocks(ROOT / "docs/tutorials/research.md")
