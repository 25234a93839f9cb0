import os
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
from raw_data import counts, npy, room, save_espros, save_hdf5

from tofrecon import Capture, Result, Sensor, Status, write_capture, write_result
from tofrecon.io import write_calibration
from tofrecon.model import Camera, FourierSeries
from tofrecon.model.calibration import Calibration

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def info(cli):
    """The rows that `tofrecon info` prints, by their labels."""
    return lambda *args: dict(re.findall(r"^  (\S.*?)  +(.*)$", cli("info", *args).out, re.MULTILINE))


def test_a_capture(info):
    samples = np.array([counts(room((20, 25)), (90, 120))] * 3, float)
    samples[0, :, :, 0], samples[0, :, :, 1:3] = np.nan, 1000
    capture = Capture(
        samples,
        Sensor([90e6, 120e6]),
        camera=Camera.pinhole(30, 31, 12, 9.5),
        saturation_level=1000,
        depth_range_m=(0.5, 6),
        wall_distance_m=[1, 2, 2.5],
    )
    write_capture(capture, "a.h5")
    rows = info("a.h5")
    assert rows["size"] == "25×20 pixels, 3 frames"
    assert rows["unambiguous range"] == "4.997 m (each alone: 1.666, 1.249 m)"
    assert rows["depth range"].startswith("0.5 to 6 m, longer than the unambiguous range")
    assert rows["samples of frame 0"] == "float64, -900 to 900; 10.0% saturated, 5.0% missing"
    assert rows["intrinsics"] == "fx 30, fy 31, cx 12, cy 9.5"
    assert rows["sweep distance"].startswith("1 to 2.5 m, Z of a wall")


@pytest.mark.parametrize("valid", [3, 0])
def test_a_result(info, valid):
    depth = np.where(np.arange(4) < valid, np.arange(1, 5), np.nan).reshape(2, 2)
    status = np.isnan(depth) * Status.LOW_SIGNAL
    parameters = {"frequencies_hz": [40e6, 70e6], "alpha": 0.4}
    write_result(Result(depth, depth, depth / 4, status, "paper", parameters, np.array([9.0, 4, 3])), "a.h5")
    rows = info("a.h5")
    assert rows["depth"] == ("1 to 3 m, radial; 75.0% valid" if valid else "none; 0.0% valid")
    assert rows["flags"] == f"{1 - valid / 4:.1%} low signal"
    assert (rows["energy"], rows["alpha"]) == ("9 to 3 in 2 iterations", "0.4")
    assert rows["unambiguous range"].startswith("14.990 m")


def test_a_calibration(info):
    offsets = 3.1 + np.array([[[0.1, -0.1], [-0.1, 0.1]]])
    sensor = Sensor([20e6], 4, FourierSeries((1, 0.03, 0.04j)), offsets)
    drift = {"drift_rad_per_c": 2e-3 * sensor.wavenumbers, "temperature_c": 30}
    write_calibration(Calibration(sensor, dead=np.eye(2), **drift), "a.h5")
    rows = info("a.h5")
    assert rows["unambiguous range"] == "7.495 m"
    assert rows["waveform"] == "harmonics of 5.0% of the fundamental"
    assert rows["phase offsets"] == "3.100 rad, varying by 0.100 between pixels"
    assert (rows["dead pixels"], rows["drift"]) == ("2", "2 mm/°C from 30.0 °C")


def test_an_espros_recording_without_and_with_its_frequency(cli, info):
    path = save_espros("a.h5", counts(room(), [12, 12], (0, -90, -180, -270)))
    assert "tofrecon import a.h5 -o capture.h5 --sensor espros --frequencies F" in cli("info", path).out
    assert info(path, "--frequencies", "12MHz")["unambiguous range"] == "12.491 m"


def test_a_dump_is_matched_with_the_sensors_of_its_size(cli):
    np.zeros((2, 9, 424, 512), "i2").tofile("a.bin")
    assert re.findall("--sensor (.*)", cli("info", "a.bin").out) == ["kinect-v2"]


def test_a_folder(cli, tmp_path):
    for number in 2, 10:
        npy(f"{number}.npy", counts(room()))
    assert "2 files, from 2.npy to 10.npy" in cli("info", tmp_path).out


def test_odd_contents_are_listed_without_control_characters(cli):
    datasets = {f"frame{i}": np.zeros((4, 5, 6)) for i in range(30)} | {
        "\x1b[2Jbig": np.zeros((9, 9, 9)),
        "text": "words",
        "nothing": h5py.Empty("f4"),
        "dangling": h5py.SoftLink("/gone"),
        "loop": h5py.SoftLink("/"),
    }
    printed = cli("info", save_hdf5("a.h5", datasets, note=b"bell\a", empty=h5py.Empty("f4"))).out
    assert printed.replace("\n", "").isprintable()
    assert "and 8 more" in printed
    assert r"bell\x07" in printed


def test_a_kind_from_the_future_is_refused(refused):
    assert "tofrecon movie file" in refused("info", save_hdf5("a.h5", {}, format="tofrecon-movie"))


def test_a_reader_that_stops_early_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "tofrecon", "info", npy("a.npy", counts(room()))]
    with os.fdopen(writing) as closed:
        run = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE)
    assert (run.returncode, run.stderr) == (141, b"")
