"""How much of a camera's fixed pattern is left after each of 40 moving frames, without a calibration.

A pixel's own depth cannot show the pattern, since smoothing hides it. So it is compared with what `Stream`
has learnt.
"""

from dataclasses import replace

import numpy as np
from _room_video import room_video

import tofrecon
from tofrecon.model import DepthImage

PATTERN_M, FRAMES, SHOWN = 0.005, 40, (10, 20, 40)


def left_over(capture: tofrecon.Capture, frames: list, pattern_m: np.ndarray) -> list[float]:
    """The root mean square that is left of the pattern, as its share, after the `SHOWN` frames."""
    stream, shares = tofrecon.Stream(capture, fast=True), []
    for count, frame in enumerate(frames, 1):
        stream.push(frame)
        if count in SHOWN:
            learnt = stream._video._pattern.pattern_m
            shares.append(float(np.std(pattern_m - (0 if learnt is None else learnt)) / np.std(pattern_m)))
    return shares


def main() -> None:
    video, rng = room_video(FRAMES, 320, 240, 0.2), np.random.default_rng(1)
    assert video.ground_truth_m is not None
    pattern = rng.normal(0, PATTERN_M, video.shape)
    print("| Pixel noise | " + " | ".join(f"Left after {count} frames" for count in SHOWN) + " |")
    print("|---|" + "---:|" * len(SHOWN))
    for noise_m in 0.002, 0.005, 0.01:
        truths = video.ground_truth_m + pattern
        images = [DepthImage(rng.normal(truth, noise_m), False) for truth in truths]
        sensor = video.sensor
        amplitude = 1 / (noise_m * np.sqrt(2 * (sensor.wavenumbers**2).sum()))
        raw = [rng.normal(amplitude * sensor.response(truth), 1) for truth in truths]
        for name, capture, frames in (
            ("depth images", tofrecon.Capture.of_depth(images[0], camera=video.camera), images),
            ("raw", replace(video, samples=raw[0], ground_truth_m=None), raw),
        ):
            shares = left_over(capture, frames, pattern)
            print(
                f"| {1e3 * noise_m:g} mm, {name} | " + " | ".join(f"{share:.0%}" for share in shares) + " |"
            )


if __name__ == "__main__":
    main()
