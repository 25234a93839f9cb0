"""What to change when the stated options do not fit the arrays."""

from pathlib import Path

from tofrecon.io._foreign.advice.guesses import MOST_FREQUENCIES, Options, likely_axes
from tofrecon.io._foreign.advice.trials import TrialOutcome, as_arguments, trial_import
from tofrecon.io._foreign.layout.stacks import LayoutMismatch
from tofrecon.io._foreign.settings.profile import SensorProfile, has_depth
from tofrecon.io._text import command_line


def hint(mismatch: LayoutMismatch, paths: list[Path], profile: SensorProfile) -> str:
    """A change of options with which the files open, to end the error message; empty if there is none."""
    if has_depth(profile):
        return _depth_hint(mismatch, paths, profile)
    axes = likely_axes(mismatch.shape) if len(mismatch.shape) > 2 else None
    if axes and "f" in axes and (count := mismatch.shape[axes.index("f")]) != mismatch.frequencies:
        readings = [f"--axes {axes} with {count} frequencies"] * bool(
            trial_import(paths, profile, {"axes": axes}, count)
        )
        frames = axes.replace("f", "t")
        if "t" not in axes and trial_import(paths, profile, {"axes": frames}):
            readings.append(f"--axes {frames} for frames")
        if readings:
            return f"; the shape suggests {', or '.join(readings)}"
    layouts: list[Options] = [{"axes": axes}] if axes and axes != profile.axes else []
    if layouts and trial_import(paths, profile, layouts[0]):
        return f"; the shape suggests --axes {axes}"
    for layout in [{}, *layouts] if not profile.images else []:
        ends = [layout | {"images": images} for images in ("1:", ":-1")]
        first, last = (trial_import(paths, profile, options) for options in ends)
        if max(first, last) > TrialOutcome.DOUBTFUL and first != last:
            return f"; an extra image suggests {_text(ends[last > first])}"
        if first and last:
            return f"; {_text(ends[0])} would drop an extra first image, and --images :-1 a last one"
    for count in range(1, MOST_FREQUENCIES + 1):
        if (
            count != mismatch.frequencies
            and trial_import(paths, profile, {}, count) == TrialOutcome.PLAUSIBLE
        ):
            return f"; the samples would fit {count} frequenc{'y' if count == 1 else 'ies'}"
    return ""


def _depth_hint(mismatch: LayoutMismatch, paths: list[Path], profile: SensorProfile) -> str:
    orders = ("hwn", "thwn", "hwt", "nhwt", "nthw") if len(mismatch.shape) > 2 else ()
    for options in [*({"axes": axes} for axes in orders), {"components": "depth"}]:
        if trial_import(paths, profile, options) > TrialOutcome.DOUBTFUL:
            return f"; the shape suggests {_text(options)}"
    return ""


def _text(options: Options) -> str:
    return command_line(*as_arguments(options))
