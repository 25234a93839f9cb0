"""Play a recording through a Stream, as a camera would feed it: python apps/live_stream.py RECORDING.h5"""

import argparse
import time
from pathlib import Path

import numpy as np

from tofrecon import Stream, read_calibration
from tofrecon.io import open_recording


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--calibration", type=Path)
    parser.add_argument("--temporal", action="store_true")
    parser.add_argument("--fast", action="store_true")
    args = parser.parse_args()

    calibration = args.calibration and read_calibration(args.calibration)
    with open_recording(args.recording) as recording:
        # For a camera, this is Stream(Sensor(frequencies_hz, phase_steps_rad), ...).
        stream = Stream(recording.header(), calibration=calibration, temporal=args.temporal, fast=args.fast)
        for index in range(recording.frame_count):
            # And this is whatever its SDK returns, as (frequency, step, row, column).
            frame = recording.frame(index)
            start = time.perf_counter()
            result = stream.push(frame.samples, temperature_c=frame.temperature_c)
            milliseconds = 1e3 * (time.perf_counter() - start)
            trusted = result.depth[result.confidence > 0.5]
            nearest = f"{np.percentile(trusted, 1):.2f} m" if trusted.size else "unknown"
            print(f"frame {index}: nearest surface {nearest}, in {milliseconds:.0f} ms")


if __name__ == "__main__":
    main()
