"""Recordings of a furnished room with its multipath, from a camera that stands still or pans to and fro."""

import numpy as np

import tofrecon
from tofrecon.model import Camera, Scene
from tofrecon.simulation import simulate

# The corners of the room and of its furniture: right, down and ahead of the camera, in metres.
ROOM = (-2.2, -1.5, -1.0), (1.9, 1.2, 3.6)
FURNITURE = [
    ((-1.7, -0.4, 2.8), (-0.7, 1.2, 3.5)),
    ((0.0, 0.45, 1.9), (1.3, 0.52, 2.7)),
    ((0.05, 0.5, 1.95), (0.13, 1.2, 2.03)),
    ((1.17, 0.5, 1.95), (1.25, 1.2, 2.03)),
    ((0.4, 0.15, 2.2), (0.7, 0.45, 2.5)),
]
# In the median pixel, and from the daylight.
ELECTRONS, AMBIENT = 300, 300
# Columns of the scene for each of the sensor.
FINE = 2


def room(height: int, width: int, focal_px: float) -> Scene:
    camera = Camera.pinhole(FINE * focal_px, focal_px, (FINE * width - 1) / 2, (height - 1) / 2)
    rays = camera.rays((height, FINE * width))

    def crossings(box: tuple) -> np.ndarray:
        return np.sort(np.reshape(box, (2, 1, 1, 3)) / rays, axis=0)

    distance, albedo = crossings(ROOM)[1].min(axis=-1), np.full(rays.shape[:2], 0.6)
    for index, box in enumerate(FURNITURE):
        near, far = crossings(box)
        seen = (near.max(axis=-1) < far.min(axis=-1)) & (near.max(axis=-1) < distance)
        distance[seen], albedo[seen] = near.max(axis=-1)[seen], 0.25 + 0.1 * index
    pattern = np.sin(7 * (rays * distance[..., None]) @ [[1, 0.3], [0.2, 1], [0.7, 0.5]]).prod(axis=-1)
    return Scene(distance, albedo * (1 + 0.25 * np.sign(pattern)), camera)


def room_video(frames: int, width: int, height: int, pan_px: float) -> tofrecon.Capture:
    """At 80 and 60 MHz. `pan_px` is per exposure, and the sensor rests as long as it exposes."""
    sensor, spare, focal_px = tofrecon.Sensor([80e6, 60e6]), width // 2, 0.9 * width
    scene = room(height, width + spare, focal_px)
    waves = simulate(scene, sensor=sensor, upsample=1, noise=0.0, multipath=True).samples
    waves = waves - waves.mean(axis=1, keepdims=True)
    level = 1.25 * np.abs(waves).max(axis=(0, 1))
    light, count = (level + waves).reshape(-1, *level.shape) * (ELECTRONS / np.median(level)), 8

    def window(image: np.ndarray, exposure: float) -> np.ndarray:
        left = FINE * abs((spare / 2 + pan_px * exposure) % (2 * spare - 2) - spare + 1)
        first, second = (image[:, int(left) + i :][:, : FINE * width] for i in (0, 1))
        return (first + left % 1 * (second - first)).reshape(height, width, FINE).mean(axis=-1)

    rng, starts = np.random.default_rng(0), 2 * count * np.arange(frames)
    samples = np.empty((frames, count, height, width), np.uint16)
    for frame, index in np.ndindex(frames, count):
        electrons = rng.poisson(window(light[index], starts[frame] + index) + AMBIENT)
        samples[frame, index] = np.rint(rng.normal(electrons + 64, 8)).clip(0, 65535)
    return tofrecon.Capture(
        samples.reshape(frames, 2, 4, height, width),
        sensor,
        camera=Camera.pinhole(focal_px, focal_px, (width - 1) / 2, (height - 1) / 2),
        ground_truth_m=np.array([window(scene.distance_m, start + (count - 1) / 2) for start in starts], "f"),
    )
