"""Raw frames for the import tests, made and decoded without any code of the product."""

import h5py
import numpy as np
import scipy.io

LIGHT_SPEED = 299_792_458.0
MHZ = (20, 50)
FREQUENCIES = ("--frequencies", "20MHz", "50MHz")


def room(shape=(24, 32)):
    """The distance of a slanted wall behind a box, from 0.6 to 2.8 m."""
    row, column = np.meshgrid(*(np.linspace(0, 1, side) for side in shape), indexing="ij")
    return np.where((abs(row - 0.4) < 0.2) & (abs(column - 0.6) < 0.15), 0.6, 0.9 + 1.5 * column + 0.4 * row)


def phases(distance, mhz=MHZ):
    return np.array([4e6 * np.pi * f * distance / LIGHT_SPEED for f in mhz])


def waves(distance, mhz=MHZ, steps_deg=(0, 90, 180, 270), amplitude=900.0):
    """Samples (F, N, H, W) without a background."""
    return amplitude * np.cos(phases(distance, mhz)[:, None] + np.radians(steps_deg)[:, None, None])


def counts(*args, **kwargs):
    return np.rint(waves(*args, **kwargs)).astype(np.int16)


def distance_of(capture):
    """By the arctangent at the first frequency, from the steps that the capture states."""
    steps = capture.sensor.phase_steps_rad
    phase = np.angle(np.einsum("n,nhw->hw", np.exp(-1j * steps), capture.samples[0])) % (2 * np.pi)
    return phase * LIGHT_SPEED / (4 * np.pi * capture.sensor.frequencies_hz[0])


def npy(path, array):
    np.save(path, array)
    return path


def save_hdf5(path, datasets, **attributes):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs.update(attributes)
    return path


def save_mat(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)
    return path


def save_mat73(path, variables):
    """As MATLAB's `save -v7.3` does: a text header, reversed axes, and references for a cell array."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(name, value):
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
            return file[name].ref

        for name, value in variables.items():
            if isinstance(value, list):
                cells = [[store(f"#refs#/{chr(122 - i)}", cell)] for i, cell in enumerate(value)]
                file.create_dataset(name, data=cells, dtype=h5py.ref_dtype)
            else:
                store(name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def save_espros(path, frames, name="frames_0", **attributes):
    datasets = {name: frames, "timestamps": 1.7e9 + np.arange(len(frames)) / 10}
    return save_hdf5(path, datasets, **{"image_type": "DCS"} | attributes)
