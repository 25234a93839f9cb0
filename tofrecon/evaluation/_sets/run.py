"""Comparing the captures of a set, one in memory at a time."""

import gc
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from tofrecon.errors import DataWarning, InputError
from tofrecon.evaluation._capture_file import compare_file
from tofrecon.evaluation._sets.names import INDEX, SUMMARY, named_captures, other_files
from tofrecon.evaluation._sets.page import PREVIEW, index_page, write_preview
from tofrecon.evaluation._sets.scores import CaptureScores, SetScores, summary_note
from tofrecon.evaluation._table import method_scores, scores_csv
from tofrecon.evaluation.comparison import ALL_COMPARED
from tofrecon.evaluation.output import SCORES, check_comparison_folder
from tofrecon.io._files import PathLike, atomic_output, check_output
from tofrecon.io._text import printable

_STEPS_PER_CAPTURE = 100


def compare_set(
    captures: PathLike | Sequence[PathLike],
    folder: PathLike,
    *,
    others: Mapping[str, PathLike] | None = None,
    progress: Callable[[int, int], None] | None = None,
    finished: Callable[[CaptureScores], None] | None = None,
    **options: Any,
) -> SetScores:
    """Compare the methods on each capture file, and write `index.html`, `summary.md` and `scores.csv`.

    Each capture gets a folder of its name, as from `write_comparison`. One that fails is noted and passed
    over; if all do, that is an error. After an interruption, the files cover the captures that were done.

    Args:
        captures: files, folders of them, or wildcard patterns.
        others: by name, a folder with another program's depth for each capture, under the capture's name.
        finished: called after each capture.
        options: the settings of `compare`, whose `methods` default to the command's; `sensor` and
            `frequencies` as in `open_recording`; the `frame` of each recording; a `calibration` file; and
            `others_z`, `others_unit_m` and `others_dataset` for depths that are not just radial metres.
    """
    folder, paths = Path(folder), named_captures(captures)
    files = other_files(others or {}, list(paths))
    inputs = [*paths.values(), *(path for each in files.values() for path in each.values())]
    inputs += [Path(options["calibration"])] if options.get("calibration") else []
    _check_folders(folder, paths, options.get("methods") or ALL_COMPARED, inputs)

    def advance(index: int, done: int, total: int) -> None:
        if progress:
            steps = _STEPS_PER_CAPTURE
            progress(index * steps + steps * done // max(total, 1), len(paths) * steps)

    done: list[CaptureScores] = []
    try:
        for index, (name, path) in enumerate(paths.items()):
            lacking = [
                f"{method} has no depth for it" for method in others or () if method not in files[name]
            ]
            settings = options | {"progress": partial(advance, index)}
            done.append(_compare_one(path, folder / name, name, files[name], lacking, settings))
            # Figures hold their images in reference cycles, which Python collects too rarely.
            gc.collect()
            advance(index, 1, 1)
            if finished:
                finished(done[-1])
    finally:
        if any(capture.methods for capture in done):
            _write_summary(SetScores(done), len(paths), folder)
    if not any(capture.methods for capture in done):
        raise InputError(f"no capture could be compared; {done[0].name}: {done[0].problems[0]}")
    _warn(done)
    return SetScores(done)


def _compare_one(
    path: Path,
    folder: Path,
    name: str,
    others: Mapping[str, Path],
    problems: list[str],
    options: dict[str, Any],
) -> CaptureScores:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            comparison, _ = compare_file(path, folder, name, others, problems=problems, **options)
            write_preview(comparison, folder / PREVIEW)
        except (InputError, OSError) as error:
            return CaptureScores(name, {}, problems=(str(error),))
        except Exception as error:  # Whatever one capture provokes, the others still deserve their turn.
            return CaptureScores(name, {}, problems=(f"{type(error).__name__}: {error}",))
    problems += (str(warning.message) for warning in caught if warning.category is DataWarning)
    return CaptureScores(
        name, method_scores(comparison), comparison.main_method, tuple(dict.fromkeys(problems))
    )


def _check_folders(folder: Path, names: Iterable[str], methods: Sequence[str], inputs: list[Path]) -> None:
    """Refuse output folders that cannot be written, or in which an input would be replaced.

    Each folder is checked only against the inputs within it, since checking all pairs would take minutes.
    """
    within = defaultdict(list)
    for path in inputs:
        for parent in {path.parent.resolve(), path.resolve().parent}:
            within[parent].append(path)
    for file in INDEX, SUMMARY, SCORES:
        check_output(folder / file, within[folder.resolve()])
    for name in names:
        if threatened := within[(folder / name).resolve()]:
            check_comparison_folder(folder / name, methods, threatened)
            check_output(folder / name / PREVIEW, threatened)


def _write_summary(scores: SetScores, planned: int, folder: Path) -> None:
    texts = {
        SCORES: scores_csv({capture.name: capture.methods for capture in scores.captures}),
        SUMMARY: f"{scores.table()}\n\n{summary_note(scores)}",
        INDEX: index_page(scores, planned),
    }
    with ExitStack() as stack:
        for name, text in texts.items():
            stack.enter_context(atomic_output(folder / name)).write_bytes(
                f"{text}\n".encode(errors="replace")
            )


def _warn(captures: Sequence[CaptureScores]) -> None:
    """Warn of each problem once, and name the captures that have the problem."""
    having = defaultdict(list)
    for capture in captures:
        for problem in capture.problems:
            having[problem if capture.methods else f"not compared: {problem}"].append(capture.name)
    for problem, (first, *rest) in having.items():
        more = f" and {len(rest)} more" * bool(rest)
        warnings.warn(f"{printable(first)}{more}: {printable(problem)}", DataWarning, stacklevel=3)
