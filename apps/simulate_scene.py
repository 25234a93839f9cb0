"""Simulate the paper's experiment and a realistic camera on one scene.

python apps/simulate_scene.py [SCENE] [-o DIR]
"""

import argparse
from pathlib import Path

import tofrecon
from tofrecon import read_scene
from tofrecon.model import Sensor, Trapezoid
from tofrecon.simulation import Exposure, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", nargs="?", default="motorcycle", help="a Middlebury folder or a depth file")
    parser.add_argument("-o", "--output", type=Path, default="out/simulated")
    args = parser.parse_args()

    scene = read_scene(args.scene)
    three_step_sensor = Sensor([16e6, 80e6, 120e6], 3, Trapezoid())
    captures = {
        "paper.h5": simulate(scene.stretched(0.5, 6.0)),
        "camera.h5": simulate(scene, sensor=three_step_sensor, upsample=1, noise=Exposure(amplitude_e=300)),
    }
    for name, capture in captures.items():
        tofrecon.write_capture(capture, args.output / name)
        print(f"{args.output / name}: samples of shape {capture.samples.shape}")


if __name__ == "__main__":
    main()
