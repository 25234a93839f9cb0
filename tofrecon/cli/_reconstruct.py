"""`tofrecon reconstruct`."""

import argparse
from pathlib import Path

from tofrecon.cli._progress import progress_bar
from tofrecon.cli._settings import add_settings_arguments, settings_from

DESCRIPTION = "Compute depth from a raw capture."
EXAMPLE = "tofrecon reconstruct capture.h5 -o result.h5 --upsample 2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--method", default="auto")
    add_settings_arguments(parser)


def run(args: argparse.Namespace) -> None:
    import tofrecon

    with progress_bar("reconstruct") as progress:
        capture = tofrecon.read_capture(args.capture)
        result = tofrecon.reconstruct(capture, method=args.method, progress=progress, **settings_from(args))
    tofrecon.write_result(result, args.output)
