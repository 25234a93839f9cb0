"""Count how often each warning about the samples fires on correct captures, and on some misstated ones.

python apps/false_alarms.py [SCENE...] [--captures N] [--seed N]

A SCENE is anything that `tofrecon simulate` takes, or an HDF5 file of a room rendered with multipath:
`depth`, `frequencies_hz` from 0 up, and `phasors` (frequency, row, column, real and imaginary part).
"""

import argparse
import re
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter

from tofrecon import Capture, Sensor
from tofrecon.io import SensorProfile, check_capture, open_recording, read_scene

MHZ = [(20,), (50,), (100,), (40, 70), (80, 100), (60, 80), (20, 100), (16, 80, 120), (20, 50, 60)]
ENCODINGS = ["plain", "unsigned12", "signed12", "offset12"]
# Each frequency's light at each pixel, as a complex number; the one at 0 Hz is the total.
Light = dict[int, np.ndarray]


def read_light(source: str) -> tuple[np.ndarray, Light]:
    if source.endswith(".h5"):
        with h5py.File(source) as file:
            mhz = np.rint(file["frequencies_hz"][()] / 1e6).astype(int)
            return file["depth"][()], dict(zip(mhz, file["phasors"][()].astype(float) @ [1, 1j], strict=True))
    scene = read_scene(source).resized((240, 320))
    depth = np.nan_to_num(scene.distance_m, nan=np.inf)
    total = (1 if scene.albedo is None else scene.albedo) / depth**2
    phases = {
        f: Sensor([f * 1e6]).wavenumbers[0] * np.nan_to_num(scene.distance_m) for f in set(sum(MHZ, ()))
    }
    return scene.distance_m, {0: total + 0j} | {f: total * np.exp(1j * phase) for f, phase in phases.items()}


def correct_capture(
    depth: np.ndarray, light: Light, rng: np.random.Generator, path: Path
) -> tuple[Capture, bool]:
    """A random camera's view of a random part, by way of a file. Also whether its offsets go unstated."""
    mhz, count = MHZ[rng.integers(len(MHZ))], int(rng.choice([3, 4, 4, 4, 5, 6, 8, 9]))
    zoom, stride = rng.choice([1, 1, 0.7, 0.4]), rng.choice([1, 1, 2, 4])
    sides = (zoom * np.array(depth.shape)).astype(int)
    starts = rng.integers(np.array(depth.shape) - sides + 1)
    part = tuple(slice(start, start + side, stride) for start, side in zip(starts, sides, strict=True))
    z = np.array([light[f][part] for f in (0, *mhz)])
    if rng.random() < 0.3:
        z += rng.uniform(0.02, 0.08) * (gaussian_filter(z, (0, *[z.shape[1] / 12] * 2)) - z)
    z *= np.exp(rng.uniform(np.log(40), np.log(1200))) / np.median(z[0].real[z[0].real > 0])

    sensor = Sensor(np.array(mhz) * 1e6, count)
    kind = rng.choice(["none", "delay", "each frequency", "calibrated"])
    offsets = {
        "none": np.zeros((len(mhz), 1, 1)),
        "delay": rng.uniform(-1, 3) * sensor.wavenumbers[:, None, None],
        "each frequency": rng.uniform(0, 2 * np.pi, (len(mhz), 1, 1)),
        "calibrated": rng.normal(rng.uniform(0, 6, (len(mhz), 1, 1)), rng.choice([0.05, 2]), z[1:].shape),
    }[kind]
    phase = (np.angle(z[1:]) + offsets)[:, None] + sensor.phase_steps_rad[:, None, None]
    second, third = rng.choice([0, 1]) * rng.uniform(0, [0.04, 0.11])
    wave = (
        0.8 * np.abs(z[1:, None]) * (np.cos(phase) + second * np.cos(2 * phase) + third * np.cos(3 * phase))
    )
    level = z[0].real + rng.uniform(50, 500)
    noisy = wave + rng.normal(size=wave.shape) * np.sqrt(rng.uniform(0.1, 1) * level + rng.uniform(4, 60))

    encoding = str(rng.choice(ENCODINGS))
    if encoding in ("plain", "unsigned12"):
        stored = np.rint(noisy + level).clip(0, None if encoding == "plain" else 4095)
    else:
        stored = np.rint(noisy).clip(-2048, 2047) + 2048 * (encoding == "offset12")
    np.save(path, stored.astype(np.float32) if encoding == "plain" else (stored % 4096).astype(np.uint16))
    span = (0.8 * np.nanmin(depth[part]), 1.2 * np.nanmax(depth[part])) if rng.random() < 0.5 else None
    profile = SensorProfile(axes="fnhw", encoding=encoding, depth_range_m=span)
    with open_recording(path, sensor=profile, frequencies=sensor.frequencies_hz) as recording:
        capture = recording.read()
    if kind == "calibrated":
        capture = replace(capture, sensor=replace(sensor, phase_offset_rad=offsets))
    return capture, kind in ("delay", "each frequency")


def misstated(capture: Capture) -> dict[str, Capture]:
    sensor, samples = capture.sensor, capture.samples
    count = len(sensor.phase_steps_rad)
    dark = np.broadcast_to(np.percentile(samples[np.isfinite(samples)], 5), samples[:, :1].shape)
    cases = {
        "an extra dark image": replace(
            capture,
            samples=np.concatenate([samples, dark], 1),
            sensor=Sensor(sensor.frequencies_hz, count + 1),
        ),
        "the opposite sign": replace(
            capture, sensor=replace(sensor, phase_steps_rad=-sensor.phase_steps_rad)
        ),
    }
    if count > 3:
        cases["two steps swapped"] = replace(capture, samples=samples[:, [0, 2, 1, *range(3, count)]])
    if len(samples) > 1:
        cases["the frequencies reversed"] = replace(capture, samples=samples[::-1])
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenes", nargs="*", default=["motorcycle"], metavar="SCENE")
    parser.add_argument("--captures", type=int, default=100, help="of each scene")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, alarms, tried, noticed = np.random.default_rng(args.seed), Counter(), Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for depth, light in map(read_light, args.scenes):
            for _ in range(args.captures):
                with warnings.catch_warnings(record=True, action="always") as caught:
                    capture, has_offsets = correct_capture(depth, light, rng, Path(folder, "raw.npy"))
                    check_capture(capture)
                texts = [str(warning.message).rpartition("raw.npy: ")[2] for warning in caught]
                # Of a sensor with unstated offsets, it is true to say so.
                false = [text for text in texts if not (has_offsets and "own phase offsets" in text)]
                alarms.update(re.sub(r"-?\d[\d.]*", "#", text)[:80] for text in false)
                if not has_offsets and not capture.sensor.phase_offset_rad.any():
                    for name, wrong in misstated(capture).items():
                        with warnings.catch_warnings(action="ignore"):
                            noticed[name] += bool(check_capture(wrong))
                        tried[name] += 1
    total = args.captures * len(args.scenes)
    print(f"{alarms.total()} false alarms on {total} correct captures")
    for text, count in alarms.most_common():
        print(f"  {count / total:6.2%}  {text}")
    print("Misstated captures that get a warning")
    for name, count in tried.items():
        print(f"  {noticed[name] / count:6.0%}  of {count} with {name}")


if __name__ == "__main__":
    main()
