"""Fit the constants of `tofrecon/reconstruction/effects/fitted.py` to captures with a ground truth.

python apps/fit_constants.py renders/*.h5 --steps 200

The captures should come from a path tracer, through many kinds of camera, and some should have no bounces. A
step reconstructs a few of them with the constants moved either way along a random direction (Salimans et al.,
2017). It prints the constants as that file states them. Those that are 0 stay so.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import tofrecon
from tofrecon.reconstruction.effects import fitted

# In the logarithms of the constants: the size of a trial, that of a first step, and the pull towards the
# start.
TRIAL, RATE, PULL = 0.15, 0.05, 0.002
# No error counts as less than this, and an honest uncertainty counts this much beside a small error.
LEAST_M, HONESTY = 1e-3, 0.3
START = {name: np.array(value, float) for name, value in vars(fitted).items() if name.isupper()}


def constants(logs: np.ndarray) -> dict[str, np.ndarray]:
    parts = np.split(np.exp(logs), np.cumsum([value.size for value in START.values()])[:-1])
    return {
        name: value * part.reshape(value.shape)
        for (name, value), part in zip(START.items(), parts, strict=True)
    }


def as_tuples(value: np.ndarray) -> object:
    return tuple(map(as_tuples, value)) if value.ndim else float(f"{value:.3g}")


def loss(capture: tofrecon.Capture, logs: np.ndarray) -> float:
    """The logarithm of the mean error, and the errors' score under a heavy-tailed law of the stated width."""
    vars(fitted).update({name: as_tuples(np.asarray(value)) for name, value in constants(logs).items()})
    result = tofrecon.reconstruct(capture)
    error, width = abs(result.depth - capture.ground_truth_m), result.uncertainty_m + LEAST_M
    return np.log(np.nanmean(error) + LEAST_M) + HONESTY * np.nanmean(
        np.log(width) + 3.5 * np.log1p((error / width) ** 2 / 3)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("captures", nargs="+", type=Path)
    parser.add_argument("--steps", type=int, default=200, help="default: %(default)s")
    parser.add_argument("--batch", type=int, default=30, help="captures a step; default: %(default)s")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, logs = np.random.default_rng(0), np.zeros(sum(value.size for value in START.values()))
    momentum = 0 * logs
    for step in range(args.steps):
        directions = rng.choice([-1, 1], (args.batch, len(logs)))
        captures = map(tofrecon.read_capture, rng.choice(args.captures, args.batch))
        rises = np.array(
            [
                loss(each, logs + TRIAL * d) - loss(each, logs - TRIAL * d)
                for each, d in zip(captures, directions, strict=True)
            ]
        )
        # A capture whose wraps flip would outvote all others.
        slopes = np.nan_to_num(rises).clip(-0.4, 0.4) / (2 * TRIAL)
        gradient = slopes @ directions / args.batch + PULL * logs
        momentum = 0.7 * momentum + 0.3 * gradient * np.sqrt(args.batch / np.mean(slopes**2 + 1e-9))
        logs -= RATE * (1 - step / args.steps) * momentum
        if step % 20 == 19 or step == args.steps - 1:
            lines = (f"{name} = {as_tuples(np.asarray(value))}" for name, value in constants(logs).items())
            print(f"# After {step + 1} steps:", *lines, sep="\n", flush=True)


if __name__ == "__main__":
    main()
