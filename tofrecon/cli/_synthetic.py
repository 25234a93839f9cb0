"""`tofrecon synthetic`."""

import argparse
import json
from pathlib import Path

from tofrecon.cli._progress import progress_bar

DESCRIPTION = """Run optimizers on the paper's 16 synthetic problems, whose global minimum E* is known.
Prints the median over the starts of (E − E*) / Ẽ, where Ẽ is the median of E − E* in the box.
On all cases, mm and mm-inertia take a few minutes, and the baselines several times that.

cases: a row (ρ and r) and a column (G), such as 3a
  1 simple   2 doable   3 difficult   4 very difficult
  a local least squares   b Kullback-Leibler   c full least squares   d truncated quadratic

methods:
  the paper's  mm, mm-inertia, mm-backtracking
  first-order  gradient-descent, forward-backward, inner-linearization, outer-linearization, adam
  global       annealing, dual-annealing, multi-start,
               and with pymoo: genetic, particle-swarm, pattern-search"""
EXAMPLE = "tofrecon synthetic --cases 1d 3a --methods mm mm-inertia adam --starts 5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cases", nargs="+", type=str.lower, metavar="CASE", help="default: all 16")
    add("--methods", nargs="+", metavar="METHOD", help="default: mm, mm-inertia and the first-order ones")
    add("--starts", type=int, default=25, metavar="N", help="random starts (default: %(default)s)")
    add("--json", type=Path, metavar="FILE", help="also write the scores, with every start's gap")
    add("--size", type=int, default=150, metavar="N", help="unknowns (default: %(default)s)")
    add("--iterations", type=int, default=400, metavar="N", help="limit for a start (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="draws problems and starts (default: %(default)s)")
    add(
        "--global-seconds",
        type=float,
        metavar="S",
        help="a global method's time for a start (default: 10× mm's)",
    )
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")


def run(args: argparse.Namespace) -> None:
    from tofrecon._compute.threads import thread_count
    from tofrecon.io._files import atomic_output, check_output
    from tofrecon.optim.synthetic import CASES, DEFAULT_METHODS, run_synthetic, score_tables

    if args.json:
        check_output(args.json)
    with progress_bar("synthetic") as progress:
        scores = run_synthetic(
            args.cases or CASES,
            args.methods or DEFAULT_METHODS,
            starts=args.starts,
            size=args.size,
            seed=args.seed,
            max_iterations=args.iterations,
            global_seconds=args.global_seconds,
            workers=thread_count() if args.workers is None else args.workers,
            progress=progress,
        )
    print(f"median relative gap over {args.starts} starts, n = {args.size}\n\n{score_tables(scores)}")
    if args.json:
        with atomic_output(args.json) as temporary:
            temporary.write_text(json.dumps([score.as_dict() for score in scores], indent=1) + "\n")
