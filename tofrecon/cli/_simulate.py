"""`tofrecon simulate`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tofrecon.cli._camera import (
    LIGHT_OPTIONS,
    add_light_arguments,
    add_sensor_arguments,
    exposure_from,
    ideal_sensor,
)
from tofrecon.cli._progress import progress_bar
from tofrecon.errors import InputError

if TYPE_CHECKING:
    from tofrecon.model import Capture, Motion, Sensor
    from tofrecon.model.calibration import Calibration
    from tofrecon.model.scene import Scene
    from tofrecon.simulation import Exposure, Phasors, Transient

DESCRIPTION = """Simulate the raw capture of a scene, with its ground truth. The defaults are the paper's
experiment: 90 and 120 MHz, four steps, a trapezoid signal, 2×2 pixels averaged, Gaussian noise."""
EXAMPLE = """tofrecon simulate motorcycle -o capture.h5
  tofrecon simulate data/Piano --realistic --frequencies 20MHz 100MHz -o piano.h5
  tofrecon simulate transient.npy --bin-width-ps 50 --upsample 1 --realistic -o rendered.h5
  tofrecon simulate motorcycle --size 240 320 --imperfect --sweep 30 --noise 0.02 -o sweep.h5"""

_PAPER_RANGE_M = (0.5, 6.0)
_DRIFT_M_PER_C = 5e-4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scene",
        help="'motorcycle', a Middlebury folder, a depth file (npy, PNG, TIFF, PFM), or a rendering (npy)",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="CAPTURE.h5")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")

    add = parser.add_argument_group("scene").add_argument
    add(
        "--stretch",
        type=float,
        nargs="*",
        metavar="M",
        help="map it onto NEAR FAR; alone: the paper's 0.5 to 6 m",
    )
    add(
        "--unit",
        type=float,
        metavar="M",
        help="a depth file's unit (default: 1 for floats, 0.001 for integers)",
    )
    add(
        "--intrinsics",
        type=float,
        nargs=4,
        metavar=("FX", "FY", "CX", "CY"),
        help="of a depth file, in pixels",
    )
    add("--z", action="store_true", help="the depth file holds Z, not radial distance")
    add(
        "--depth-range",
        type=float,
        nargs=2,
        metavar=("NEAR", "FAR"),
        help="to store (default: the scene with margins)",
    )

    add = parser.add_argument_group("a renderer's transient or phasors").add_argument
    add("--bin-width-ps", type=float, metavar="W", help="the scene is a transient, (rows, columns, bins)")
    add("--start-ps", type=float, metavar="T", help="when its first bin begins (default: 0)")
    add(
        "--ground-truth",
        type=Path,
        metavar="FILE",
        help="a depth file, as the scene would be (default: a transient's first return)",
    )

    group = parser.add_argument_group("sensor")
    add_sensor_arguments(group)
    add = group.add_argument
    add(
        "--upsample",
        type=int,
        default=2,
        metavar="S",
        help="scene pixels per sensor pixel and side (default: 2)",
    )
    add(
        "--size",
        type=int,
        nargs=2,
        metavar=("ROWS", "COLUMNS"),
        help="the sensor's; the scene is resampled to fit",
    )
    add("--blur", type=float, default=0.0, metavar="PX", help="the optics' σ in scene pixels (default: 0)")

    add = parser.add_argument_group("real rooms and lenses").add_argument
    add("--multipath", action="store_true", help="let light bounce between the surfaces; needs a camera")
    add(
        "--glare", type=float, metavar="SHARE", help="of the light that the lens spreads widely, such as 0.04"
    )
    add("--offsets", type=float, nargs="+", metavar="RAD", help="a phase offset for each frequency")
    add("--unstated", action="store_true", help="leave the waveform, offsets and blur out of the capture")

    group = parser.add_argument_group("noise", "Each option after --noise makes the camera realistic.")
    add = group.add_argument
    add("--noise", type=float, metavar="SIGMA", help="on differences that span ±1 (default: 0.25)")
    add(
        "--realistic",
        action="store_true",
        help="albedo / distance², ambient light, shot and read noise, integers",
    )
    add("--electrons", type=float, metavar="E", help="relative light: the median amplitude (default: 120)")
    add_light_arguments(group)

    group = parser.add_argument_group("uncalibrated sensors, sweeps and sequences")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--imperfect",
        type=int,
        nargs="?",
        const=0,
        metavar="ID",
        help="a flawed sensor; the same ID gives the same one",
    )
    add("--calibration", type=Path, metavar="CAL.h5", help="the sensor that this calibration describes")
    add = group.add_mutually_exclusive_group().add_argument
    add("--sweep", type=int, metavar="N", help="instead of the scene, a sweep of N positions with its camera")
    add("--frames", type=int, metavar="T", help="a sequence, still unless --move is given")
    group.add_argument(
        "--temperature", type=float, nargs="+", metavar="C", help="in °C; for a sweep, LOW HIGH"
    )

    add = parser.add_argument_group("motion").add_argument
    add("--move", type=float, nargs=2, metavar=("RIGHT", "DOWN"), help="sensor pixels per exposure")
    add("--move-nearer", type=float, metavar="M", help="move only what is nearer than this (default: all)")
    add(
        "--exposure-times",
        type=float,
        nargs="+",
        metavar="T",
        help="when each stored image is taken (default: evenly, in the stored order)",
    )


def run(args: argparse.Namespace) -> None:
    from dataclasses import replace

    from tofrecon.io._files import check_hdf5_output
    from tofrecon.io.captures import write_capture
    from tofrecon.io.scenes import scene_files
    from tofrecon.model import Sensor

    check_hdf5_output(args.output, [args.calibration, args.ground_truth, *scene_files(args.scene)])
    scene, sensor = _scene_and_sensor(args)
    with progress_bar("simulate") as progress:
        common = {"noise": _noise(args, sensor), "seed": args.seed, "progress": progress}
        capture = (_capture if args.sweep is None else _sweep)(args, scene, sensor, common)
    capture = replace(capture, depth_range_m=args.depth_range or capture.depth_range_m)
    if args.unstated:
        plain = Sensor(capture.sensor.frequencies_hz, capture.sensor.phase_steps_rad)
        capture = replace(capture, sensor=plain, blur_px=0.0, amplitude=None)
    write_capture(capture, args.output)
    _describe(capture, args.output)
    if args.bin_width_ps is not None and not args.ground_truth:
        print("the ground truth is each pixel's first return; --ground-truth takes the renderer's own depth")


def _scene_and_sensor(args: argparse.Namespace) -> "tuple[Scene | Transient | Phasors, Sensor | Calibration]":
    from tofrecon.io._limits import check_size
    from tofrecon.io.calibrations import read_calibration
    from tofrecon.model import Downsampling
    from tofrecon.simulation import imperfect_sensor

    factor = Downsampling(args.upsample).factor
    if args.calibration and (args.frequencies or args.steps or args.waveform or args.size or args.offsets):
        raise InputError(
            "--calibration sets the frequencies, steps, waveform, offsets and size; leave those out"
        )
    sensor = read_calibration(args.calibration) if args.calibration else ideal_sensor(args, args.offsets)
    scene: Scene | Transient | Phasors | None = _rendering(args, sensor)
    if scene is None:
        scene = _depth_scene(args, args.scene)
        if size := getattr(sensor, "shape", args.size):
            check_size("the scene at that size", (factor * size[0], factor * size[1]))
            scene = scene.resized((factor * size[0], factor * size[1]))
    if args.imperfect is not None:
        shape = scene.shape[0] // factor, scene.shape[1] // factor
        return scene, imperfect_sensor(
            ideal_sensor(args, args.offsets), shape, drift_m_per_c=_DRIFT_M_PER_C, seed=args.imperfect
        )
    return scene, sensor


def _depth_scene(args: argparse.Namespace, source: str | Path) -> "Scene":
    from tofrecon.io.scenes import read_scene
    from tofrecon.model import Camera

    if args.stretch and len(args.stretch) != 2:
        raise InputError("--stretch takes NEAR and FAR in metres, or nothing")
    return read_scene(
        source,
        stretch_m=None if args.stretch is None else tuple(args.stretch) or _PAPER_RANGE_M,
        unit_m=args.unit,
        camera=args.intrinsics and Camera.pinhole(*args.intrinsics),
        z=args.z,
    )


def _rendering(args: argparse.Namespace, sensor: "Sensor | Calibration") -> "Transient | Phasors | None":
    """The transient or the phasors in the scene's file; None if the scene is a depth image."""
    from tofrecon.io._renderings import map_array, read_phasors
    from tofrecon.model import Camera
    from tofrecon.simulation import Phasors, Transient
    from tofrecon.simulation._imperfect import stated_sensor

    path, is_transient = Path(args.scene), args.bin_width_ps is not None
    if args.start_ps is not None and not is_transient:
        raise InputError("--start-ps describes a transient; add --bin-width-ps")
    values = map_array(path) if is_transient else read_phasors(path)
    if values is None:
        if args.ground_truth:
            raise InputError("a depth scene is its own ground truth; leave out --ground-truth")
        return None
    if any(each is not None for each in (args.stretch, args.size, args.sweep)):
        raise InputError(
            "a rendering's distances and size are fixed; leave out --stretch, --size and --sweep"
        )
    if (args.z or args.unit is not None) and not args.ground_truth:
        raise InputError("--z and --unit describe a depth file; add --ground-truth, or leave them out")
    geometry: dict[str, Any] = {
        "camera": args.intrinsics and Camera.pinhole(*args.intrinsics),
        "distance_m": args.ground_truth and _depth_scene(args, args.ground_truth).distance_m,
    }
    if is_transient:
        return Transient(values, args.bin_width_ps, args.start_ps or 0.0, **geometry)
    if not args.frequencies and not args.calibration:
        raise InputError(f"{path} holds phasors; give their --frequencies, in the stored order")
    frequencies = stated_sensor(sensor).frequencies_hz.tolist()
    # One more image that is real can only be the total light.
    has_total = (
        len(values) == len(frequencies) + 1 and abs(values[0].imag).max() <= 1e-6 * abs(values[0]).max()
    )
    return Phasors(values, [0.0] * bool(has_total) + frequencies, **geometry)


