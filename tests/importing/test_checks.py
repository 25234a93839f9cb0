"""`check_capture` names each fault, and is silent on sound data."""

import importlib.util
import sys
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, strategies as st
from raw_data import FREQUENCIES, MHZ, counts, npy, phases, room, waves

from tofrecon import Capture, DataWarning, Sensor, read_capture, write_capture
from tofrecon.cli import main
from tofrecon.io import check_capture
from tofrecon.model import FourierSeries

pytestmark = pytest.mark.filterwarnings("error")

ROOM = room((60, 80))
SENSOR = Sensor(np.array(MHZ) * 1e6)


def noisy(samples, sigma=5):
    return np.rint(np.random.default_rng(0).normal(samples, sigma)).astype(np.int16)


def lit(**options):
    return noisy(waves(ROOM, amplitude=600 / ROOM**2, **options))


def problem(capture):
    with pytest.warns(DataWarning) as caught:
        (message,) = check_capture(capture)
    assert [str(warning.message) for warning in caught] == [message]
    return message


def with_sensor(capture, **changes):
    return replace(capture, sensor=replace(capture.sensor, **changes))


FAULTS = {
    "all missing or saturated": np.full((2, 4, 60, 80), np.nan),
    "at 50 MHz are all the same at every phase step": lit() * np.array([1, 0])[:, None, None, None],
    "--encoding signed12": lit().astype("u2") % 4096,
    "--encoding signed16": lit().astype("u2"),
    "--encoding offset12": lit() % 4096 - 2048,
    "bytes swapped": (lit() + 2048).byteswap(),
    "--saturation-codes 64003": np.where(ROOM < 0.7, 64003, lit().astype(int)),
    "--saturation-level 4095": np.minimum(lit() + 3500, 4095),
    "--saturation-codes -2048": np.maximum(lit() - 1500, -2048),
    "--saturation-codes 0": np.maximum(lit() + 500, 0),
    "they fit --steps 0 180 90 270": lit(steps_deg=(0, 180, 90, 270)),
    "they fit --steps 0 90 270 180": lit(steps_deg=(0, 90, 270, 180)),
    "check the --steps, --axes and --images": lit() + lit(mhz=(40, 100), steps_deg=(0, 180, 0, 180)),
    "pixels have little in common": noisy(np.zeros((2, 4, 60, 80))),
    "seem to be swapped": lit(mhz=MHZ[::-1]),
    "do not change as 2 to 5 across the image: they fit 1 to 4": lit(mhz=(20, 80)),
    "opposite directions": np.array([lit()[0], lit()[1, [0, 3, 2, 1]]]),
    "tofrecon calibrate": np.array([lit()[0], lit()[1, [1, 2, 3, 0]]]),
    "brighter with distance": lit(steps_deg=(0, -90, -180, -270)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_named(message):
    assert message in problem(Capture(FAULTS[message], SENSOR))


def test_swapped_rows_and_columns_of_a_dump():
    samples = noisy(waves(room((120, 160)), [100])).reshape(1, 4, 160, 120)
    assert "rows have little in common" in problem(Capture(samples, Sensor([1e8])))


def test_a_stated_range_shows_the_wrong_sign_even_in_even_light():
    capture = Capture(counts(ROOM, steps_deg=(0, -90, -180, -270)), SENSOR, depth_range_m=(0.5, 4))
    assert "mirror image" in problem(capture)


def test_the_order_suggested_for_five_steps_is_the_true_one():
    samples = lit(steps_deg=(0, 144, 288, 72, 216))
    assert "--steps 0 144 288 72 216" in problem(Capture(samples, Sensor(SENSOR.frequencies_hz, 5)))


def test_known_offsets_and_those_of_a_sweep_are_no_fault():
    capture = Capture(FAULTS["tofrecon calibrate"], SENSOR)
    assert (
        check_capture(with_sensor(capture, phase_offset_rad=np.full((2, 60, 80), [[[0]], [[np.pi / 2]]])))
        == []
    )
    assert check_capture(replace(capture, reference_distance_m=ROOM)) == []


@pytest.mark.parametrize("steps", [3, 4, 8])
@pytest.mark.parametrize("level", [0, 2000], ids=["dark", "grey"])
@pytest.mark.parametrize("images", ["1:", ":-1"])
def test_an_extra_image_is_not_taken_for_a_step(steps, level, images):
    samples = lit(steps_deg=np.arange(steps) * 360 / steps) + 2000
    samples = np.insert(samples, 0 if images == "1:" else steps, noisy(np.full(ROOM.shape, level)), axis=1)
    assert problem(Capture(samples, Sensor(SENSOR.frequencies_hz, steps + 1))).endswith(f"--images {images}")


@pytest.mark.parametrize("mhz", [(12,), (30,), (100,), (20, 50), (90, 120)])
@pytest.mark.parametrize("depth_range_m", [None, (0.5, 3)])
def test_an_unstated_offset_is_not_taken_for_the_opposite_sign(mhz, depth_range_m):
    for offset in range(0, 360, 20):
        samples = lit(mhz=mhz, steps_deg=np.arange(4) * 90 + offset)
        with warnings.catch_warnings(action="ignore"):
            found = check_capture(Capture(samples, Sensor(np.array(mhz) * 1e6), depth_range_m=depth_range_m))
        assert all("own phase offsets" in text for text in found)


@pytest.mark.parametrize("length", [1, 1200 / ROOM**2], ids=["unit", "scaled"])
def test_i_q_and_amplitude_are_not_taken_for_three_steps(length):
    z, amplitude = length * np.exp(1j * phases(ROOM)), np.broadcast_to(600 / ROOM**2, (2, 60, 80))
    sensor = Sensor(SENSOR.frequencies_hz, 3)
    assert "iq-amplitude" in problem(Capture(np.stack([z.real, z.imag, amplitude], 1), sensor))
    assert "amplitude-iq" in problem(Capture(np.stack([amplitude, z.real, z.imag], 1), sensor))


def test_two_taps_may_have_unequal_backgrounds():
    steps = 0, 90, 180, 270, 180, 270, 0, 90
    samples = lit(steps_deg=steps) + np.repeat([1000, 1700], 4)[:, None, None]
    assert check_capture(Capture(samples, Sensor(SENSOR.frequencies_hz, np.radians(steps)))) == []


def test_known_offsets_may_differ_wildly_from_pixel_to_pixel():
    offsets = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 60, 80))
    samples = noisy(
        600 / ROOM**2 * np.cos((phases(ROOM) + offsets)[:, None] + SENSOR.phase_steps_rad[:, None, None])
    )
    assert check_capture(Capture(samples, replace(SENSOR, phase_offset_rad=offsets))) == []


