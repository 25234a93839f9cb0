"""Dumps as pmd and Arducam cameras deliver them, and what an import records of its profile."""

from pathlib import Path

import numpy as np
import pytest
from raw_data import LIGHT_SPEED, counts, npy, room

from tofrecon import read_capture
from tofrecon.model import Convention
from tofrecon.reconstruction import wrapped_depths

PMD = (counts(room((172, 224)), (80.32, 60.24), amplitude=150) + 2048).astype("<u2")


def pmd_dump(shift, blank_frames=0):
    words = np.zeros((blank_frames + 1, 9, 173, 224), "<u2")
    words[-1, 1:, 1:] = PMD.reshape(8, 172, 224) << shift
    words.tofile("a.bin")
    return "a.bin"


def y12p(values, row_bytes):
    """Rows of pairs of 12 bits: both high bytes, then the low nibbles."""
    first, second = values[..., 0::2] % 4096, values[..., 1::2] % 4096
    rows = np.stack([first >> 4, second >> 4, first & 15 | (second & 15) << 4], -1).reshape(
        -1, 3 * first.shape[-1]
    )
    return np.pad(rows, ((0, 0), (0, row_bytes - rows.shape[1]))).astype(np.uint8).tobytes()


def vendors_distance(steps, mhz, added):
    s0, s1, s2, s3 = steps.astype(float)
    return (np.arctan2(s3 - s1, s0 - s2) + added) % (2 * np.pi) * LIGHT_SPEED / (4e6 * np.pi * mhz)


@pytest.mark.parametrize("shift", [0, 4])
@pytest.mark.parametrize("blank_frames", [0, 1])
def test_pmd_keeps_all_twelve_bits_at_either_end(imported, shift, blank_frames):
    capture = imported(pmd_dump(shift, blank_frames), "--sensor", "pmd")
    np.testing.assert_array_equal(capture.frame(-1).samples, PMD.astype(int) - 2048)


@pytest.mark.parametrize("shift", [0, 4])
def test_a_stated_shift_that_loses_bits_is_warned_of(cli, shift):
    printed = cli("import", pmd_dump(shift), "--sensor", "pmd", "--shift", 4, "-o", "a.h5")
    assert ("--shift 0" in printed.err) == (shift == 0)


@pytest.mark.parametrize(("mhz", "added"), [(75, np.pi), (37.5, 1.5 * np.pi)])
@pytest.mark.parametrize("bits", [11, 12])
def test_arducam_gives_its_vendors_distance(cli, mhz, added, bits):
    distance = 0.6 * room((180, 240))
    steps = counts(distance, (mhz,), np.degrees(np.arange(4) * np.pi / 2 - added), 1500 / distance.clip(1.5))[
        0
    ]
    Path("a.raw").write_bytes(2 * y12p(steps % 2**bits, 368))
    assert not cli("import", "a.raw", "--sensor", "arducam", "--frequencies", f"{mhz}MHz", "-o", "a.h5").err
    capture = read_capture("a.h5")
    np.testing.assert_allclose(
        wrapped_depths(capture.frame(1))[0], vendors_distance(steps, mhz, added), atol=1e-4
    )
    assert capture.convention == Convention("arducam", phase_offset_rad=(-np.pi / 2,) * (mhz == 37.5))


@pytest.mark.parametrize("mhz", [(90, 15), (90,)])
def test_arducam_vga_skips_the_rows_after_each_frequency(imported, mhz):
    steps = counts(0.5 * room((480, 640)), mhz, (180, 270, 0, 90))
    Path("a.raw").write_bytes(2 * b"".join(y12p(own, 960) + b"\xaa" * 485 * 960 for own in steps))
    capture = imported("a.raw", "--sensor", "arducam-vga", *["--frequencies", "90MHz"] * (len(mhz) == 1))
    for found, own, frequency in zip(wrapped_depths(capture.frame(1)), steps, mhz, strict=True):
        np.testing.assert_allclose(found, vendors_distance(own, frequency, np.pi), atol=1e-4)


def test_a_capture_records_how_it_was_turned(imported):
    Path("own.toml").write_text('base = "kinect-v2"\ncolumns = "2:"\nphase_offsets = [90, 0, -180]')
    path = npy("a.npy", counts(room(), (80, 16, 120), (0, 120, 240)))
    capture = imported(path, "--sensor", "own.toml")
    assert capture.convention == Convention("kinect-v2", True, True, (np.pi / 2, 0, -np.pi), (0, 2))
    np.testing.assert_allclose(capture.sensor.phase_offset_rad, [np.pi / 2, 0, -np.pi])
    assert not imported(path, "--sensor", "kinect-v2", "--no-flip-columns").convention.columns_mirrored


@pytest.mark.parametrize(
    "error", ["#DIV/0!", "#VALUE!", "#NAME?", "#¡NUM!", "#NV", "#ДЕЛ/0!", "Err:502", "#####"]
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_spreadsheets_error_is_a_missing_pixel_wherever_it_stands(imported, error, delimiter):
    expected = 1000 + 7.0 * np.arange(30).reshape(5, 6)
    expected[0], expected[2, 0], expected[3, 4], expected[4, 0] = np.nan, np.nan, np.nan, np.nan
    lines = [delimiter.join(error if np.isnan(value) else f"{value:g}" for value in row) for row in expected]
    comments = ["#SIZE 5 6", "########", f"#{lines[1]}"]
    Path("z.csv").write_text("\n".join([*comments, *lines[:3], "# a note", *lines[3:]]), "utf-8")
    capture = imported("z.csv", "--components", "depth", "--z")
    np.testing.assert_allclose(capture.depth_image.depth_m, expected / 1000, rtol=1e-6)
