"""Score tofrecon against the camera's own depth, on random flawed cameras, on single flaws, and on video.

Needs the extra `benchmark`. The tables go to the standard output as Markdown, and a line for each capture to
the standard error. A ratio is one of mean absolute errors, as a geometric mean over captures.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks._rendered.cameras import RENDERED_MHZ, Camera, photograph, random_camera, signal_to_noise
from benchmarks._rendered.harm import harm_of
from benchmarks._rendered.light import RAYS, Light
from benchmarks._rendered.places import KINDS
from benchmarks._rendered.render import rendered_place
from benchmarks._rendered.scores import Score, capture_of, reconstruct, rival_error_m, score, true_depth
from scipy.stats import gmean

SHAPE = 120, 160
MODES: dict[str, dict[str, Any]] = {"Default": {}, "`--fast`": {"fast": True}}
# Gaussian errors would have 95% within twice the uncertainty.
TOO_FEW_COVERED = 0.7
# A pixel is well lit from this ratio of amplitude to noise, where its phase's noise is about 0.3 rad.
WELL_LIT = 3
INPUTS = {"Depth images": False, "Raw": True}
# A result is grainy if it keeps this share of the camera's grain.
GRAINY = 0.6
VIDEO_FRAMES = 6
Places = dict[int, Light]


@dataclass(frozen=True)
class Flaw:
    """`changes` gives the flaw to `camera`."""

    changes: dict[str, Any]
    camera: Camera = field(default_factory=Camera)
    plate: bool = False
    upsampled: bool = False


FLAWS = {
    "Unknown offsets": Flaw({"offsets_rad": (2.1, -0.8)}, Camera(calibrated=False)),
    "A square wave, at 30 and 40 MHz": Flaw({"squareness": 1}, Camera((30, 40), electrons=1500)),
    "4% glare, with a bright plate in front": Flaw({"glare": 0.04}, plate=True),
    "A cover glass that returns 5%": Flaw({"cover_glass": 0.05}),
    "A blur of 0.7 pixels, at factor 2": Flaw({"blur_px": 0.7}, upsampled=True),
}
VIDEOS: dict[str, tuple[Camera, Callable[[Light, float], Light]]] = {
    "Still, in dim light": (Camera(electrons=50), lambda light, time: light),
    "A pan by 0.2 pixels per exposure": (Camera(electrons=150), lambda light, time: light.panned(0.2 * time)),
    "A bright plate that moves by 0.6 pixels per exposure": (
        Camera(electrons=150),
        lambda light, time: light.with_plate(20 + 0.6 * time),
    ),
}


def log(*parts: str) -> None:
    print(*parts, sep=" | ", file=sys.stderr, flush=True)


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)].__name__.replace("_", " ")


def name_of(seed: int) -> str:
    return f"{kind_of(seed)} {seed}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = header, ["---", *["---:"] * (len(header) - 1)], *rows
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def mean_and_worst(ratios: Iterable[float]) -> str:
    ratios = list(ratios)
    return f"{gmean(ratios):.2f} ({max(ratios):.2f})"


def summary(draws: Sequence[tuple[Score, float]]) -> list[str]:
    """A draw is tofrecon's score and the rival's error."""
    scores = [ours for ours, _ in draws]
    ratios = np.array([ours.error_m / rival_m for ours, rival_m in draws])
    return [
        str(len(scores)),
        mean_and_worst(ratios),
        f"{np.mean(ratios > 1):.0%}",
        f"{np.mean([each.covered < TOO_FEW_COVERED for each in scores]):.0%}",
        f"{np.mean([bool(each.invented) for each in scores]):.0%}",
        f"{np.median([each.uncertainty_over_error for each in scores]):.2f}",
    ]


def cameras_table(places: Places, seeds: Iterable[int]) -> str:
    """The cameras visit the places in turn. A row of well-lit pixels skips draws that have under 10%."""
    draws: defaultdict[str, list[tuple[Score, float]]] = defaultdict(list)
    for index, seed in enumerate(seeds):
        place, camera = list(places)[index % len(places)], random_camera(seed)
        light = places[place]
        samples, truth = photograph(light, camera, seed), true_depth(light, margin_px=1)
        capture = capture_of(samples, camera, light.focal_px)
        results = {mode: reconstruct(capture, **options) for mode, options in MODES.items()}
        rival_m = rival_error_m(samples[0], camera, truth)
        notes = []
        for mode, result in results.items():
            ours = score(result, camera, truth)
            draws[mode].append((ours, rival_m))
            invented = "".join(f", invented {name}" for name in ours.invented)
            notes.append(f"{mode} {1e3 * ours.error_m:.1f} mm, {ours.covered:.0%} covered{invented}")
        log(f"camera {seed} in {name_of(place)}", f"rival {1e3 * rival_m:.1f} mm", *notes)
        draws[f"Default: {kind_of(place)}"].append(draws["Default"][-1])
        well_lit = np.where(signal_to_noise(light, camera) > WELL_LIT, truth, np.nan)
        if np.isfinite(well_lit).mean() > 0.1:
            rival_m = rival_error_m(samples[0], camera, well_lit)
            for mode, result in results.items():
                draws[f"{mode}, well-lit pixels only"].append((score(result, camera, well_lit), rival_m))
    order = sorted(draws, key=lambda name: (":" in name, "," in name))
    rows = [[name, *summary(draws[name])] for name in order]
    header = "Random cameras", "Draws", "Error over the rival's (worst)", "Draws lost"
    return table([*header, "Uncertainty far too small", "Flaw invented", "Uncertainty over error"], rows)


def harm_table(places: Places, seeds: Sequence[int]) -> str:
    rows, lights = [], list(places.values())
    for (kind, is_raw), (mode, options) in product(INPUTS.items(), MODES.items()):
        trials = (harm_of(lights[i % len(lights)], seed, is_raw, **options) for i, seed in enumerate(seeds))
        over_camera, over_filter, harmed, grain, covered = np.array(list(filter(None, trials))).T
        shares = (f"{np.mean(each):.0%}" for each in (harmed, grain > GRAINY, covered < TOO_FEW_COVERED))
        rows.append(
            [f"{kind}: {mode}", str(len(grain)), *map(mean_and_worst, (over_camera, over_filter)), *shares]
        )
        log(*rows[-1])
    header = "Against the camera", "Draws", "Error over the camera's (worst)", "Over the rival's (worst)"
    return table([*header, "Harmed", "Grainy", "Uncertainty far too small"], rows)


def flaw_errors_m(flaw: Flaw, light: Light, seed: int) -> list[tuple[float, float]]:
    """For each mode, the error without the flaw and with it."""
    light = light.with_plate(20) if flaw.plate else light
    truth = true_depth(light, margin_px=None if flaw.upsampled else 0)

    def errors_m(camera: Camera) -> list[float]:
        capture = capture_of(photograph(light, camera, seed), camera, light.focal_px)
        factor = RAYS if flaw.upsampled else 1
        results = (reconstruct(capture, upsample=factor, **options) for options in MODES.values())
        return [score(result, camera, truth).error_m for result in results]

    return list(zip(errors_m(flaw.camera), errors_m(replace(flaw.camera, **flaw.changes)), strict=True))


def flaws_table(places: Places) -> str:
    rows = []
    for name, flaw in FLAWS.items():
        ratios = []
        for seed, light in places.items():
            errors = flaw_errors_m(flaw, light, seed)
            log(name, name_of(seed), *(f"{1e3 * a:.1f} mm without, {1e3 * b:.1f} mm with" for a, b in errors))
            ratios.append([flawed / clean for clean, flawed in errors])
        rows.append([name, *map(mean_and_worst, zip(*ratios, strict=True))])
    return table(["Error over that without the flaw (worst)", *MODES], rows)


def video_table(places: Places) -> str:
    rows = []
    for name, (camera, change) in VIDEOS.items():
        ratios = []
        for seed, light in places.items():
            light = light.at([0, *camera.frequencies_mhz])
            truth = true_depth(change(light, 0), margin_px=0)
            still = capture_of(photograph(change(light, 0), camera, seed), camera, light.focal_px)
            video = capture_of(photograph(light, camera, seed, VIDEO_FRAMES, change), camera, light.focal_px)
            still_m = score(reconstruct(still), camera, truth).error_m
            results = (reconstruct(video, temporal=temporal) for temporal in (False, True))
            errors = [score(result, camera, truth).error_m for result in results]
            log(name, name_of(seed), *(f"{1e3 * each:.1f} mm" for each in (still_m, *errors)))
            ratios.append([each / still_m for each in errors])
        rows.append([name, *map(mean_and_worst, zip(*ratios, strict=True))])
    return table(
        [f"Error of frame {VIDEO_FRAMES} over one still frame's (worst)", "Default", "`--temporal`"], rows
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parts = ["harm", "cameras", "flaws", "video"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=96, help="how many cameras (default: %(default)s)")
    parser.add_argument(
        "--places",
        type=int,
        default=12,
        help="how many places; flaws and video use the first third, or the first four (default: %(default)s)",
    )
    parser.add_argument("--first-seed", type=int, default=0, help="of both cameras and places")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the tables to print")
    parser.add_argument("--cache", type=Path, default=Path("out/benchmark"), help="keeps the rendered places")
    args = parser.parse_args(arguments)
    if min(args.draws, args.places) < 1 or args.first_seed < 0:
        parser.error("--draws and --places must be at least 1, and --first-seed at least 0")
    places = {}
    for seed in range(args.first_seed, args.first_seed + args.places):
        places[seed] = rendered_place(seed, SHAPE, RENDERED_MHZ, args.cache)
        log(f"{name_of(seed)} is ready")
    few = dict(list(places.items())[: max(len(KINDS), args.places // 3)])
    if "harm" in args.only:
        print(
            harm_table(places, range(args.first_seed, args.first_seed + args.draws)), end="\n\n", flush=True
        )
    if "cameras" in args.only:
        print(
            cameras_table(places, range(args.first_seed, args.first_seed + args.draws)),
            end="\n\n",
            flush=True,
        )
    if "flaws" in args.only:
        print(flaws_table(few), end="\n\n", flush=True)
    if "video" in args.only:
        print(video_table(few), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