def test_a_stated_waveform_may_be_far_from_a_cosine():
    pulse = FourierSeries((1j, 0.9, 0.7, 0.4))
    samples = pulse(phases(ROOM)[:, None] + SENSOR.phase_steps_rad[:, None, None])
    assert check_capture(Capture(samples, replace(SENSOR, waveforms=pulse))) == []


@given(
    st.sampled_from([(12,), (100,), (20, 50), (90, 120), (80, 16, 120), (80.32, 60.24), (17.3, 99.1)]),
    st.integers(3, 9),
    st.sampled_from([(1, 1), (3, 50), (12, 16), (60, 80)]),
    st.floats(0, 2),
    st.sampled_from([0, 3, 30, 150]),
    st.sampled_from([0, 2048]),
    st.integers(0, 999),
)
def test_sound_data_raise_no_alarm(mhz, steps, shape, relief, sigma, background, seed):
    rng = np.random.default_rng(seed)
    distance = rng.uniform(0.5, 3) + relief * room(shape)
    amplitude = rng.uniform(0.3, 1, shape) * 1500 * (distance.min() / distance) ** 2
    samples = noisy(background + waves(distance, mhz, np.arange(steps) * 360 / steps, amplitude), sigma)
    assert check_capture(Capture(samples, Sensor(np.array(mhz) * 1e6, steps))) == []


@pytest.mark.parametrize("name", ["office", "corner"])
def test_real_captures_pass_until_something_is_misstated(shared, name):
    capture = read_capture(shared / "real" / f"{name}.h5")
    steps = capture.sensor.phase_steps_rad
    assert check_capture(capture) == check_capture(replace(capture, depth_range_m=None)) == []
    assert "opposite sign" in problem(with_sensor(capture, phase_steps_rad=-steps))
    assert "--steps 0 90 180 270" in problem(with_sensor(capture, phase_steps_rad=steps[[0, 2, 1, 3]]))
    assert "swapped" in problem(with_sensor(capture, frequencies_hz=[70e6, 40e6]))


def test_the_scorecards_captures_raise_no_alarm(shared, monkeypatch):
    spec = importlib.util.spec_from_file_location("cases", shared / "scorecard" / "cases.py")
    cases = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "cases", cases)
    spec.loader.exec_module(cases)
    for scene in "Adirondack", "Piano", "Pipes", "Playroom", "Vintage":
        distance, albedo = (image[::3, ::3] for image in cases.read_scene(shared / "middlebury" / scene))
        for condition in cases.CONDITIONS.values():
            cases.simulate(distance, albedo, condition, seed=0).write("case.h5")
            assert check_capture(read_capture("case.h5")) == []


