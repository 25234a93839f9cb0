import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from raw_data import FREQUENCIES, counts, npy, room

from tofrecon import InputError
from tofrecon.io import SensorProfile, built_in_profiles, read_profile, write_profile

CLEAN = """# Messkamera für das Labor
dataset = "raw"
axes = "hwn"
dtype = "int16be"
frequencies = ["90MHz", "120MHz"]
steps = [0, 180, 90, 270]
negate_steps = true
encoding = "signed12"
"""
EXPECTED = SensorProfile(
    datasets=["raw"],
    axes="hwn",
    dtype=">i2",
    frequencies_hz=[90e6, 120e6],
    steps_deg=[0, 180, 90, 270],
    negate_steps=True,
    encoding="signed12",
)


def from_text(text, encoding="utf-8"):
    Path("p.toml").write_bytes(text.encode(encoding))
    return read_profile("p.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_profiles_saved_by_any_editor(encoding, newline):
    assert from_text(CLEAN.replace("\n", newline), encoding) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.upper().replace("RAW", "raw"),
        CLEAN.title().replace("Raw", "raw"),
        CLEAN.replace("\n", " \t\n\n  ").replace('= "', '   =  " ').replace("MHz", " MHz "),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
        CLEAN.replace("negate_steps", "negate-steps").replace("frequencies", "frequencies_hz"),
        CLEAN.replace("[0, 180, 90, 270]", '"0 180 90 270"').replace(
            '["90MHz", "120MHz"]', "[90e6, 120_000_000]"
        ),
    ],
)
def test_letter_case_spaces_and_spellings_do_not_matter(text):
    assert from_text(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frequencies = [90, 120]", "write 90MHz"),
        ("frequencies = 90MHz", "not valid TOML.*line 1"),
        ('encodng = "signed12"', "did you mean encoding"),
        ('[sensor]\naxes = "nhw"', "'sensor' is not a setting"),
        ('axes = "nhw"\nAxes = "hwn"', "stated twice"),
        ("version = 2", "upgrade tofrecon"),
        ("", "states nothing"),
        ('base = "nikon"', "no built-in sensor 'nikon'"),
        ("steps = [0, 1.5708, 3.1416, 4.7124]", "looks like radians"),
        ("steps = [0, 180]", "at least 3"),
        ("shape = [4, 480.5, 640]", "whole number"),
        ("depth_range = [5, 1]", "reversed"),
        ("axes = 4", "not text"),
        ('axes = "nnhw"', "each once"),
        ('dtype = "object"', "no number type"),
        ('encoding = "gray12"', "choose plain"),
        ("negate_steps = 2", "neither true nor false"),
        ("intrinsics = [1, 2, 3]", "fx, fy, cx and cy"),
    ],
)
def test_mistakes_are_named_with_their_file(text, message):
    with pytest.raises(InputError, match=f"p.toml.*{message}"):
        from_text(text)


scalars = st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=6), st.dates())


@pytest.mark.parametrize("field", [field.name for field in dataclasses.fields(SensorProfile)])
@given(value=st.one_of(scalars, st.lists(scalars, max_size=4)))
def test_any_value_is_refused_or_survives_being_saved(field, value):
    try:
        profile = SensorProfile(**{"axes": "nhw", field: value})
    except InputError:
        return
    write_profile(profile, "p.toml")
    assert read_profile("p.toml") == profile


def test_a_profile_can_build_on_a_built_in_one():
    profile = from_text('base = "Sony"\nshape = [4, 240, 320]')
    assert (profile.shape, profile.encoding) == ((4, 240, 320), "signed12")


def test_each_built_in_and_example_profile_says_whether_it_has_met_a_real_file():
    profiles = built_in_profiles()
    assert list(profiles) == [
        *("arducam", "arducam-vga", "espros-epc660", "kinect-v2"),
        *("melexis-mlx75027", "pmd", "sony-imx556"),
    ]
    examples = [
        read_profile(path) for path in (Path(__file__).parents[2] / "calibration/profiles").glob("*.toml")
    ]
    assert examples
    assert all(
        profile.description and profile.met_real_file is False for profile in [*profiles.values(), *examples]
    )


def test_saved_options_repeat_the_import_and_yield_to_new_ones(imported):
    path = npy("a.npy", counts(room(), steps_deg=(0, -180, -90, -270)).transpose(2, 3, 1, 0) + 2048)
    options = "--axes hwnf --steps 0 180 90 270 --negate-steps --encoding offset12 --save-profile p.toml"
    first = imported(path, *FREQUENCIES, *options.split())
    again = imported(path, "--sensor", "p.toml")
    np.testing.assert_array_equal(again.samples, first.samples)
    np.testing.assert_allclose(np.degrees(again.sensor.phase_steps_rad), [0, -180, -90, -270])
    changed = imported(path, "--sensor", "p.toml", "--no-negate-steps")
    np.testing.assert_allclose(np.degrees(changed.sensor.phase_steps_rad), [0, 180, 90, 270])