def _noise(args: argparse.Namespace, sensor: "Sensor | Calibration") -> "float | Exposure":
    from tofrecon.simulation import Exposure
    from tofrecon.simulation._readout import PAPER_NOISE

    if not args.realistic and all(getattr(args, name) is None for name in ("electrons", *LIGHT_OPTIONS)):
        return PAPER_NOISE if args.noise is None else args.noise
    if args.noise is not None:
        raise InputError(
            "--noise is the paper's Gaussian noise; for a realistic camera set --electrons or --white instead"
        )
    if args.electrons is None:
        return exposure_from(args, sensor, Exposure() if args.white is None else Exposure.absolute())
    if args.white is not None:
        raise InputError("--electrons and --white both set the light; give one of them")
    return exposure_from(args, sensor, Exposure(args.electrons))


def _motion(args: argparse.Namespace) -> "Motion | None":
    from tofrecon.model import Motion

    if args.move is None:
        if args.move_nearer is not None or args.exposure_times:
            raise InputError("--move-nearer and --exposure-times describe a motion; add --move RIGHT DOWN")
        return None
    return Motion(args.move, args.move_nearer, args.exposure_times)


def _capture(
    args: argparse.Namespace,
    scene: "Scene | Transient | Phasors",
    sensor: "Sensor | Calibration",
    common: dict[str, Any],
) -> "Capture":
    from tofrecon.simulation import simulate

    if args.temperature and len(args.temperature) != 1:
        raise InputError("--temperature takes one value for a scene, and LOW HIGH only for a sweep")
    return simulate(
        scene,
        sensor=sensor,
        upsample=args.upsample,
        blur_px=args.blur,
        frames=args.frames,
        temperature_c=args.temperature and args.temperature[0],
        motion=_motion(args),
        multipath=args.multipath,
        glare=args.glare,
        **common,
    )


