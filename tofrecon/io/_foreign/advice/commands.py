"""What to say about a file that is no capture: what it holds, and the command that imports it."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from tofrecon.io._foreign.advice.depth import depth_guess
from tofrecon.io._foreign.advice.guesses import Options, guesses
from tofrecon.io._foreign.advice.trials import TrialOutcome, as_arguments, trial_import
from tofrecon.io._foreign.readers.sources import likely_samples, open_container, recognised_sensor
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._foreign.settings.profile_files import built_in_profiles
from tofrecon.io._listing import listing
from tofrecon.io._text import command_line


def advice(paths: list[Path], source: Path | None = None) -> str:
    """A list of what the files hold, and a command that imports them. `source` is their folder or pattern."""
    with closing(open_container(paths[0], SensorProfile())) as file:
        entries, sensor = file.entries, recognised_sensor(file)
    names = likely_samples(entries)
    if not names:
        return f"It holds no images that `tofrecon import` could convert:\n{listing(entries)}"
    holds = f"It holds:\n{listing(entries)}\n"
    found = _best(paths, [({}, 1)] if sensor else guesses(names, entries))
    depth = None if sensor else depth_guess(paths, names, entries)
    # Raw steps are also called depth frames, but no amplitude comes with them.
    may_be_raw = depth and depth["components"] == "depth"
    is_raw = may_be_raw and found and trial_import(paths, SensorProfile(), *found) == TrialOutcome.PLAUSIBLE
    if depth and not is_raw and trial_import(paths, SensorProfile(), depth):
        return holds + _depth_advice(paths, source, depth)
    if found is None:
        return f"{holds}No usual layout fits that; see `tofrecon import --help` for others."
    options, count = found
    words = ["--sensor", sensor] if sensor else as_arguments(options)
    blanks = []
    if "KIND" in words:
        blanks.append("iq, phase-amplitude or depth-amplitude, in its stored order, in place of KIND")
    if not trial_import(paths, SensorProfile(), options):
        blanks.insert(0, "all its modulation frequencies (such as 90MHz) in place of F")
        words += ["--frequencies", *([f"F{i + 1}" for i in range(count)] if count > 1 else "F")]
    filling = ", with " + ",\nand ".join(blanks) if blanks else ""
    return f"{holds}To convert it, try this{filling}:\n  {_command(paths, source, words)}"


def timed_advice(paths: list[Path], source: Path | None = None) -> str:
    """The command that imports a bag or a Matroska file which needs no options."""
    return f"Every command reads it directly. To convert it:\n  {_command(paths, source, [])}"


def dump_advice(paths: list[Path], source: Path | None = None) -> str:
    """A command for each built-in sensor whose frames fit, and one to fill in."""
    commands = []
    for name, profile in built_in_profiles().items():
        needs_frequency = profile.frequencies_hz is None
        if profile.shape and trial_import(paths, profile, {}, int(needs_frequency)):
            commands.append(["--sensor", name, *["--frequencies", "F"] * needs_frequency])
    commands.append(["--shape", "STEPS", "ROWS", "COLUMNS", "--dtype", "uint16", "--frequencies", "F"])
    return "\n".join(f"  {_command(paths, source, words)}" for words in commands)


def _depth_advice(paths: list[Path], source: Path | None, options: Options) -> str:
    if options["components"].startswith("xyz"):
        return f"To convert these points:\n  {_command(paths, source, as_arguments(options))}"
    other = "--radial if it is the distance along each ray" if options["is_z"] else "--z if it is Z"
    alone = options["components"] == "depth" and "datasets" not in options
    return (
        f"If that is a depth camera's depth, try this, but with {other}:\n"
        f"  {_command(paths, source, as_arguments(options))}"
        + "\nThe amplitude improves the result: name its files too, with --components depth-amplitude."
        * alone
    )


def _best(paths: list[Path], candidates: Iterable[tuple[Options, int]]) -> tuple[Options, int] | None:
    """The first options that give plausible samples, or else the first with which the files open."""
    first = None
    for options, count in candidates:
        found = trial_import(paths, SensorProfile(), options, count)
        if found == TrialOutcome.PLAUSIBLE or (found == TrialOutcome.UNTESTABLE and first is None):
            return options, count
        first = first or ((options, count) if found else None)
    return first


def _command(paths: list[Path], source: Path | None, words: Iterable[object]) -> str:
    output = "imported.h5" if any(path.name == "capture.h5" for path in paths) else "capture.h5"
    # A name that starts with a dash would be taken for an option.
    files = [f"./{path}" if str(path).startswith("-") else path for path in ([source] if source else paths)]
    return command_line("tofrecon", "import", *files, "-o", output, *words)
