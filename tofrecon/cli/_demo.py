"""`tofrecon demo`."""

import argparse
from pathlib import Path

from tofrecon.cli._progress import progress_bar
from tofrecon.cli._scores import scores_text

DESCRIPTION = """Simulate a noisy capture of the built-in Motorcycle scene, reconstruct it with every method
and compare them. It needs no input and no download."""
EXAMPLE = "tofrecon demo -o out/demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default="out/demo", metavar="DIR", help="default: %(default)s"
    )
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto", help="default: auto")


def run(args: argparse.Namespace) -> None:
    from tofrecon.evaluation.demo import CAPTURE, PICTURE, run_demo
    from tofrecon.evaluation.output import REPORT

    print("simulating Motorcycle and running every method; a first run also compiles the kernels", flush=True)
    with progress_bar("demo") as progress:
        comparison = run_demo(args.output, device=args.device, progress=progress)
    print(f"\n{scores_text(comparison)}\n")
    print(f"picture:  {args.output / PICTURE}")
    print(f"report:   {args.output / REPORT} (open it in a browser)")
    print(f"capture:  {args.output / CAPTURE}, beside the figures and each method's result")
