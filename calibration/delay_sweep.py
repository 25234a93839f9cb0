"""Calibrate from electrical delay steps in front of a wall, then renew the offset with the delay line off.

python calibration/delay_sweep.py
"""

import numpy as np

from tofrecon import Capture, Sensor
from tofrecon.calibration import calibrate, refit_offsets, with_conditions
from tofrecon.io import write_calibration
from tofrecon.model import LIGHT_SPEED, Camera, Trapezoid
from tofrecon.simulation import imperfect_sensor

SENSOR = Sensor([60e6], 4)
CAMERA = Camera.pinhole(40, 40, 15.5, 11.5)
WALL_M = 1.0
DELAYS_S = np.arange(30) * 0.55e-9
OUTPUT = "out/delay_sweep/cal.h5"


def record(delay_s: float | None, rng: np.random.Generator) -> np.ndarray:
    """In place of your camera: one frame, (F, N, H, W). Its delay line adds 0.2 ns when it is on."""
    flawed = imperfect_sensor(Sensor(SENSOR.frequencies_hz, 4, Trapezoid()), (24, 32))
    extra_m = 0 if delay_s is None else LIGHT_SPEED * (delay_s + 0.2e-9) / 2
    distance = CAMERA.z_to_radial(np.full(flawed.shape, WALL_M)) + extra_m
    return rng.normal(2048 + 800 * flawed.sensor.response(distance), 12)


def main() -> None:
    rng = np.random.default_rng(0)
    frames = Capture(np.array([record(delay, rng) for delay in DELAYS_S]), SENSOR, camera=CAMERA)
    fit = calibrate(with_conditions(frames, wall_m=WALL_M, delays_s=DELAYS_S))
    print(fit.summary())

    wall = Capture(record(None, rng), SENSOR, camera=CAMERA)
    renewed = refit_offsets(with_conditions(wall, wall_m=WALL_M), fit.calibration)
    write_calibration(renewed.calibration, OUTPUT)
    print(f"\n{renewed.summary()}\nwrote {OUTPUT}")


if __name__ == "__main__":
    main()
