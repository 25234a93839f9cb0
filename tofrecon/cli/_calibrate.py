"""`tofrecon calibrate`."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tofrecon.cli._progress import progress_bar
from tofrecon.cli._source import add_source_arguments, open_source
from tofrecon.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from tofrecon.calibration import Calibration, CalibrationFit, Checkerboard, OffsetFit
    from tofrecon.model import Camera, Capture

DESCRIPTION = """Fit a sensor's waveforms, offsets, step sign, dead pixels, noise and temperature drift to
hand-held views of a checkerboard, which also give the lens and the light source, and may be a
depth camera's images; or to a sweep: frames of a wall at known distances, or with known electrical
delays. It writes the calibration for `tofrecon reconstruct --calibration`, and a figure of it, of the
errors before and after, and of the noise. From ordinary captures with several frequencies, it stores what
self-calibration finds, glare and a cover glass included."""
EXAMPLE = """tofrecon calibrate views.h5 --checkerboard 9x6 --square-mm 60 -o cal.h5
  tofrecon calibrate sweep.h5 -o cal.h5
  tofrecon calibrate room.h5 -o cal.h5 --known-distance 120 160 1.85
  tofrecon calibrate dumps/ --sensor sony --frequencies 100MHz -o cal.h5 \\
      --wall-distances 0.6..2.0 --intrinsics 520 520 319.5 239.5
  tofrecon calibrate wall.h5 --refit cal.h5 --wall-distances 1.25 -o today.h5"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("frames", nargs="+", metavar="FRAMES", help="a capture, or raw files, a folder or a quoted pattern")
    add("-o", "--output", type=Path, required=True, metavar="CAL.h5")
    add(
        "--figure",
        type=Path,
        metavar="FILE",
        help="a .png, .pdf or .svg (default: the output's name, as .png)",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--max-harmonics",
        type=int,
        metavar="K",
        help="the longest Fourier series of a waveform (default: 17)",
    )
    add("--refit", type=Path, metavar="OLD.h5", help="only renew this calibration's offset, from one frame")
    add("--offset-only", action="store_true", help="only fit an offset, from one frame")

    add = parser.add_argument_group("views of a checkerboard, in place of known distances").add_argument
    add("--checkerboard", metavar="COLUMNSxROWS", help="its inner corners, such as 9x6 for 10 by 7 squares")
    add("--square-mm", type=float, metavar="MM", help="the side of a square, as printed")
    add("--white-albedo", type=float, metavar="A", help="of its white squares (default: 0.8, office paper)")

    parser.add_argument_group("ordinary captures").add_argument(
        "--known-distance",
        type=float,
        nargs=3,
        metavar=("ROW", "COLUMN", "METRES"),
        help="one pixel's radial distance in the first frame, which fixes the shift common to all depths",
    )

    add = parser.add_argument_group(
        "what the sweep does not store",
        "A value for each frame, for each file, for each run of equally many frames, or for all.\n"
        "FIRST..LAST stands for even steps: one a file if there are several recordings, else one a frame.",
    ).add_argument
    add("--wall-distances", nargs="+", metavar="M", help="the Z of a wall that faces the camera, in metres")
    add("--reference-distances", nargs="+", metavar="M", help="instead, the radial distance of all pixels")
    add("--delays-ns", nargs="+", metavar="NS", help="on top of the distance; positive seems farther")
    add("--temperatures", nargs="+", metavar="C", help="in degrees Celsius")

    lens = parser.add_argument_group(
        "the lens", "A wall needs it. With a checkerboard, it is kept and not fitted."
    )
    add = lens.add_mutually_exclusive_group().add_argument
    add("--lens", type=Path, metavar="FILE", help="OpenCV's or ROS's YAML file, or a calibration")
    add("--intrinsics", type=float, nargs=4, metavar=("FX", "FY", "CX", "CY"), help="in pixels")
    lens.add_argument(
        "--distortion", type=float, nargs="+", metavar="K", help="OpenCV's 4, 5, 8, 12 or 14 coefficients"
    )
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tofrecon.io._files import check_hdf5_output, check_output
    from tofrecon.io._foreign.readers.sources import find_files

    board = _board(args)
    inputs = [*find_files(args.frames), args.sensor, args.refit, args.lens]
    figure, is_offset = check_output(_figure_path(args), inputs), args.refit or args.offset_only
    check_hdf5_output(args.output, inputs)
    if args.known_distance and (board or is_offset):
        raise InputError(
            "--known-distance is for ordinary captures; leave out --checkerboard, --refit and --offset-only"
        )
    if is_offset:
        return _refit(args, figure)
    frames = _read_frames(args)
    if board is None and frames.reference_distance_m is None and frames.wall_distance_m is None:
        return _from_scenes(args, frames, figure)
    if args.known_distance:
        raise InputError("this sweep has its own distances; leave out --known-distance")
    fit = _fit(args, frames, board)
    _write(fit, fit.summary(), args.output, figure)


def _from_scenes(args: argparse.Namespace, frames: "Capture", figure: Path) -> None:
    from tofrecon.calibration import calibrate_from_scenes
    from tofrecon.calibration._scenes import describe

    if args.max_harmonics is not None:
        raise InputError("--max-harmonics needs known distances; give those, or leave it out")
    with progress_bar("calibrate") as progress:
        known = args.known_distance and tuple(args.known_distance)
        calibration = calibrate_from_scenes(frames, known_distance=known, progress=progress)
    lines = [
        "The frames state no distances, so the frequencies calibrated each other.",
        describe(calibration),
    ]
    if not known:
        lines += ["A shift common to all depths stays unknown; --known-distance ROW COLUMN METRES fixes it."]
    _write(calibration, "\n".join(lines), args.output, figure, frames)


