"""What `tofrecon info` says of the uncertainty, the notes and the optics."""

import re

import numpy as np
import pytest

from tofrecon import Capture, Result, Sensor, write_capture, write_result
from tofrecon.io import write_calibration
from tofrecon.io.describe import describe
from tofrecon.model import Calibration, Camera, Glare, Source
from tofrecon.model.effects import StrayLight

ONES = np.ones((1, 101))


def rows(path):
    return re.findall(r"^  (\S.*?)  +(.*)$", describe(path), re.MULTILINE)


def test_a_results_uncertainty_and_each_whole_note(tmp_path):
    notes = ["long " * 40 + "end", "a line\nand \x1b[2J"]
    sigma = np.arange(101)[None] / 1000
    write_result(
        Result(ONES, ONES, ONES, 0 * ONES, "auto", {"notes": notes}, uncertainty_m=sigma), tmp_path / "a.h5"
    )
    shown = rows(tmp_path / "a.h5")
    assert dict(shown)["uncertainty"] == "median 50.0 mm; 95% of the depths have under 95.0 mm"
    first, second = (text for label, text in shown if label.startswith("note"))
    assert first == notes[0] and second.isprintable() and second.endswith("[2J")


def test_a_result_without_an_uncertainty(tmp_path):
    write_result(Result(ONES, ONES, ONES, 0 * ONES, "auto"), tmp_path / "a.h5")
    assert dict(rows(tmp_path / "a.h5"))["uncertainty"] == "not stored"


@pytest.mark.parametrize("kind", ["capture", "calibration"])
def test_the_lens_glare_blur_and_source(tmp_path, kind):
    sensor = Sensor([20e6], phase_offset_rad=np.zeros((1, 2, 2)))
    # sin² 30° is a quarter.
    optics = {"glare": Glare([4, 30], [0.02, 0.005]), "source": Source(1200, (4 * np.log(2), 0))}
    optics["camera"] = Camera(Camera.pinhole(3, 4, 0.5, 0.5).matrix, [-0.1, 0, 0, 0])
    optics["cover_glass"] = StrayLight([3, -4], patterns=np.full((1, 1, 1), 1.5))
    if kind == "capture":
        write_capture(
            Capture(np.ones((1, 4, 2, 2)), sensor, upsample=2, blur_px=1.6, **optics), tmp_path / "a.h5"
        )
    else:
        write_calibration(Calibration(sensor, blur_px=0.8, **optics), tmp_path / "a.h5")
    shown = dict(rows(tmp_path / "a.h5"))
    assert shown["intrinsics"].startswith("fx 3, fy 4, cx 0.5, cy 0.5; distortion -0.1, 0")
    assert shown["blur"] == "σ of 0.8 sensor pixels"
    assert shown["glare"] == "2.00% over 4 pixels, 0.50% over 30 pixels"
    assert shown["cover glass"] == "returns an amplitude of 7.5 to every pixel"
    assert shown["light source"] == "amplitude 1200 from white at 1 m; 50% as bright 30° off the axis"
