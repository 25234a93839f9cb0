"""A value under a capture's own name is used, in any usual shape, or reported as unused."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from raw_data import counts, room, save_hdf5, save_mat, save_mat73

from tofrecon import DataWarning, InputError, read_capture
from tofrecon.io import CaptureFile, SensorProfile, open_recording

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = counts(room())
SETTINGS = {
    "frequencies_hz": (20e6, 50e6),
    "phase_steps_rad": tuple(np.radians([0, 90, 180, 270]) + 0.1),
    "phase_offset_rad": (0.5, 0.25),
    "waveform": (1.0, 0.5, 0, -0.5, -1, -0.5, 0, 0.5),
    "amplitude": (900, 800),
    "intrinsics": ((30, 0, 16), (0, 31, 12), (0, 0, 1)),
    "distortion": (0.1, 0, 0, 0),
    "depth_range_m": (0.5, 3),
    "saturation_level": 950,
    "noise_floor": 4,
    "noise_gain": 0.5,
    "upsample": 2,
    "blur_px": 1.5,
    "glare": ((8, 0.02),),
    "temperature_c": 31,
}


def on_the_dataset():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("cam/raw", data=SAMPLES).attrs.update(SETTINGS)
    return "a.h5"


def npz():
    np.savez("a.npz", raw=SAMPLES, **SETTINGS)
    return "a.npz"


def tiff():
    tifffile.imwrite("a.tif", SAMPLES, photometric="minisblack", metadata=SETTINGS)
    return "a.tif"


FILES = {
    "datasets": lambda: save_hdf5("a.h5", {"raw": SAMPLES} | SETTINGS),
    "attributes": lambda: save_hdf5("a.h5", {"raw": SAMPLES}, **SETTINGS),
    "a group": lambda: save_hdf5("a.h5", {f"cam/{k}": v for k, v in ({"raw": SAMPLES} | SETTINGS).items()}),
    "the dataset's attributes": on_the_dataset,
    "capture of datasets": lambda: save_hdf5("a.h5", {"samples": SAMPLES} | SETTINGS),
    "capture of attributes": lambda: save_hdf5(
        "a.h5", {"samples": SAMPLES}, format="tofrecon-capture", **SETTINGS
    ),
    "mat": lambda: save_mat("a.mat", {"samples": SAMPLES} | SETTINGS),
    "mat struct": lambda: save_mat("a.mat", {"s": {"samples": SAMPLES} | SETTINGS}),
    "mat 7.3": lambda: save_mat73(Path("a.mat"), {"samples": SAMPLES} | SETTINGS),
    "npz": npz,
    "tiff": tiff,
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("axes", [None, "fnhw"])
def test_every_setting_is_used(kind, axes):
    with open_recording(FILES[kind](), sensor=SensorProfile(axes=axes)) as recording:
        capture = recording.read()
    sensor = capture.sensor
    found = (
        vars(sensor)
        | vars(capture)
        | {"intrinsics": capture.camera.matrix, "waveform": sensor.waveforms[1].values}
    )
    found |= {
        "distortion": capture.camera.distortion,
        "glare": [capture.glare.widths_px + capture.glare.shares],
    }
    found |= {"noise_floor": capture.noise.floor, "noise_gain": capture.noise.gain}
    for name, value in SETTINGS.items():
        np.testing.assert_allclose(found[name], value, err_msg=name)


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        ({"phase_offset_rad": [1, 2, 3]}, {}, "phase_offset_rad is not used, as phase_offset_rad has shape"),
        ({"other/phase_offset_rad": [1, 2]}, {}, "other/phase_offset_rad is not used"),
        ({"depth_range_m": "far"}, {}, "depth_range_m is not used"),
        ({"distortion": [0, 0, 0, 0]}, {}, "needs a stored intrinsics"),
        ({"amplitude": np.ones((2, 24, 32))}, {}, "amplitude is not used"),
        ({"temperature_c": [1, 2, 3]}, {}, "temperature_c is not used"),
        ({"phase_steps_rad": [0, 3, 1.5, 4.5]}, {"steps_deg": 4}, "other steps are stated"),
        ({"ground_truth/depth": room()}, {"rows": "1:"}, "ground_truth/depth is not used"),
    ],
)
def test_what_is_not_used_is_reported(stored, options, message):
    path = save_hdf5("a.h5", {"raw": SAMPLES} | stored)
    with pytest.warns(DataWarning, match=message):
        open_recording(path, sensor=SensorProfile(**options), frequencies=[2e7, 5e7]).close()


def test_files_that_disagree_about_a_setting_are_reported_and_keep_their_own_temperature():
    paths = [save_hdf5(f"{i}.h5", {"raw": SAMPLES}, phase_offset_rad=i, temperature_c=30 + i) for i in (1, 2)]
    with pytest.warns(DataWarning, match="2.h5 stores another"):
        recording = open_recording(paths, frequencies=[2e7, 5e7])
    with recording:
        assert recording.read().temperature_c.tolist() == [31, 32]


def test_one_frequency_needs_no_axis_of_its_own():
    offsets = np.random.default_rng(0).normal(size=(24, 32))
    stored = {
        "samples": SAMPLES[0],
        "frequencies_hz": 2e7,
        "phase_offset_rad": offsets,
        "timestamps_s": [[5]],
    }
    capture = read_capture(save_hdf5("a.h5", stored))
    np.testing.assert_array_equal(capture.samples, SAMPLES[:1])
    np.testing.assert_array_equal(capture.sensor.phase_offset_rad, [offsets])
    assert capture.timestamps_s == 5


def test_rows_columns_and_one_value_for_all():
    stored = {"samples": [SAMPLES] * 3, "frequencies_hz": [2e7, 5e7], "phase_offset_rad": 0.5}
    stored |= {"timestamps_s": [[0, 1, 2]], "wall_distance_m": [[1], [2], [3]], "temperature_c": 30}
    with CaptureFile(save_hdf5("a.h5", stored | {"reference_distance_m": room()})) as file:
        for frame in file.frame(2), file.read().frame(2):
            assert (frame.timestamps_s, frame.wall_distance_m, frame.temperature_c) == (2, 3, 30)
            assert frame.sensor.phase_offset_rad.tolist() == [0.5, 0.5]
            np.testing.assert_array_equal(frame.reference_distance_m, room())


@pytest.mark.parametrize("true", [SAMPLES, SAMPLES[..., :8, :8], np.array([SAMPLES] * 2)])
def test_a_capture_with_its_steps_last_is_refused_with_the_axes_that_import_it(imported, true):
    path = save_hdf5("a.h5", {"samples": np.moveaxis(true, -3, -1), "frequencies_hz": [2e7, 5e7]})
    with pytest.raises(InputError, match="steps come last") as error:
        read_capture(path)
    np.testing.assert_array_equal(imported(path, *str(error.value).split("`")[1].split()[2:]).samples, true)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_of_distances_from_windows(imported, encoding):
    """As `$(cat distances.txt)` passes it."""
    content = "1.5\r\n2.25\r\n\r\n".encode(encoding).replace(b"\0", b"")
    words = content.decode(errors="surrogateescape").strip("\n").split("\n")
    path = save_hdf5("a.h5", {"samples": [SAMPLES] * 2, "frequencies_hz": [2e7, 5e7]})
    assert imported(path, "--reference-distances", *words).reference_distance_m.tolist() == [1.5, 2.25]
