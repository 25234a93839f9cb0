"""A camera that looks at a checkerboard. Its geometry is OpenCV's, and it shares no code with the product."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from tofrecon import Capture, Sensor

LIGHT_SPEED = 299_792_458.0


@dataclass
class BoardCamera:
    """Counts electrons. `white` is the amplitude of an albedo of 1 at 1 m, and `focal` is in image widths."""

    seed: int = 0
    shape: tuple = (240, 320)
    frequencies: tuple = (80e6, 60e6)
    steps: int = 4
    step_sign: int = 1
    board: tuple = (9, 6, 0.06)
    focal: float = 0.8
    distortion: tuple = (-0.25, 0.09, 0.001, -0.0015, 0.0)
    third_harmonic: float = 0.07
    pixel_offset_rad: float = 0.03
    white: float = 1500.0
    falloff: float = 1.2
    # How far the panel reaches beyond the pattern, and how far behind it a parallel wall lies, if one does.
    panel_m: float = np.inf
    wall_behind_m: float = np.inf
    fine: int = 3
    blur_px: float = 0.4
    tilt_rad: float = 0.55
    spans: tuple = (0.3, 0.65)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        height, width = self.shape
        fx, (cx, cy) = self.focal * width, np.array([width, height]) * rng.uniform(0.48, 0.52, 2)
        self.matrix = np.array([[fx, 0, cx], [0, 1.004 * fx, cy], [0, 0, 1]])
        count, ramp = len(self.frequencies), np.linspace(-1, 1, height)[:, None]
        pattern = rng.normal(size=(count, *self.shape)) + 0.5 * rng.normal(size=(count, 1, width)) + ramp
        self.offsets = rng.uniform(-3, 3, (count, 1, 1)) + self.pixel_offset_rad * pattern
        self.wavenumbers = 4 * np.pi * np.array(self.frequencies) / LIGHT_SPEED

    def rays(self, fine=1):
        rows, columns = (np.indices(np.multiply(self.shape, fine)) + 0.5) / fine - 0.5
        pixels = np.stack([columns, rows], axis=-1).reshape(-1, 1, 2)
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        criteria = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 200, 1e-7
        points = undistort(pixels, self.matrix, np.array(self.distortion), R=None, P=None, criteria=criteria)
        rays = np.dstack([points.reshape(*rows.shape, 2), np.ones(rows.shape)])
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    @cached_property
    def fine_rays(self):
        return self.rays(self.fine).astype(np.float32)

    def pose(self):
        """A random one in which the pattern, centred on the board's origin, is wholly in view."""
        (columns, rows, side), rng, last = self.board, self.rng, np.array(self.shape[::-1]) - 1
        outline = (
            side
            / 2
            * np.array([[x * (columns + 1.4), y * (rows + 1.4), 0] for x in (-1, 0, 1) for y in (-1, 0, 1)])
        )
        z = self.focal * side * (columns + 1) / rng.uniform(*self.spans)
        while True:
            turn = rng.uniform(-1, 1, 3) * [self.tilt_rad, self.tilt_rad, 0.4]
            shift = z * np.append(rng.uniform(-0.45, 0.45, 2) / self.focal, 1)
            seen = cv2.projectPoints(outline, turn, shift, self.matrix, np.array(self.distortion))[0]
            if (seen > 0).all() and (seen < last).all():
                return cv2.Rodrigues(turn)[0], shift
            z *= 1.002

    def scene(self, rotation, shift):
        """Each fine ray's distance, and albedo times cosine. The room has a floor and a shelf."""
        (columns, rows, side), rays = self.board, self.fine_rays
        cosine = np.maximum(rays @ rotation[:, 2].astype(np.float32), 1e-6)
        distance = np.float32(shift @ rotation[:, 2]) / cosine
        x, y = (
            distance * (rays @ axis.astype(np.float32)) - np.float32(shift @ axis) for axis in rotation.T[:2]
        )
        across, down = x / side + (columns + 1) / 2, y / side + (rows + 1) / 2
        outside = np.maximum(np.abs(x) - side * (columns + 1) / 2, np.abs(y) - side * (rows + 1) / 2)
        black = (outside < 0) & ((np.floor(across) + np.floor(down)) % 2 == 1)
        albedo = np.where(black, 0.07, np.where(outside < 0.6 * side, 0.8, 0.55)).astype(np.float32)
        distance = np.where(outside < self.panel_m, distance, distance + self.wall_behind_m / cosine)
        shelf = (rays[..., 0] > 0.3) & (rays[..., 1] < -0.1)
        room = [
            (np.where(shelf, 2.6, 4).astype(np.float32), rays[..., 2]),
            (1.1, np.maximum(rays[..., 1], 1e-6)),
        ]
        for away, facing in room:
            nearer = away / facing < distance
            distance, cosine = np.where(nearer, away / facing, distance), np.where(nearer, facing, cosine)
            albedo[nearer] = 0.35
        return distance, albedo * cosine

    def expose(self, distance, reflected, rays, noisy=True):
        amplitude = self.white * reflected * np.exp(-self.falloff * (1 - rays[..., 2] ** 2)) / distance**2

        def gathered(image):
            if image.shape != self.shape and self.blur_px:
                image = cv2.GaussianBlur(image, (0, 0), self.blur_px * self.fine)
            return cv2.resize(image, self.shape[::-1], interpolation=cv2.INTER_AREA)

        steps = self.step_sign * 2 * np.pi * np.arange(self.steps)[:, None, None] / self.steps
        samples = np.zeros((len(self.frequencies), self.steps, *self.shape)) + 1.2 * gathered(amplitude) + 150
        for index, wavenumber in enumerate(self.wavenumbers.tolist()):
            for order, size in ((1, 1), (3, self.third_harmonic)):
                phase, turn = order * wavenumber * distance, order * (self.offsets[index] + steps)
                real, imaginary = gathered(amplitude * np.cos(phase)), gathered(amplitude * np.sin(phase))
                samples[index] += size * (real * np.cos(turn) - imaginary * np.sin(turn))
        return self.rng.normal(samples, noisy * np.sqrt(samples + 64)).astype(np.float32)

    def capture(self, samples, **fields):
        return Capture(np.asarray(samples), Sensor(self.frequencies, self.steps), **fields)

    def views(self, count=24):
        self.poses = [self.pose() for _ in range(count)]
        return self.capture([self.expose(*self.scene(*pose), self.fine_rays) for pose in self.poses])

    def wall(self, z_m):
        """A noise-free capture of a wall that faces the camera."""
        rays = self.rays()
        return self.capture(self.expose(z_m / rays[..., 2], 0.6 * rays[..., 2], rays, noisy=False))

    def z_errors_mm(self, calibration, z_m):
        """Each pixel decoded alone, by Newton's method from the true distance, then turned to Z."""
        sensor, samples = calibration.sensor, self.wall(z_m).samples
        measured, distance = sensor.differences(samples), z_m / self.rays()[..., 2]
        for _ in range(3):
            model, slopes = sensor.measurements(distance), sensor.measurement_slopes(distance)
            slopes -= (
                model * (model * slopes).sum(axis=1, keepdims=True) / (model**2).sum(axis=1, keepdims=True)
            )
            amplitude = (model * measured).sum(axis=1, keepdims=True) / (model**2).sum(axis=1, keepdims=True)
            distance += (slopes * measured).sum(axis=(0, 1)) / (amplitude * slopes**2).sum(axis=(0, 1))
        return 1e3 * (calibration.camera.radial_to_z(distance) - z_m)
