"""Runs `over_dds.py` in a network namespace that has only the loopback, so that DDS reaches nobody else."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

# DDS also talks through shared memory, so that is the namespace's own too.
SET_UP = 'ip link set lo up && mount -t tmpfs none /dev/shm && exec "$@"'
ISOLATED = ["unshare", "--map-root-user", "--net", "--mount", "sh", "-c", SET_UP, "-"]


def test_the_node_with_the_real_rclpy(tmp_path, monkeypatch):
    if not (find_spec("rclpy") and find_spec("sensor_msgs")):
        pytest.skip("needs ROS 2's rclpy and sensor_msgs")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("needs unshare, ip, and the right to make a network namespace")
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    tests = Path(__file__).with_name("over_dds.py")
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={tmp_path / 'inner'}", tests]
    run = subprocess.run([*ISOLATED, *command], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
