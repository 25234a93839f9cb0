"""Merging frames of a static scene."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.model import Capture, NoiseModel

_AVERAGED_FIELDS = ("timestamps_s", "temperature_c")


class Average:
    """The running mean of raw samples, which can be averaged across a wrap, or of a depth camera's images.

    A missing sample is left out of its mean. One that saturates in any frame is saturated, because the
    mean of the rest would be biased.
    """

    def __init__(self, first: Capture) -> None:
        self._first, self._frames = first, 0
        shape = _images(first).shape
        self._total, self._present, self._saturated = (
            np.zeros(shape),
            np.zeros(shape, np.int32),
            np.zeros(shape, bool),
        )
        self._values: dict[str, list[float]] = {name: [] for name in _AVERAGED_FIELDS}
        self.add(first)

    def add(self, frame: Capture) -> None:
        images = _images(frame)
        present = np.isfinite(images)
        np.add(self._total, images, out=self._total, where=present)
        self._present += present
        self._saturated |= np.isposinf(images) if frame.depth_image else frame.saturated()
        self._frames += 1
        for name, values in self._values.items():
            if (value := getattr(frame, name)) is not None and np.isfinite(value):
                values.append(float(value))

    def frame(self) -> Capture:
        with np.errstate(invalid="ignore"):
            mean = (self._total / self._present).astype(np.result_type(self._first.samples.dtype, np.float32))
        mean[self._saturated] = np.inf
        means: dict[str, Any] = {
            name: np.mean(values) if values else None for name, values in self._values.items()
        }
        if (image := self._first.depth_image) is not None:
            image = replace(
                image,
                depth_m=mean[0],
                amplitude=mean[1] if image.has_amplitude else None,
                step_m=image.step_m / self._frames,
            )
            return self._first.with_depth(image, **means)
        noise = noise_of_mean(self._first.noise, self._frames)
        return replace(self._first, samples=mean, saturation_level=None, noise=noise, **means)


def _images(frame: Capture) -> np.ndarray:
    image = frame.depth_image
    return (
        frame.samples
        if image is None
        else np.array([each for each in (image.depth_m, image.amplitude) if each is not None])
    )


def noise_of_mean(noise: NoiseModel | None, frames: int) -> NoiseModel | None:
    return noise and NoiseModel(noise.floor / frames, noise.gain / frames)
