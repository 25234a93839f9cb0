"""Small files in the vendors' formats, from a sensor with known flaws. It shares no code with the product.

The files in calibration/stored are what each release's `calibrate` made of frames at `SWEEP_M`, and its
`import` of a wall at 1.5 m. They are never rewritten.
"""

import h5py
import numpy as np

SHAPE = 14, 16
SWEEP_M = np.sort(np.random.default_rng(1).uniform(0.5, 10, 60)).round(4)
# The frequencies in MHz, the true steps in degrees, and the stored images of a frame.
VENDORS = {
    "melexis": ([30], [180, 0, 270, 90], (4, *SHAPE)),
    "sony": ([30], [0, 180, 90, 270], (4, *SHAPE)),
    "espros": ([30], [0, -90, -180, -270], None),
    "kinect-v2": ([80, 16, 120], [0, 120, 240], (3, 3, *SHAPE)),
    "pmd": ([80.32, 60.24], [0, 90, 180, 270], (9, SHAPE[0] + 1, SHAPE[1])),
}


class Vendor:
    def __init__(self, name):
        self.name, self.rng = name, np.random.default_rng(0)
        self.mhz, self.steps, shape = VENDORS[name]
        ramp = np.linspace(0.2, 0.5, SHAPE[0])[:, None] + np.linspace(0, 0.2, SHAPE[1])
        self.offsets = self.rng.normal(ramp, 0.05, (len(self.mhz), 1, *SHAPE))
        self.options = ["--sensor", name, "--frequencies", *(f"{f}MHz" for f in self.mhz)]
        self.options += ["--shape", *map(str, shape)] if shape else []

    def write(self, folder, distances_m):
        """The path, in a list, of frames in which all pixels see these distances. One pixel is dead."""
        travel = np.multiply.outer(distances_m, 4e6 * np.pi * np.array(self.mhz) / 299_792_458)
        phases = travel[..., None, None, None] + self.offsets + np.radians(self.steps)[:, None, None]
        counts = np.rint(self.rng.normal(1000 * np.cos(phases), 2)).astype(np.int16)
        counts[..., 2, 3] = 0
        images = counts.reshape(len(counts), -1, *SHAPE)
        if self.name == "espros":
            with h5py.File(path := folder / "frames.h5", "w") as file:
                file["frames_0"], file.attrs["image_type"] = images, "DCS"
            return [path]
        if self.name == "pmd":
            images = (np.pad(images, ((0, 0), (1, 0), (1, 0), (0, 0))) + 2048).astype(np.uint16) << 4
        elif self.name != "kinect-v2":
            images = images & 0xFFF
        images.tofile(path := folder / "frames.bin")
        return [path]
