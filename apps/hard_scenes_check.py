"""The default method against `matched` on random hard scenes, and whether its uncertainty holds on them."""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

import numpy as np

import tofrecon


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=10_000)
    args = parser.parse_args()
    # The tests draw the same scenes, from the first seeds.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
    scenes = importlib.import_module("hard_scenes")
    warnings.simplefilter("ignore", tofrecon.DataWarning)

    ratios, losses, counts = [], 0, np.zeros(4)
    for seed in range(args.first_seed, args.first_seed + args.draws):
        case = scenes.draw(seed)
        result, alone = (tofrecon.reconstruct(case.capture, method=method) for method in ("auto", "matched"))
        ours, theirs = scenes.mean_errors(case.truth, result, alone)
        ratios.append((ours + 1e-4) / (theirs + 1e-4))
        if ours > 1.1 * theirs + 1e-3:
            losses += 1
            print(
                f"{case.name}: {1e3 * ours:.1f} mm against {1e3 * theirs:.1f} mm",
                *result.parameters.get("notes", ()),
            )
        error = np.abs(result.depth - case.truth)
        sure = result.confidence > 0.9
        counts += np.sum(
            [np.isfinite(error), error < 2 * result.uncertainty_m, sure, sure & (error > 0.1)], (1, 2)
        )
    print(f"{losses} of {args.draws} draws exceed 1.1 × matched + 1 mm; median ratio {np.median(ratios):.2f}")
    print(f"{counts[1] / counts[0]:.1%} of the errors lie within two uncertainty_m")
    print(f"{counts[3] / counts[2]:.2%} of the pixels with a confidence over 0.9 are off by 10 cm")


if __name__ == "__main__":
    main()
