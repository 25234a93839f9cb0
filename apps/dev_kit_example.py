"""Write the raw file that a dev kit might dump of a room's corner, for docs/tutorials/dev-kit.md."""

import argparse
from pathlib import Path

import numpy as np
from corner_figure import corner

import tofrecon
from tofrecon.model import Square
from tofrecon.simulation import Exposure

SHAPE = 120, 160


def write_dump(path: Path) -> None:
    """Eight images of 12-bit two's complement. The file says nothing of itself, or of the sensor's flaws."""
    sensor = tofrecon.Sensor([40e6, 70e6], np.radians([0, 180, 90, 270]), Square(), [0.5, 0.3])
    capture = tofrecon.simulate(
        corner(SHAPE), sensor=sensor, upsample=1, noise=Exposure(300, bits=16), multipath=True
    )
    # A pixel with two taps gives their difference, which has no background.
    counts = np.rint(capture.samples - capture.samples.mean(axis=1, keepdims=True)).clip(-2048, 2047)
    (counts % 4096).astype("<u2").tofile(path)
    print(f"wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dump", type=Path, help="the file to write")
    write_dump(parser.parse_args().dump)


if __name__ == "__main__":
    main()
