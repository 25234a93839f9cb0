"""`tofrecon ros`."""

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tofrecon.cli._export import add_pixel_arguments
from tofrecon.cli._import import add_profile_arguments, profile_from
from tofrecon.cli._settings import add_method_arguments, method_from
from tofrecon.cli._source import add_source_arguments
from tofrecon.errors import InputError

if TYPE_CHECKING:
    from tofrecon._node.relay import Options

DESCRIPTION = """Run a ROS 2 node that improves a ToF camera's depth live. Source ROS's setup.bash first.

It finds the camera's topics as `tofrecon import` does in a bag, works on the newest frame, and
publishes what an exported bag holds, such as /tofrecon/depth/image_rect and /tofrecon/points.
Each option is also a ROS parameter, with _ in place of -. Ctrl-C ends the node."""
EXAMPLE = """tofrecon ros --fast
  tofrecon ros --topics /tof/depth /tof/ir /tof/camera_info --drop mixed-edge
  tofrecon ros --ros-args -r __ns:=/front -p fast:=true"""

# The other options of an import come with a --sensor profile.
_OF_IMPORT = "topics", "driver", "shape", "steps", "invalid-codes", "lens", "intrinsics", "distortion"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_method_arguments(parser)
    add_source_arguments(parser)
    add_profile_arguments(parser, _OF_IMPORT)
    group = parser.add_argument_group("what is published")
    add_pixel_arguments(group)
    group.add_argument("--frame-id", metavar="NAME", help="the coordinate frame (default: the camera's)")
    parser.add_argument(
        "--ros-args", nargs=argparse.REMAINDER, default=[], help="remapping and parameters; it comes last"
    )
    # ROS lets -- end its arguments.
    parser.add_argument("after_ros", nargs="*", default=[], help=argparse.SUPPRESS)
    parser.set_defaults(parser=parser)


def run(args: argparse.Namespace) -> None:
    from tofrecon._node.ros import RosNode

    while words := args.after_ros:
        if not words[0].startswith("--"):
            args.parser.error(f"unrecognized arguments: {' '.join(words)}")
        before, args.ros_args = args.ros_args, []
        args.after_ros = []
        args.parser.parse_args(words, args)
        args.ros_args = before + args.ros_args
    with closing(RosNode(args.ros_args)) as node:
        set_parameters(args, node.parameters(parameters_of(args)))
        node.run(options_from(args))


def parameters_of(args: argparse.Namespace) -> dict[str, Any]:
    """The options as values that a ROS parameter can hold."""
    values = {name: getattr(args, name) for name in _actions(args)}
    return {name: str(v) if isinstance(v, Path) else None if v == [] else v for name, v in values.items()}


def set_parameters(args: argparse.Namespace, values: dict[str, Any]) -> None:
    """Replace options by ROS's parameters, which are checked like the command's own words."""
    for name, value in values.items():
        action = _actions(args)[name]
        if action.nargs == 0:
            if not isinstance(value, bool):
                raise InputError(f"the parameter {name} is {value!r}; give true or false")
            setattr(args, name, value)
            continue
        # YAML reads on and off as booleans.
        value = ("off", "on")[value] if isinstance(value, bool) else value
        words = (str(value).split() if action.nargs else [value]) if _is_scalar(value) else value
        setattr(args, name, action.default)
        if value != "":
            args.parser.parse_args([action.option_strings[0], *map(str, words)], args)


def options_from(args: argparse.Namespace) -> "Options":
    from tofrecon._node.relay import Options
    from tofrecon.io import read_calibration
    from tofrecon.io._export_filter import PixelFilter, status_flags

    return Options(
        profile_from(args),
        method_from(args),
        PixelFilter(args.min_confidence, args.max_uncertainty, status_flags(args.drop)),
        args.lens,
        args.calibration and read_calibration(args.calibration),
        args.rectify,
        args.frame_id,
    )


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float)


def _actions(args: argparse.Namespace) -> dict[str, argparse.Action]:
    return {a.dest: a for a in args.parser._actions if a.dest not in ("help", "ros_args", "after_ros")}
