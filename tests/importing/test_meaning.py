"""Steps, encodings, components, frequencies and the values that go with each frame."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from raw_data import (
    FREQUENCIES,
    counts,
    distance_of,
    npy,
    phases,
    room,
    save_espros,
    save_hdf5,
    save_mat,
    save_mat73,
)

from tofrecon import Capture, DataWarning, InputError, Sensor, read_result, write_capture
from tofrecon.io import SensorProfile, import_capture, open_recording, parse_frequencies
from tofrecon.model import Trapezoid

pytestmark = pytest.mark.filterwarnings("error")

ROOM = room()
PHASE = phases(ROOM)
AMPLITUDE = np.full_like(PHASE, 700)
PHASOR = AMPLITUDE * np.exp(1j * PHASE)


def decoded(stored, **settings):
    path = npy("a.npy", np.broadcast_to(stored, (4, 5, len(stored))))
    with open_recording(path, sensor=SensorProfile(**settings), frequencies=2e7) as recording:
        return recording.read().samples[0, 0, 0]


@pytest.mark.parametrize(
    ("true_steps", "options"),
    [
        ((0, 180, 90, 270), "--steps 0 180 90 270"),
        ((270, 0, 180, 90), "--steps 270 0 180 90"),
        ((0, -90, -180, -270), "--steps 0 -90 -180 -270"),
        ((0, -90, -180, -270), "--negate-steps"),
        ((0, -180, -90, -270), "--steps 0,180,90,270 --negate-steps"),
        ((0, 120, 240), ""),
        ((0, 72, 144, 216, 288), "--steps 5"),
    ],
)
def test_steps_in_any_order_and_of_either_sign(imported, true_steps, options):
    capture = imported(npy("a.npy", counts(ROOM, steps_deg=true_steps)), *FREQUENCIES, *options.split())
    np.testing.assert_allclose(distance_of(capture), ROOM, atol=1e-3)


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ((PHASOR.real, PHASOR.imag), "--components iq"),
        ((PHASOR.imag, PHASOR.real), "--components Q/I"),
        ((PHASOR.real, -PHASOR.imag), "--components iq --negate-steps"),
        (np.rint([PHASOR.real, PHASOR.imag]).astype(int) % 4096, "--components iq --encoding signed12"),
        ((np.angle(PHASOR), AMPLITUDE), "--components phase-amplitude"),
        ((AMPLITUDE, np.degrees(PHASE)), "--components amplitude-phase --phase-turn 360"),
        (
            np.rint([PHASE / np.pi * 2048, AMPLITUDE]).astype("u2"),
            "--components phase+amplitude --phase-turn 4096",
        ),
    ],
)
def test_two_components_become_four_steps(imported, parts, options):
    capture = imported(npy("a.npy", np.stack(parts, axis=1)), *FREQUENCIES, *options.split())
    np.testing.assert_allclose(distance_of(capture), ROOM, atol=2e-3)
    np.testing.assert_allclose(abs(capture.sensor.phasors(capture.samples)), 700, atol=1)


@pytest.mark.parametrize("save", [save_hdf5, save_mat, save_mat73])
def test_complex_numbers_are_i_and_q(imported, save):
    path = save(Path("a.mat"), {"z": PHASOR.transpose(1, 2, 0)})
    np.testing.assert_allclose(distance_of(imported(path, "--axes", "hwf", *FREQUENCIES)), ROOM, atol=1e-6)


def test_one_bad_component_spoils_its_pixel_at_that_frequency_only(imported):
    stored = np.stack([PHASE, AMPLITUDE], axis=1)
    stored[0, 1, 2, 3], stored[1, 0, 4, 5] = 4095, -1
    options = "--components phase-amplitude --saturation-level 4095 --invalid-codes -1"
    capture = imported(npy("a.npy", stored), *FREQUENCIES, *options.split())
    assert np.argwhere(capture.saturated().all(axis=1)).tolist() == [[0, 2, 3]]
    assert np.argwhere(np.isnan(capture.samples).all(axis=1)).tolist() == [[1, 4, 5]]
    assert np.isnan(capture.usable_samples()).sum() == 8


@pytest.mark.parametrize("dtype", ["u2", ">u2", "i2", "i4", "f4", "f8"])
def test_twelve_bit_encodings(dtype):
    stored = np.array([0, 1, 0x7FF, 0x800, 0x801, 0xFFF], dtype)
    assert decoded(stored, encoding="signed12").tolist() == [0, 1, 2047, np.inf, -2047, -1]
    assert decoded(stored, encoding="offset12").tolist() == [np.inf, -2047, -1, 0, 1, 2047]
    assert decoded(stored, encoding="unsigned12").tolist() == stored.tolist()


@given(st.integers(8, 16), st.data())
def test_signed_values_come_back_whether_or_not_their_sign_was_extended(bits, data):
    half = 2 ** (bits - 1)
    values = np.array(data.draw(st.lists(st.integers(1 - half, half - 1), min_size=5, max_size=9)))
    for stored in (values % 2**bits).astype("u2"), values.astype("u2"), values.astype("i2"), values * 1.0:
        assert decoded(stored, encoding=f"signed{bits}").tolist() == values.tolist()


@pytest.mark.parametrize(
    ("encoding", "level"), [("signed12", 2047), ("offset12", 2047), ("unsigned12", 4095)]
)
def test_the_largest_value_of_an_encoding_is_saturated(imported, encoding, level):
    stored = counts(ROOM) % 4096 if encoding == "signed12" else counts(ROOM) + 2048
    assert imported(npy("a.npy", stored), *FREQUENCIES, "--encoding", encoding).saturation_level == level


@pytest.mark.parametrize("dtype", ["u2", "i2", "i4", "f4"])
def test_codes_are_matched_before_decoding(dtype):
    stored = np.array([5, 40003, 40002, 4095, 7]).astype(dtype)
    samples = decoded(stored, encoding="signed12", saturation_codes="40002 0x9C43", invalid_codes=7)
    np.testing.assert_array_equal(samples, [5, np.inf, np.inf, -1, np.nan])


def test_values_that_the_encoding_cannot_hold_are_reported():
    with pytest.warns(DataWarning, match="40% of the stored values, which run from 1 to 9000, do not fit"):
        decoded(np.array([1, 2, 3, 5000, 9000], "u2"), encoding="signed12")


def test_phases_in_another_unit_are_reported():
    path = npy("a.npy", np.stack([np.degrees(PHASE), AMPLITUDE], axis=1))
    with pytest.warns(DataWarning) as caught:
        import_capture(
            path, "out.h5", sensor=SensorProfile(components="phase-amplitude"), frequencies=[2e7, 5e7]
        )
    assert "--phase-turn" in str(caught[0].message)


@pytest.mark.parametrize(
    "written",
    [
        "90MHz",
        "90 mhz",
        "90e6",
        " 90.0 MHZ ",
        ["90", "MHz"],
        "0.09GHz",
        "90000 kHz",
        "9E+7Hz",
        9e7,
        np.array([9e7]),
    ],
)
def test_a_frequency_however_it_is_written(written):
    assert parse_frequencies(written) == (90e6,)


def test_lists_of_frequencies():
    assert parse_frequencies("80.32MHz,16 MHz; 1.2e8") == (80.32e6, 16e6, 120e6)


@pytest.mark.parametrize(
    "written", ["90", 90, [90, 120], "1,5 MHz", "90Hz", "-90MHz", "nan", "1e999", "90M", "", "MHz"]
)
def test_what_is_no_certain_frequency_is_refused(written):
    with pytest.raises(InputError, match="MHz"):
        parse_frequencies(written)


@pytest.mark.parametrize(
    "stored", [{"frequencies_hz": [20e6, 50e6]}, {"Freq_MHz": [20, 50]}, {"freqs": [2e7, 5e7]}]
)
def test_stored_frequencies_are_used_if_their_unit_is_certain(imported, stored):
    for path in (
        save_hdf5("a.h5", {"raw": counts(ROOM)} | stored),
        save_hdf5("b.h5", {"raw": counts(ROOM)}, **stored),
    ):
        assert imported(path).sensor.frequencies_hz.tolist() == [20e6, 50e6]


@pytest.mark.parametrize(
    "names", [("raw", "frequencies"), ("raw", "frequencies_hz"), ("samples", "frequencies_hz")]
)
def test_stored_megahertz_are_never_taken_for_hertz(imported, refused, names):
    path = save_hdf5("a.h5", dict(zip(names, [counts(ROOM), [20, 50]], strict=True)))
    assert "MHz" in refused("import", path, "-o", "out.h5")
    assert imported(path, *FREQUENCIES).sensor.frequencies_hz.tolist() == [20e6, 50e6]


def test_stated_frequencies_that_differ_from_the_stored_ones_are_reported():
    path = save_hdf5("a.h5", {"raw": counts(ROOM), "freqs": [20, 60]})
    with pytest.warns(DataWarning, match=r"stores freqs = \[20.0, 60.0\], but 20MHz 50MHz is stated"):
        import_capture(path, "out.h5", frequencies=[2e7, 5e7])


@pytest.mark.parametrize(("name", "dtype"), [("frames_0", "i4"), ("frames_0", "u2"), ("frames", "f4")])
def test_an_espros_recording_needs_only_the_frequency(cli, name, dtype):
    dcs = counts(ROOM, [12], (0, -90, -180, -270)).astype(int)
    d0, d1, d2, d3 = dcs[0]
    vendor_distance = (np.arctan2(d3 - d1, d2 - d0) + np.pi) * 299_792_458 / (4 * np.pi * 12e6)
    dcs[0, :, 3, 4] = 64003, 64003, 64002, 64003
    vendor_distance[3, 4] = np.nan
    frames = dcs.repeat(2, axis=0).astype(dtype)
    path = save_espros("a.h5", frames, name, image_type=np.bytes_("DCS"), modulation_frequencies=[6, 12, 24])
    cli("reconstruct", path, "--frequencies", "12", "mhz", "-o", "out.h5", "--method", "closed-form")
    result = read_result("out.h5")
    np.testing.assert_allclose(result.depth, [vendor_distance[::-1]] * 2, atol=1e-4)
    assert result.timestamps_s.tolist() == [1.7e9, 1.7e9 + 0.1]


@pytest.mark.parametrize(("sensor", "added_rad"), [("sony", 0), ("MLX75027", np.pi)])
def test_sony_and_melexis_dumps(imported, sensor, added_rad):
    stored = counts(room((480, 640)), [50], np.array([0, 180, 90, 270]) + np.degrees(added_rad))
    p0, p180, p90, p270 = stored[0].astype(float)
    phase = (np.arctan2(p270 - p90, p0 - p180) + added_rad) % (2 * np.pi)
    distance = phase * 299_792_458 / (4 * np.pi * 50e6)
    stored = (stored % 4096).astype("<u2")
    stored[0, :2, 0, 0] = 0x7FF, 0x800
    stored.tofile("a.raw")
    capture = imported("a.raw", "--sensor", sensor, "--frequencies", "50MHz")
    assert np.argwhere(capture.saturated()).tolist() == [[0, 0, 0, 0], [0, 1, 0, 0]]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(distance_of(capture)[1:], distance[1:], atol=1e-3)


def test_a_kinect_frame_needs_nothing_but_its_profile(imported):
    stored = counts(ROOM, (80, 16, 120), (0, 120, 240)).reshape(9, *ROOM.shape)
    stored[4, 1, 2] = 32767
    capture = imported(npy("a.npy", stored), "--sensor", "kinect2")
    assert capture.sensor.frequencies_hz.tolist() == [80e6, 16e6, 120e6]
    assert np.argwhere(capture.saturated()).tolist() == [[1, 1, 22, 29]]
    np.testing.assert_allclose(distance_of(capture), ROOM[::-1, ::-1] % 1.8737029, atol=1e-3)


def test_a_sweep_from_one_recording_at_each_distance(imported):
    walls = {1.0: 2, 1.5: 1, 2.5: 3}
    paths = [
        save_espros(f"{wall}.h5", counts(np.full((8, 8), wall), [12] * frames, (0, -90, -180, -270)))
        for wall, frames in walls.items()
    ]
    options = "--frequencies 12MHz --intrinsics 9 9 4 4 --distortion -1e-3 0 0 0 --temperatures 31.5"
    sweep = imported(*paths, "--wall-distances", *walls, *options.split())
    assert sweep.wall_distance_m.tolist() == [1, 1, 1.5, 2.5, 2.5, 2.5]
    np.testing.assert_allclose(
        [distance_of(sweep.frame(t))[0, 0] for t in range(6)], sweep.wall_distance_m, atol=2e-3
    )
    assert sweep.temperature_c.tolist() == [31.5] * 6
    np.testing.assert_allclose(sweep.timestamps_s - 1.7e9, [0, 0.1, 0, 0, 0.1, 0.2], atol=1e-6)
    assert (sweep.camera.matrix[0].tolist(), sweep.camera.distortion[0]) == ([9, 0, 4], -1e-3)


def test_arrays_with_a_captures_names_or_stated_ones_are_carried_over(imported):
    variables = {
        "samples": np.array([counts(ROOM, steps_deg=(0, 180, 90, 270))] * 2),
        "frequencies_hz": [20e6, 50e6],
        "phase_steps_rad": np.radians([0, 180, 90, 270]),
        "intrinsics": [[30, 0, 16], [0, 31, 12], [0, 0, 1]],
        "reference_distance_m": np.array([ROOM] * 2),
        "chip": [40, 41],
    }
    capture = imported(save_mat("a.mat", variables), "--temperatures", "chip", "--depth-range", 0.5, 3)
    np.testing.assert_allclose(distance_of(capture.frame(1)), capture.reference_distance_m[1], atol=1e-3)
    assert capture.temperature_c.tolist() == [40, 41]
    assert (capture.camera.matrix[1, 1], capture.depth_range_m) == (31, (0.5, 3))


def test_importing_a_capture_corrects_it_and_keeps_the_rest(imported):
    samples = counts(ROOM, steps_deg=(0, -180, -90, -270))
    write_capture(
        Capture(samples, Sensor([2e7, 4e7], 4, Trapezoid()), ground_truth_m=ROOM, upsample=2), "a.h5"
    )
    options = "--steps 0 180 90 270 --negate-steps --saturation-level 950 --temperatures 20"
    capture = imported("a.h5", *FREQUENCIES, *options.split())
    np.testing.assert_allclose(distance_of(capture), capture.ground_truth_m, atol=1e-3)
    assert capture.sensor.frequencies_hz.tolist() == [20e6, 50e6]
    assert capture.sensor.waveforms[0](1.0) == pytest.approx(Trapezoid()(1.0))
    assert (capture.upsample, capture.saturation_level, capture.temperature_c) == (2, 950, 20)


def test_a_capture_is_not_decoded_a_second_time():
    write_capture(Capture(counts(ROOM), Sensor([2e7, 5e7])), "a.h5")
    with (
        pytest.warns(DataWarning, match="already a tofrecon capture"),
        open_recording("a.h5", sensor="sony") as file,
    ):
        np.testing.assert_allclose(distance_of(file.read()), ROOM, atol=1e-3)
