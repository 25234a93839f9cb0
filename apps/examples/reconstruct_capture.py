"""Depth from a capture or a recording: python apps/examples/reconstruct_capture.py CAPTURE.h5 RESULT.h5"""

import argparse
from pathlib import Path

import numpy as np

from tofrecon import read_result
from tofrecon.recording import reconstruct_recording


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path)
    parser.add_argument("result", type=Path)
    parser.add_argument("--calibration", type=Path)
    args = parser.parse_args()

    written = reconstruct_recording(args.capture, args.result, calibration=args.calibration, resume=True)
    print(f"wrote {written.path}: depth of shape {written.shape}, {written.valid_share:.1%} valid")

    first = read_result(written.path, frame=0)
    trusted = first.depth[first.confidence > 0.5]
    if trusted.size:
        print(f"frame 0: {trusted.size} trusted pixels, at a median of {np.median(trusted):.3f} m")


if __name__ == "__main__":
    main()
