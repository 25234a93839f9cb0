"""`tofrecon info`."""

import argparse

from tofrecon.cli._source import add_source_arguments

DESCRIPTION = """Describe a capture, a result or a calibration, with its unambiguous range.
Of any other raw data file, depth image or bag, list the arrays or topics, and suggest the
command that imports it."""
EXAMPLE = "tofrecon info capture.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a file, or a folder of raw images")
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tofrecon.io.describe import describe

    print(describe(args.file, sensor=args.sensor, frequencies=args.frequencies, check=True))
