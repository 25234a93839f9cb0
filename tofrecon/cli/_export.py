"""`tofrecon export`."""

import argparse

from tofrecon.cli._progress import progress_bar

DESCRIPTION = """Convert a result for other tools. The output's suffix names the format:

  .png              16-bit millimetres, 0 where invalid; with --preview, a coloured picture
  .tiff .pfm .npy   float32 metres, NaN where invalid
  .ply .pcd         a point cloud in metres, with amplitude, confidence and uncertainty
  .mcap .bag        a bag of ROS 2 or ROS 1: rectified depth, CameraInfo, uncertainty and a cloud
  .gif              an animated preview of a recording, at the pace of its timestamps

Images hold Z where the intrinsics are known, and otherwise what the result holds.
A recording becomes one .tiff, .npy, .gif or bag, or else one numbered file a frame."""
EXAMPLE = """tofrecon export result.h5 -o depth.png --z --min-confidence 0.5
  tofrecon export result.h5 -o cloud.ply --max-uncertainty 0.02 --drop mixed-edge poor-fit
  tofrecon export result.h5 -o better.mcap"""

_CONTENTS = {"z": "Z depth", "radial": "radial distance", "points": "3-D points"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5", help="written by `tofrecon reconstruct`")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the file to write")
    kind = parser.add_mutually_exclusive_group()
    for name, meaning in ("z", "depth along the optical axis"), ("radial", "distance along each pixel's ray"):
        kind.add_argument(f"--{name}", dest="kind", action="store_const", const=name, help=meaning)
    parser.add_argument(
        "--lens",
        metavar="FILE",
        help="a lens file of OpenCV, ROS or Kalibr, or a calibration (default: as stored)",
    )
    parser.add_argument(
        "--intrinsics",
        nargs=4,
        type=float,
        metavar=("FX", "FY", "CX", "CY"),
        help="in sensor pixels; they are scaled for the upsampling (default: as stored)",
    )
    parser.add_argument(
        "--distortion",
        nargs="+",
        type=float,
        metavar="K",
        help="OpenCV's 4, 5, 8, 12 or 14 coefficients, from k1 k2 p1 p2 on (default: as stored)",
    )
    add_pixel_arguments(parser)
    parser.add_argument("--frame", type=int, metavar="N", help="only this frame of a recording, from 0")
    parser.add_argument("--preview", action="store_true", help="write a coloured .png with a scale")
    parser.add_argument(
        "--preview-range", nargs=2, type=float, metavar=("NEAR", "FAR"), help="the scale's ends, in metres"
    )
    parser.add_argument(
        "--fps",
        type=float,
        help="frames a second of a .gif or a bag (default: as the timestamps say, or else 30)",
    )
    parser.add_argument("--frame-id", metavar="NAME", help="a bag's coordinate frame (default: as stored)")


def add_pixel_arguments(parser: argparse._ActionsContainer) -> None:
    """Add the options that choose which pixels are written or published."""
    parser.add_argument(
        "--rectify",
        action="store_true",
        help="resample onto a pinhole without distortion, as a bag's images always are",
    )
    parser.add_argument(
        "--min-confidence", type=float, default=0.0, metavar="C", help="drop pixels below C, from 0 to 1"
    )
    parser.add_argument(
        "--max-uncertainty", type=float, metavar="M", help="drop pixels with an uncertainty above M metres"
    )
    parser.add_argument(
        "--drop",
        nargs="+",
        action="extend",
        default=[],
        metavar="FLAG",
        help="drop pixels with any of these flags: saturated, low-signal, ambiguous-wrap, mixed-edge, "
        "missing, poor-fit",
    )


def run(args: argparse.Namespace) -> None:
    from tofrecon.io.exports import export
    from tofrecon.model import Camera

    with progress_bar("export") as progress:
        written = export(
            args.result,
            args.output,
            kind=args.kind,
            camera=args.intrinsics and Camera.pinhole(*args.intrinsics),
            distortion=args.distortion,
            lens=args.lens,
            min_confidence=args.min_confidence,
            max_uncertainty_m=args.max_uncertainty,
            drop=args.drop,
            frame=args.frame,
            preview=args.preview,
            preview_range_m=args.preview_range,
            fps=args.fps,
            rectify=args.rectify,
            frame_id=args.frame_id,
            progress=progress,
        )
    first, *others = written.paths
    files = f"{first} to {others[-1]}" if others else first
    print(f"wrote {files}: {_CONTENTS[written.kind]}, {written.valid_share:.1%} of the pixels valid")
    if written.cropped_share >= 0.001:
        kept = "" if args.rectify else " from the images; the cloud has them all"
        print(f"rectifying cut off the outer {written.cropped_share:.1%} of the result's pixels{kept}")
    if written.camera is None:
        if args.kind is None and written.kind == "radial":
            print("the result has no intrinsics; for Z depth, give --lens FILE or --intrinsics FX FY CX CY")
    elif written.kind != "points" and not args.preview and first.suffix.lower() != ".gif":
        (fx, _, cx), (_, fy, cy), _ = written.camera.matrix
        print(f"intrinsics of this image: fx {fx:g}, fy {fy:g}, cx {cx:g}, cy {cy:g}")
