"""Two matte walls at a right angle, with one bounce summed over their true geometry."""

import numpy as np

from tofrecon import Capture, Sensor
from tofrecon.model import LIGHT_SPEED, Camera

NORMALS = np.array([[1, 0, -1], [-1, 0, -1]]) / np.sqrt(2)


def lens(shape, distortion=None):
    focal = 0.8 * shape[1]
    return Camera(Camera.pinhole(focal, focal, (shape[1] - 1) / 2, (shape[0] - 1) / 2).matrix, distortion)


def walls(camera, shape, corner_m=2.5):
    """Distances (H, W), points and normals (H, W, 3)."""
    rays = camera.rays(shape)
    distance = corner_m / (rays[..., 2] + np.abs(rays[..., 0]))
    return distance, rays * distance[..., None], NORMALS[(rays[..., 0] > 0).astype(int)]


def arriving(points, normals, wavenumbers, wider=1.0, corner_m=2.5):
    """(F, ...): the light that white walls send each other, with the receiver's own phase taken out."""
    fine = (30, 40)
    camera = Camera.pinhole(32 / wider, 32 / wider, 19.5, 14.5)
    distance, there, facing = (a.reshape(1200, -1) for a in walls(camera, fine, corner_m))
    # A patch's area times its direct light is its solid angle.
    solid_angle = (there[:, 2] / distance[:, 0]) ** 3 * (wider / 32) ** 2
    area = solid_angle * distance[:, 0] ** 3 / -(there * facing).sum(axis=1)
    here = points.reshape(-1, 3)
    square = ((here**2).sum(axis=1)[:, None] + distance.T**2 - 2 * here @ there.T).clip(1e-9)
    normal = normals.reshape(-1, 3)
    ahead = (normal @ there.T - (normal * here).sum(axis=1)[:, None]).clip(0)
    back = (here @ facing.T - (there * facing).sum(axis=1)).clip(0)
    light = solid_angle * ahead * back / (square * (np.pi * square + area))
    late = (np.sqrt(square) + distance.T - np.linalg.norm(here, axis=1)[:, None]).astype(np.float32) / 2
    sums = [
        (light * np.cos(k * late)).sum(1) + 1j * (light * np.sin(k * late)).sum(1)
        for k in map(float, wavenumbers)
    ]
    return np.reshape(sums, (-1, *points.shape[:-1]))


def photograph(
    mhz=(40, 70), shape=(48, 64), albedo=0.7, distortion=None, waveform=None, offsets=None, noise=4
):
    """A capture of the corner that states only its camera and frequencies, and the true distances."""
    camera = lens(shape, distortion)
    distance, points, normals = walls(camera, shape)
    k = 4e6 * np.pi * np.array(mhz) / LIGHT_SPEED
    shading = -(points * normals).sum(axis=-1) / distance**3
    sensor = Sensor(1e6 * np.array(mhz), 4, waveform, offsets)
    turned = np.exp(1j * (k[:, None, None] * distance + sensor.phase_offset_rad[:, None, None]))
    indirect = sensor.waveforms[0].fundamental * albedo * arriving(points, normals, k, 1.1) * turned
    steps = np.exp(1j * sensor.phase_steps_rad)[:, None, None]
    light = shading * sensor.response(distance) + (indirect[:, None] * steps).real
    contrast = np.linspace(1, 0.8, len(k))[:, None, None, None]
    samples = np.random.default_rng(0).normal(3000 + 7000 * contrast * light, noise)
    return Capture(samples, Sensor(sensor.frequencies_hz), camera=camera, depth_range_m=(0.5, 5.0)), distance