def _sweep(
    args: argparse.Namespace,
    scene: "Scene | Transient | Phasors",
    sensor: "Sensor | Calibration",
    common: dict[str, Any],
) -> "Capture":
    import numpy as np

    from tofrecon.simulation import simulate_sweep

    if _motion(args):
        raise InputError("a sweep stands still at each position; leave out --move")
    if args.multipath or args.glare is not None:
        raise InputError("a sweep shows one flat wall; leave out --multipath and --glare")
    temperatures = None
    if args.temperature:
        if len(args.temperature) > 2:
            raise InputError("--temperature takes one value, or LOW HIGH")
        rising = np.linspace(args.temperature[0], args.temperature[-1], max(args.sweep, 0))
        temperatures = np.random.default_rng(0).permutation(rising)
    return simulate_sweep(
        sensor,
        args.sweep,
        shape=(scene.shape[0] // args.upsample, scene.shape[1] // args.upsample),
        camera=scene.camera and scene.camera.scaled(1 / args.upsample),
        temperatures_c=temperatures,
        **common,
    )


def _describe(capture: "Capture", path: Path) -> None:
    frames = f"{capture.frame_count} frames of " if capture.is_sequence else ""
    megahertz = ", ".join(f"{frequency / 1e6:g}" for frequency in capture.sensor.frequencies_hz)
    print(f"wrote {path}: {frames}{capture.shape[1]}×{capture.shape[0]} pixels at {megahertz} MHz")
    if capture.depth_range_m:
        near, far = capture.depth_range_m
        period = capture.sensor.unambiguous_range_m
        ambiguity = f", but the samples repeat every {period:.3f} m" if far - near > period else ""
        print(f"depth range: {near:g} to {far:g} m{ambiguity}")
