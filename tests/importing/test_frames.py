"""Frames with extra images and rows, taps, unequal steps and other components, and the vendors' own."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, strategies as st
from raw_data import FREQUENCIES, counts, distance_of, npy, phases, room, save_espros, save_hdf5, waves

from tofrecon import Capture, DataWarning, Sensor, Status, read_capture, read_result, write_capture
from tofrecon.io import SensorProfile, import_capture, open_recording
from tofrecon.io._text import command_line

pytestmark = pytest.mark.filterwarnings("error")

ROOM = room()
SAMPLES = counts(ROOM) + 1000
PAGES = SAMPLES.reshape(8, 24, 32)
GREY = np.full((1, 24, 32), 77, np.int16)
NINE = np.concatenate([GREY, PAGES])


def tiff(pages):
    tifffile.imwrite("a.tif", pages, photometric="minisblack", metadata=None)
    return "a.tif"


@pytest.mark.parametrize(
    ("write", "options", "frames"),
    [
        (lambda: npy("a.npy", NINE), "--images 1:", 1),
        (lambda: npy("a.npy", np.roll(NINE, -1, 0)), "--images :8", 1),
        (lambda: npy("a.npy", NINE.transpose(1, 2, 0)), "--images -8: --axes hwfn", 1),
        (lambda: npy("a.npy", [NINE] * 2), "--images 1:", 2),
        (lambda: tiff(np.tile(NINE, (3, 1, 1))), "--images 1:", 3),
        (lambda: npy("a.npy", NINE.reshape(-1, 32)), "--images 1: --shape 9 24 32", 1),
        (lambda: npy("a.npy", NINE[[0, 1, 5, 2, 6, 3, 7, 4, 8]]), "--images 1: --axes nfhw", 1),
        (lambda: npy("a.npy", NINE[[[1, 2, 3, 4, 0], [5, 6, 7, 8, 0]]]), "--images 0:4 5:9", 1),
        (lambda: npy("a.npy", NINE[[[1, 2, 3, 4, 0], [5, 6, 7, 8, 0]]]), "--images :-1", 1),
    ],
)
def test_extra_images_are_dropped(imported, write, options, frames):
    capture = imported(write(), *FREQUENCIES, *options.split())
    assert capture.frame_count == frames
    np.testing.assert_array_equal(capture.frame(-1).samples, SAMPLES)


def test_an_extra_image_can_be_dropped_from_a_capture_that_took_it_for_a_step():
    write_capture(Capture(NINE[None, :5], Sensor([2e7], 5)), "a.h5")
    with pytest.warns(DataWarning, match="even steps are assumed"):
        import_capture("a.h5", "b.h5", sensor=SensorProfile(images="1:"))
    np.testing.assert_allclose(distance_of(read_capture("b.h5")), ROOM, atol=1e-3)


def test_a_run_of_pages_that_does_not_show_its_frames_is_reported():
    profile = SensorProfile(images=":8", frequencies_hz=[2e7, 5e7])
    with pytest.warns(DataWarning, match="--shape 9 24 32"):
        open_recording(tiff(np.tile(NINE, (2, 1, 1))), sensor=profile).close()


@pytest.mark.parametrize(("order", "images"), [(slice(None), "1:"), ([*range(1, 9), 0], ":-1")])
def test_the_hint_for_an_extra_image_works(refused, imported, order, images):
    options = npy("a.npy", NINE[order]), *FREQUENCIES
    hint = refused("import", *options, "-o", "b.h5").split("suggests ")[1].split()
    assert hint == ["--images", images]
    np.testing.assert_array_equal(imported(*options, *hint).samples, SAMPLES)


slices = st.builds(slice, st.sampled_from([None, 1, -20]), st.sampled_from([None, -2, 22]), st.integers(1, 2))


@given(slices, slices, st.booleans(), st.booleans())
def test_cuts_and_flips_also_apply_to_stored_images_and_the_stored_lens(
    rows, columns, flip_rows, flip_columns
):
    offsets = np.random.default_rng(0).normal(size=(2, 24, 32))
    stored = {"raw": SAMPLES, "phase_offset_rad": offsets, "reference_distance_m": ROOM}
    stored |= {
        "intrinsics": [[30, 0.1, 14], [0, 31, 13], [0, 0, 1]],
        "distortion": np.linspace(0.01, 0.03, 14),
    }
    window = SensorProfile(rows=rows, columns=columns, flip_rows=flip_rows, flip_columns=flip_columns)
    captures = []
    for profile in SensorProfile(), window:
        with open_recording(save_hdf5("a.h5", stored), sensor=profile, frequencies=[2e7, 5e7]) as recording:
            captures.append(recording.read())
    whole, cut = captures
    y, x = 1 - 2 * flip_rows, 1 - 2 * flip_columns

    def kept(images):
        return images[..., rows, columns][..., ::y, ::x]

    np.testing.assert_array_equal(cut.samples, kept(SAMPLES))
    np.testing.assert_array_equal(cut.sensor.phase_offset_rad, kept(offsets))
    np.testing.assert_array_equal(cut.reference_distance_m, kept(ROOM))
    rays = [np.moveaxis(capture.camera.rays(capture.shape), -1, 0) for capture in captures]
    np.testing.assert_allclose(
        rays[1], kept(np.moveaxis(whole.camera.rays((24, 32)) * (x, y, 1), -1, 0)), atol=1e-8
    )


@pytest.mark.parametrize(
    ("options", "message"), [("--rows 40:", "none of the 24 rows"), ("--columns 1-3", "no Python slice")]
)
def test_slices_that_cannot_be_meant_are_refused(refused, options, message):
    assert message in refused("import", npy("a.npy", SAMPLES), "-o", "b.h5", *FREQUENCIES, *options.split())


TAP_STEPS = 0, 90, 180, 270, 180, 270, 0, 90
# The taps differ in gain and offset, and their mean is SAMPLES.
A, B = 1.25 * counts(ROOM) + 700, 0.75 * counts(ROOM, steps_deg=TAP_STEPS[4:]) + 1300


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (lambda: [save_hdf5("a.h5", {"A": A, "B": B})], "--dataset A B"),
        (lambda: [save_hdf5("a.h5", {"A": [A] * 2, "B": [B] * 2})], "--dataset A B --axes tfnhw"),
        (lambda: [save_hdf5("a.h5", {"A": A.T, "B": B.T})], "--dataset A B --axes whnf"),
        (lambda: [npy("a.npy", A), npy("b.npy", B)], ""),
        (lambda: [npy("a.npy", [A, B])], ""),
    ],
)
def test_two_taps_are_averaged_step_by_step(imported, write, options):
    capture = imported(*write(), *FREQUENCIES, "--steps", *TAP_STEPS, *options.split())
    np.testing.assert_array_equal(capture.frame(-1).samples, SAMPLES)
    np.testing.assert_allclose(distance_of(capture.frame(0)), ROOM, atol=1e-3)


def test_a_saturated_tap_spoils_its_step_and_taps_of_other_steps_are_kept_apart(imported):
    second = B.copy()
    second[1, 0, 2, 3] = 4095
    options = *FREQUENCIES, "--saturation-level", 4095, "--steps"
    capture = imported(npy("a.npy", [A, second]), *options, *TAP_STEPS)
    assert np.argwhere(capture.saturated()).tolist() == [[1, 2, 2, 3]]
    halves = npy("a.npy", SAMPLES[:, :2]), npy("b.npy", SAMPLES[:, 2:])
    np.testing.assert_array_equal(imported(*halves, *options, 4).samples, SAMPLES)


def test_taps_are_suggested_and_not_silently_taken_for_frames(cli):
    path = save_hdf5("a.h5", {"tapA": A[0], "tapB": B[0]})
    cli(*shlex.split(cli("info", path).out.splitlines()[-1].replace(" F", " 20MHz"))[1:])
    np.testing.assert_array_equal(read_capture("capture.h5").samples, SAMPLES[:1])
    with pytest.warns(DataWarning, match="If they are taps"):
        open_recording(path, sensor=SensorProfile(datasets="tap*"), frequencies=2e7).close()


THREE, FIVE = (waves(ROOM, [f], np.arange(n) * 360 / n)[0] + 1000 for f, n in [(20, 3), (50, 5)])


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (lambda: [save_hdf5("a.h5", {"a": THREE, "b": FIVE})], "--dataset a b"),
        (lambda: [save_hdf5("a.h5", {"a": [THREE] * 2, "b": [FIVE] * 2})], "--dataset a b --axes tnhw"),
        (lambda: [npy("a.npy", THREE), npy("b.npy", FIVE)], ""),
        (lambda: [npy("a.npy", [*THREE, *FIVE])], "--steps 3 5"),
        (lambda: [npy("a.npy", [*THREE[::-1], *FIVE])], "--steps 240 120 0 / 5"),
        (lambda: [npy("a.npy", [*THREE, *FIVE])], "--steps 0 120 240 0 72 144 216 288"),
        (
            lambda: [npy("a.npy", np.add([waves(ROOM)[0], waves(ROOM)[1, ::-1]], 1000))],
            "--steps 4 / 270 180 90 0",
        ),
    ],
)
def test_steps_that_differ_between_frequencies_become_four(imported, write, options):
    capture = imported(*write(), *FREQUENCIES, *options.split())
    np.testing.assert_allclose(capture.frame(-1).samples, waves(ROOM) + 1000, atol=1e-6)


def test_the_suggestion_for_unequal_steps_takes_all_frequencies(cli):
    command = cli("info", save_hdf5("a.h5", {"f1": THREE, "f2": FIVE})).out.splitlines()[-1]
    cli(*shlex.split(command.replace("F1 F2", "20MHz 50MHz"))[1:])
    np.testing.assert_allclose(read_capture("capture.h5").samples, waves(ROOM) + 1000, atol=1e-6)


def test_a_saturated_step_spoils_only_its_own_frequency(imported):
    stored = np.array([*THREE, *FIVE])
    stored[4, 2, 3] = 4095
    capture = imported(npy("a.npy", stored), *FREQUENCIES, "--steps", 3, 5, "--saturation-level", 4095)
    assert np.argwhere(capture.saturated()).tolist() == [[1, step, 2, 3] for step in range(4)]


PHASE = phases(ROOM)
LENGTH = np.broadcast_to(500 / ROOM, PHASE.shape)


@pytest.mark.parametrize(
    ("parts", "components", "amplitude"),
    [
        ([np.cos(PHASE), np.sin(PHASE), LENGTH], "iq-amplitude", LENGTH),
        ([LENGTH * np.cos(PHASE), LENGTH * np.sin(PHASE), LENGTH], "IQA", LENGTH),
        ([LENGTH, np.sin(PHASE), np.cos(PHASE)], "amplitude-qi", LENGTH),
        ([PHASE], "phase", 1),
    ],
)
def test_three_components_or_one(imported, parts, components, amplitude):
    stored = np.stack(parts, axis=1).squeeze()
    capture = imported(npy("a.npy", stored), *FREQUENCIES, "--components", components)
    np.testing.assert_allclose(
        capture.sensor.phasors(capture.samples), amplitude * np.exp(1j * PHASE), atol=1e-6
    )


@pytest.mark.parametrize(
    ("store", "options"),
    [
        (lambda s: s, "--encoding signed12"),
        (lambda s: s + 2048, "--encoding offset12"),
        (lambda s: (s << 4) + 5, "--encoding signed12 --shift 4"),
        (lambda s: (s + 2048).astype("u2") << 4, "--encoding offset12 --shift 4"),
    ],
)
def test_the_negative_end_is_saturated_too(imported, store, options):
    true = np.maximum(counts(ROOM) - 1300, -2048)
    capture = imported(npy("a.npy", store(true)), *FREQUENCIES, *options.split())
    np.testing.assert_array_equal(capture.samples, np.where(true == -2048, np.inf, true))


def test_a_clipped_pixel_is_flagged_in_the_result(cli):
    stored = counts(ROOM)[:, [0, 3]]
    stored[0, 1, 5, 6] = -2048
    options = "--components iq --encoding signed12 -o b.h5"
    cli("import", npy("a.npy", stored), *FREQUENCIES, *options.split())
    cli("reconstruct", "b.h5", "-o", "c.h5", "--method", "closed-form")
    assert np.argwhere(read_result("c.h5").status & Status.SATURATED).tolist() == [[5, 6]]


def test_left_aligned_values_are_told_their_shift():
    profile = SensorProfile(encoding="offset12", frequencies_hz=[2e7, 5e7])
    path = npy("a.npy", (SAMPLES + 1048).astype("u2") << 4)
    with open_recording(path, sensor=profile) as recording, pytest.warns(DataWarning, match="--shift 4"):
        recording.read()


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4"])
def test_espros_samples_with_a_codes_bits_stay_samples(imported, dtype):
    true = counts(ROOM, [12], (0, -90, -180, -270)).astype(float)
    true[0, :, 3, 4] = -1534, -1533, 1534, 1533
    stored = true.astype(int)
    if dtype != "i2":
        stored[0, 0, 8, 9], true[0, 0, 8, 9] = 64003, np.inf
    capture = imported(save_espros("a.h5", stored.astype(dtype)), "--frequencies", "12MHz")
    np.testing.assert_array_equal(capture.samples[0], true[:, :, ::-1])


def test_espros_codes_that_a_signed_type_wrapped_are_reported():
    stored = counts(ROOM, [12], (0, -90, -180, -270))
    stored[0, :2, 4:9, 4:9] = 64003 - 2**16
    with (
        open_recording(save_espros("a.h5", stored), frequencies=12e6) as recording,
        pytest.warns(DataWarning, match="--saturation-codes -1534 -1533"),
    ):
        recording.read()


@pytest.mark.parametrize("amplitude", [60, 400, 1000])
@pytest.mark.parametrize("distance", [ROOM, np.full(ROOM.shape, 1.1)], ids=["room", "wall"])
def test_the_melexis_error_flag_is_noticed_and_can_be_read(imported, amplitude, distance):
    true = counts(distance, [50], (180, 0, 270, 90), amplitude).astype(float)
    stored = (true % 2048).astype("u2")
    stored[0, 1, 2:4], true[0, 1, 2:4] = stored[0, 1, 2:4] | 2048, np.nan
    options = [npy("a.npy", stored), "--sensor", "melexis", "--frequencies", "50MHz"]
    with (
        open_recording("a.npy", sensor="melexis", frequencies=5e7) as recording,
        pytest.warns(DataWarning, match="error flag") as caught,
    ):
        recording.read()
    remedy = str(caught[0].message).split("import them with ")[1].split()
    np.testing.assert_array_equal(imported(*options, *remedy).samples, true)


def test_a_pmd_dump(imported):
    distance = room((172, 224))
    stored = np.full((2, 9, 173, 224), 0xABCD, "<u2")
    stored[:, 1:, 1:] = (counts(distance, (80.32, 60.24)).reshape(8, 172, 224) + 2048).astype("u2") << 4
    stored.tofile("a.bin")
    capture = imported("a.bin", "--sensor", "pmd")
    assert (capture.frame_count, capture.sensor.frequencies_hz.tolist()) == (2, [80.32e6, 60.24e6])
    s0, s1, s2, s3 = stored[1, 1:5, 1:].astype(float)
    by_vendor = np.arctan2(s3 - s1, s0 - s2) * 299_792_458 / (4 * np.pi * 80.32e6)
    turn = np.exp(4j * np.pi * 80.32e6 / 299_792_458 * (distance_of(capture.frame(1)) - by_vendor))
    np.testing.assert_allclose(turn, 1, atol=1e-5)


@pytest.mark.parametrize("command", ["info", "import -o b.h5", "reconstruct -o b.h5 --method closed-form"])
def test_users_of_the_sony_profile_are_told_that_its_sign_is_unverified(cli, command):
    path = npy("a.npy", counts(ROOM, [50], (0, 180, 90, 270)))
    assert "unverified" in cli(*command.split(), path, "--sensor", "sony", "--frequencies", "50MHz").out


def test_the_suggestion_for_a_folder_counts_its_frequencies_and_extra_images(cli):
    Path("my frames").mkdir()
    for number, page in enumerate(NINE):
        npy(f"my frames/{number}.npy", page)
    with warnings.catch_warnings(action="error"):
        command = cli("info", "my frames").out.splitlines()[-1]
    cli(*shlex.split(command.replace("F1 F2", "20MHz 50MHz"))[1:])
    np.testing.assert_array_equal(read_capture("capture.h5").samples, SAMPLES)


def test_commands_are_quoted_for_windows_there(monkeypatch):
    words = "C:\\data\\a.h5", "my frames\\", "a&b.h5", "raw/*", 'say "x"', "1:"
    assert shlex.split(command_line(*words)) == list(words)
    monkeypatch.setattr("sys.platform", "win32")
    assert command_line(*words) == r"""C:\data\a.h5 "my frames\\" "a&b.h5" "raw/*" "say \"x\"" 1:"""
