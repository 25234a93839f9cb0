"""From a capture's file, and other programs' depth files, to a comparison's folder."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.evaluation._external import external_result
from tofrecon.evaluation._images import on_finest_grid
from tofrecon.evaluation.comparison import ALL_COMPARED, Comparison, compare, with_parameters
from tofrecon.evaluation.output import check_comparison_folder, write_comparison
from tofrecon.io import (
    SensorProfile,
    check_capture,
    open_recording,
    read_calibration,
    read_result,
    read_result_frames,
)
from tofrecon.io._files import PathLike
from tofrecon.io._foreign.depth_maps import DepthFormat
from tofrecon.io._foreign.readers.sources import find_files
from tofrecon.io._hdf5 import stored_kind
from tofrecon.io.calibrations import calibration_identity
from tofrecon.model import Capture, Result


def compare_file(
    path: Path,
    folder: Path,
    name: str,
    others: Mapping[str, Path],
    *,
    problems: list[str] | None = None,
    methods: Sequence[str] | None = None,
    frame: int = 0,
    sensor: PathLike | SensorProfile | None = None,
    frequencies: str | Sequence[str | float] | None = None,
    calibration: PathLike | None = None,
    others_z: bool = False,
    others_unit_m: float | None = None,
    others_dataset: str | None = None,
    **settings: Any,
) -> tuple[Comparison, str]:
    """Compare the methods on one frame, and write the folder. Returns the comparison and its title.

    With a list for its `problems`, an unreadable file among the `others` is noted there and left out.
    """
    inputs = [*find_files(path), calibration, *others.values()]
    check_comparison_folder(folder, methods or ALL_COMPARED, inputs)
    with open_recording(path, sensor=sensor, frequencies=frequencies) as source:
        count, is_sequence = source.frame_count, source.is_sequence
        if not -count <= frame < count:
            raise InputError(f"there is no frame {frame}; choose from 0 to {count - 1}")
        capture = source.frame(frame)
    origin: dict[str, object] = {"source_frames": [frame % count]} if is_sequence else {}
    if calibration:
        capture = read_calibration(calibration).apply(capture)
        origin |= calibration_identity(calibration)
    check_capture(capture)

    # Without a lens, a depth camera's Z is compared as it is.
    stored = DepthFormat(others_unit_m, others_z and not capture.depth_is_z, others_dataset, is_truth=False)
    depths = {}
    for method, file in others.items():
        try:
            depth = _read_other(file, stored, capture, frame % count, count)
            depths[method] = external_result(method, depth, capture)
        except (InputError, OSError) as error:
            if problems is None:
                raise
            problems.append(f"{method} is left out: {error}")
    comparison = with_parameters(compare(capture, methods=methods, others=depths, **settings), origin)
    for method in () if others_z else depths:
        _warn_if_z(comparison, method)
    title = (name if "/" in name else path.name) + f", frame {frame}" * is_sequence
    write_comparison(comparison, folder, title=title, name=name)
    return comparison, title


def _read_other(
    path: Path, stored: DepthFormat, capture: Capture, frame: int, count: int
) -> np.ndarray | Result:
    if stored_kind(path) != "result":
        return stored.radial(stored.read(path, [capture.shape], frame, count), capture)
    if count == 1:
        return read_result(path)
    for index, result in enumerate(read_result_frames(path)):
        if frame in result.parameters.get("source_frames", [index]):
            return result
    raise InputError(f"{path} has no result for frame {frame}; reconstruct that frame")


def _warn_if_z(comparison: Comparison, method: str) -> None:
    """Warn if another program's depth fits far better as Z than as radial distance.

    Most programs write Z, and would be scored far below their worth.
    """
    result, truth = comparison.runs[method].result, comparison.capture.ground_truth_m
    if result.camera is None:
        return
    reference = comparison.runs[comparison.main_method].result.depth if truth is None else truth
    images = on_finest_grid(result.depth, result.camera.z_to_radial(result.depth), reference)
    errors = np.abs(np.array(images[:2]) - images[2]).reshape(2, -1)
    if (known := np.isfinite(errors).all(axis=0)).any():
        as_radial, as_z = np.median(errors[:, known], axis=1)
        if as_z < as_radial / 2:
            message = f"the depth of {method} looks like Z, not radial distance; if so, add --with-z"
            warnings.warn(message, DataWarning, stacklevel=3)
