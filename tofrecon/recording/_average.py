"""Merging frames of a static scene."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, NoiseModel

_AVERAGED_FIELDS = ("timestamps_s", "temperature_c")


class Average:
    """The running mean of raw frames. Unlike depths, samples can be averaged across a wrap.

    A missing sample is left out of its mean. One that saturates in any frame is saturated, because the
    mean of the rest would be biased.
    """

    def __init__(self, first: Capture) -> None:
        self._first, self._frames = first, 0
        self._total = np.zeros(first.samples.shape)
        self._present = np.zeros(first.samples.shape, np.int32)
        self._saturated = np.zeros(first.samples.shape, bool)
        self._values: dict[str, list[float]] = {name: [] for name in _AVERAGED_FIELDS}
        # Of a depth camera's own images, only the wraps and the holes count.
        self._depth_m = np.full(first.shape, np.nan, np.float32)
        self.add(first)

    def add(self, frame: Capture) -> None:
        present = np.isfinite(frame.samples)
        np.add(self._total, frame.samples, out=self._total, where=present)
        self._present += present
        self._saturated |= frame.saturated()
        if frame.depth_image is not None:
            self._depth_m = np.where(np.isnan(self._depth_m), frame.depth_image.depth_m, self._depth_m)
        self._frames += 1
        for name, values in self._values.items():
            if (value := getattr(frame, name)) is not None and np.isfinite(value):
                values.append(float(value))

    def frame(self) -> Capture:
        with np.errstate(invalid="ignore"):
            mean = (self._total / self._present).astype(np.result_type(self._first.samples.dtype, np.float32))
        mean[self._saturated] = np.inf
        means = {name: np.mean(values) if values else None for name, values in self._values.items()}
        noise = noise_of_mean(self._first.noise, self._frames)
        image = self._first.depth_image and replace(self._first.depth_image, depth_m=self._depth_m)
        changes = {"samples": mean, "saturation_level": None, "noise": noise, "depth_image": image, **means}
        return replace(self._first, **changes)  # type: ignore[arg-type]


def noise_of_mean(noise: NoiseModel | None, frames: int) -> NoiseModel | None:
    return noise and NoiseModel(noise.floor / frames, noise.gain / frames)
