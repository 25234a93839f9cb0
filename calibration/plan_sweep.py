"""Print the distances at which to record a sweep.

python calibration/plan_sweep.py 90MHz 120MHz [--steps 4] [--nearest 0.5] [--positions 30]
"""

import argparse

import numpy as np

from tofrecon import InputError, Sensor
from tofrecon.calibration import distances_to_add
from tofrecon.io import parse_frequencies


def plan(sensor: Sensor, nearest_m: float, count: int) -> np.ndarray:
    """Uneven steps over the longest period, and any more that it takes to leave no gap."""
    shares = (np.arange(count) + np.append(0, np.random.default_rng(0).uniform(0, 0.8, count - 1))) / count
    distances = np.round(nearest_m + shares * sensor.wrap_lengths_m.max(), 3)
    return np.sort(np.append(distances, distances_to_add(sensor, distances)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frequencies", nargs="+")
    parser.add_argument("--steps", type=int, default=4, help="the number of phase steps")
    parser.add_argument("--nearest", type=float, default=0.5, help="in metres")
    parser.add_argument("--positions", type=int, default=30)
    args = parser.parse_args()
    if args.positions < 1 or args.nearest <= 0:
        parser.error("--positions and --nearest must be positive")
    try:
        distances = plan(
            Sensor(parse_frequencies(args.frequencies), args.steps), args.nearest, args.positions
        )
    except InputError as error:
        parser.error(str(error))
    print(*(f"{distance:.3f}" for distance in distances), sep="\n")


if __name__ == "__main__":
    main()