def _fit(args: argparse.Namespace, frames: "Capture", board: "Checkerboard | None") -> "CalibrationFit":
    from tofrecon.calibration import calibrate, calibrate_from_board

    limit = {} if args.max_harmonics is None else {"max_harmonics": args.max_harmonics}
    with progress_bar("calibrate") as progress:
        if board is None:
            return calibrate(frames, progress=progress, **limit)
        kept = frames.camera if args.lens or args.intrinsics or args.distortion else None
        return calibrate_from_board(frames, board, camera=kept, progress=progress, **limit)


def _write(
    fit: "CalibrationFit | OffsetFit | Calibration",
    summary: str,
    output: Path,
    figure: Path,
    frames: "Capture | None" = None,
) -> None:
    from tofrecon.calibration import Calibration
    from tofrecon.evaluation import calibration_figure
    from tofrecon.io._files import atomic_output
    from tofrecon.io.calibrations import write_calibration

    with atomic_output(figure) as temporary:
        calibration_figure(fit, frames).savefig(temporary)
        write_calibration(fit if isinstance(fit, Calibration) else fit.calibration, output)
    print(f"{summary}\n\nwrote {output} and {figure}")


def _refit(args: argparse.Namespace, figure: Path) -> None:
    from tofrecon.calibration import refit_offsets
    from tofrecon.io.calibrations import read_calibration

    fit = refit_offsets(_read_frames(args), args.refit and read_calibration(args.refit))
    _write(fit, fit.summary(), args.output, figure)


def _board(args: argparse.Namespace) -> "Checkerboard | None":
    from tofrecon.calibration import Checkerboard

    if args.checkerboard is None:
        if args.square_mm is not None or args.white_albedo is not None:
            raise InputError(
                "--square-mm and --white-albedo describe a board; add --checkerboard, such as 9x6"
            )
        return None
    for name in ("refit", "offset_only", "wall_distances", "reference_distances", "delays_ns"):
        if getattr(args, name):
            raise InputError(
                f"--{name.replace('_', '-')} does not go with --checkerboard; leave one of them out"
            )
    if not (corners := re.fullmatch(r"(\d{1,9})[xX×](\d{1,9})", args.checkerboard)):
        raise InputError(
            f"cannot read {args.checkerboard[:60]!r}; give the board's inner corners, such as 9x6"
        )
    if args.square_mm is None:
        raise InputError("a checkerboard needs its size; measure a square, and give --square-mm")
    albedo = {} if args.white_albedo is None else {"white_albedo": args.white_albedo}
    return Checkerboard(int(corners[1]), int(corners[2]), args.square_mm / 1e3, **albedo)


def _figure_path(args: argparse.Namespace) -> Path:
    figure: Path = args.figure or args.output.with_suffix(".png")
    if figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"the figure {figure} must be a .png, .pdf or .svg file")
    if figure.resolve() == args.output.resolve():
        raise InputError(
            f"the figure would replace the calibration {args.output}; end the output's name in .h5"
        )
    return figure


def _read_frames(args: argparse.Namespace) -> "Capture":
    from dataclasses import replace

    from tofrecon.calibration import with_conditions
    from tofrecon.io import check_capture
    from tofrecon.io._foreign._recording import ForeignRecording

    with open_source(args.frames, args) as recording:
        capture = recording.read()
        counts = recording.frame_counts if isinstance(recording, ForeignRecording) else []
    counts = counts if len(counts) > 1 else [1] * capture.frame_count
    values: dict[str, Any] = {
        "wall_m": _values(args.wall_distances, counts),
        "radial_m": _values(args.reference_distances, counts),
        "delays_s": _values(args.delays_ns, counts, unit=1e-9),
        "temperatures_c": _values(args.temperatures, counts),
    }
    sweep = with_conditions(replace(capture, camera=_camera(args, capture)), **values)
    check_capture(sweep)
    return sweep


def _camera(args: argparse.Namespace, capture: "Capture") -> "Camera | None":
    from dataclasses import replace

    from tofrecon.io import read_lens
    from tofrecon.model import Camera

    camera = Camera.pinhole(*args.intrinsics) if args.intrinsics else capture.camera
    if args.lens:
        camera = read_lens(args.lens, capture.shape)
    if not args.distortion:
        return camera
    if camera is None:
        raise InputError("--distortion needs the camera; give --intrinsics FX FY CX CY")
    return replace(camera, distortion=args.distortion)


def _values(words: list[str] | None, counts: list[int], unit: float = 1.0) -> "np.ndarray | None":
    """The numbers of an option. `counts` are the frames that share a value, if there is one for each."""
    import numpy as np

    if words is None:
        return None
    text = " ".join(words)
    try:
        if ".." not in text or "..." in text:
            # A comma separates only where a space follows, so a decimal comma is never misread.
            values = np.array(text.replace(", ", " ").split(), float)
        else:
            first, last = map(float, text.split(".."))
            values = np.linspace(first, last, len(counts))
    except ValueError as error:
        raise InputError(
            f"cannot read {text[:60]!r}; give numbers with a decimal point and no unit, or FIRST..LAST"
        ) from error
    return unit * (values.repeat(counts) if len(values) == len(counts) else values)
