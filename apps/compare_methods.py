"""Compare all methods on a capture's first frame: python apps/compare_methods.py CAPTURE.h5 FOLDER"""

import argparse
from pathlib import Path

from tofrecon.evaluation import compare, write_comparison
from tofrecon.io import CaptureFile


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()

    with CaptureFile(args.capture) as file:
        comparison = compare(file.frame(0), methods=None)
    print(comparison.table(), *comparison.notes, sep="\n")
    print("report:", write_comparison(comparison, args.folder, title=args.capture.name))


if __name__ == "__main__":
    main()
