"""Check `tofrecon design` against simulated walls and the method `matched`, for random sensors and light.

python apps/benchmarks/design_agreement.py --draws 100 --seed 1
"""

import argparse

import numpy as np

from tofrecon import Sensor, reconstruct
from tofrecon.model import Cosine, Scene, Square, Trapezoid
from tofrecon.simulation import Exposure, predict, simulate

MEGAHERTZ = 10, 16, 20, 30, 40, 50, 60, 80, 100, 120, 150, 200
SHAPE = 500, 500
# With fewer wrong wraps than this, their count is itself uncertain by over 3%.
FEWEST_WRONG = 1000


def random_design(rng: np.random.Generator) -> tuple[Sensor, Exposure, tuple[float, float]]:
    frequencies = 1e6 * rng.choice(MEGAHERTZ, rng.choice([1, 2, 2, 2, 3]), replace=False)
    sensor = Sensor(frequencies, int(rng.choice([3, 4, 4, 6])), rng.choice([Cosine(), Trapezoid(), Square()]))
    exposure = Exposure.absolute(
        10 ** rng.uniform(3, 4.5),
        ambient_e=10 ** rng.uniform(1, 4),
        read_noise_e=rng.uniform(3, 15),
        contrast=rng.uniform(0.5, 0.8),
        bandwidth_hz=rng.uniform(80e6, 300e6),
    )
    period = min(sensor.unambiguous_range_m, 10)
    return sensor, exposure, (0.1 * period, rng.uniform(0.7, 1) * period)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=100, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    args = parser.parse_args()
    rng, ratios = np.random.default_rng(args.seed), {"precision": [], "wrong wraps": []}
    for seed in range(args.draws):
        sensor, exposure, (near, far) = random_design(rng)
        distance, reflectance = rng.uniform(near, far), 10 ** rng.uniform(-1.3, 0)
        expected = predict(sensor, exposure, (near, far), distances_m=[distance], reflectances=[reflectance])
        precision = expected.precision_m.item()
        # At an end of the range, `matched` clips its errors, which the prediction does not.
        if expected.saturated.item() or not near + 2 * precision < distance < far - 2 * precision:
            continue
        wall = Scene(np.full(SHAPE, distance), np.full(SHAPE, reflectance))
        capture = simulate(wall, sensor=sensor, noise=exposure, upsample=1, seed=seed)
        depth = reconstruct(capture, method="matched", depth_range_m=(near, far)).depth
        error = np.abs(depth[np.isfinite(depth)] - distance)
        if error.size < depth.size / 2:
            print(f"draw {seed} is too dark for `matched` to give a depth")
            continue
        wrong = error > sensor.wrap_lengths_m.min() / 2
        ratios["precision"].append(precision / np.sqrt(np.mean(error[~wrong] ** 2)))
        if wrong.sum() >= FEWEST_WRONG:
            ratios["wrong wraps"].append(expected.wrong_wrap_share.item() / wrong.mean())
    print("| Predicted over measured | Walls | Least | Median | Most | Within 10% |")
    print("|---|---:|---:|---:|---:|---:|")
    for name, values in ratios.items():
        if values:
            spread = " | ".join(f"{each:.2f}" for each in np.percentile(values, [0, 50, 100]))
            print(f"| {name} | {len(values)} | {spread} | {np.sum(np.abs(np.subtract(values, 1)) <= 0.1)} |")


if __name__ == "__main__":
    main()