def test_import_warns_and_still_writes(cli):
    warnings.simplefilter("always")
    path = npy("a.npy", FAULTS["they fit --steps 0 180 90 270"])
    printed = cli("import", path, "-o", "out.h5", *FREQUENCIES)
    assert printed.err.startswith("tofrecon: warning: the samples do not follow the stated order")
    assert read_capture("out.h5").shape == (60, 80)


def test_the_offsets_of_a_sweep_may_vary_across_the_image():
    ramps = np.linspace(0, [2, -1], 80).T[:, None, None]
    samples = 900 * np.cos(phases(np.ones((60, 80)))[:, None] + SENSOR.phase_steps_rad[:, None, None] + ramps)
    assert "do not change as" in problem(Capture(samples, SENSOR))
    assert check_capture(Capture(samples, SENSOR, reference_distance_m=1.0)) == []


@pytest.mark.parametrize(
    "command",
    [
        "info a.h5",
        "import a.h5 -o b.h5",
        "reconstruct a.h5 -o b.h5 --method closed-form",
        "compare a.h5 -o b --methods closed-form",
        "calibrate a.h5 -o b.h5 --reference-distances 1",
    ],
)
def test_every_command_that_reads_samples_checks_them(capsys, command):
    write_capture(Capture(lit(steps_deg=(0, 180, 90, 270)), SENSOR), "a.h5")
    with warnings.catch_warnings(action="default", category=DataWarning):
        main(command.split())
    assert "they fit --steps 0 180 90 270" in capsys.readouterr().err


def test_a_window_s_light_is_not_taken_for_other_frequencies():
    mhz = 100, 15
    samples = noisy(waves(ROOM, mhz, amplitude=600 / ROOM**2) + waves(0 * ROOM + 0.01, mhz, amplitude=40))
    with warnings.catch_warnings(action="ignore"):
        found = check_capture(Capture(samples, Sensor(np.array(mhz) * 1e6)))
    assert not [text for text in found if "--frequencies" in text]


def with_multipath(sensor):
    """Indirect light with an exponential spread of paths, which mostly bends a low frequency's phase."""
    indirect = np.linspace(0, 2, ROOM.shape[1]) ** 2 / (1 - 2.5j * sensor.wavenumbers[:, None, None])
    phasors = 400 * np.exp(1j * phases(ROOM, sensor.frequencies_hz / 1e6)) * (1 + indirect)
    return noisy((phasors[:, None] * np.exp(1j * sensor.phase_steps_rad)[:, None, None]).real)


@pytest.mark.parametrize("mhz", [(20, 100), (16, 80, 120), (20, 120), (16, 120)])
def test_strong_multipath_is_not_taken_for_other_frequencies(mhz):
    sensor = Sensor(np.array(mhz) * 1e6)
    with warnings.catch_warnings(action="ignore"):
        found = check_capture(Capture(with_multipath(sensor), sensor))
    assert not [text for text in found if "--frequencies" in text]


@pytest.mark.parametrize("mhz", [(20, 100), (16, 80, 120), (40, 70)])
def test_strong_multipath_does_not_hide_reversed_frequencies(mhz):
    sensor = Sensor(np.array(mhz) * 1e6)
    assert "do not change as" in problem(Capture(with_multipath(sensor)[::-1], sensor))


@pytest.mark.parametrize("place", ["places/cramped1", "places/cramped2", "room1"])
@pytest.mark.parametrize("mhz", [(20, 100), (16, 80, 120), (20, 120), (16, 120)])
def test_rendered_multipath_raises_no_alarm(shared, place, mhz):
    sensor = Sensor(np.array(mhz) * 1e6)
    with h5py.File(shared / "rooms" / f"{place}.h5") as file:
        rows = [list(file["frequencies_hz"]).index(hz) for hz in sensor.frequencies_hz]
        phasors = file["phasors"][()][rows].astype(float) @ [500, 500j]
    samples = (phasors[:, None] * np.exp(1j * sensor.phase_steps_rad)[:, None, None]).real
    assert check_capture(Capture(np.random.default_rng(0).normal(samples, 20), sensor)) == []


@pytest.mark.parametrize("background", [0, 300, 2048])
@pytest.mark.parametrize("sigma", [2, 20, 60])
def test_swapped_bytes_are_named_in_dim_and_noisy_images(background, sigma):
    samples = noisy(background + waves(ROOM, amplitude=60 / ROOM**2), sigma)
    assert "bytes swapped" in problem(Capture(samples.byteswap(), SENSOR))


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_left_aligned_samples_are_not_taken_for_swapped_bytes(bits):
    samples = noisy(2**bits * (0.3 + waves(ROOM, amplitude=0.25 * (ROOM.min() / ROOM) ** 2)), 1)
    assert check_capture(Capture(samples.astype("u2") << 16 - bits, SENSOR)) == []
