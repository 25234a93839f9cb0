"""Trial imports, which show whether some options suit a file."""

import warnings
from enum import IntEnum
from pathlib import Path

from tofrecon.errors import InputError
from tofrecon.io._foreign._recording import ForeignRecording
from tofrecon.io._foreign.advice.guesses import Options
from tofrecon.io._foreign.plausibility.check import first_problem
from tofrecon.io._foreign.plausibility.samples import REORDERED
from tofrecon.io._foreign.settings.options import KEYS
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden


class TrialOutcome(IntEnum):
    REFUSED = 0
    DOUBTFUL = 1
    # Three steps fit a wave whatever they hold.
    UNTESTABLE = 2
    PLAUSIBLE = 3


def trial_import(
    paths: list[Path], base: SensorProfile, options: Options, unknown_frequencies: int = 0
) -> TrialOutcome:
    """How well the first frame imports with these options. Frequencies that are not known get a stand-in."""
    if options.get("components") == "KIND":
        options = options | {"components": "iq"}
    if unknown_frequencies:
        options = options | {"frequencies_hz": [1e7] * unknown_frequencies}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            ForeignRecording(paths, overridden(base, SensorProfile(**options))) as recording,
        ):
            frame = recording.frame(0)
    except InputError:
        return TrialOutcome.REFUSED
    problem = first_problem(frame, with_phases=not unknown_frequencies)
    # The import itself will name the right order of the steps.
    if problem and REORDERED not in problem:
        return TrialOutcome.DOUBTFUL
    return TrialOutcome.PLAUSIBLE if len(frame.sensor.phase_steps_rad) > 3 else TrialOutcome.UNTESTABLE


def as_arguments(options: Options) -> list[object]:
    words: list[object] = []
    for field, value in options.items():
        if field == "is_z":
            words.append("--z" if value else "--radial")
            continue
        words += [
            f"--{KEYS[field].replace('_', '-')}",
            *(value if isinstance(value, list | tuple) else [value]),
        ]
    return words
