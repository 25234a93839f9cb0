"""Several methods on one capture, scored alike."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter

from tofrecon.errors import DataWarning, InputError
from tofrecon.evaluation._camera_depth import CAMERA, camera_depth
from tofrecon.evaluation._corrected import corrected_capture
from tofrecon.evaluation._disagreement import disagreements_m
from tofrecon.evaluation._external import EXTERNAL, external_result
from tofrecon.evaluation._highest_frequency import HIGHEST_FREQUENCY, highest_frequency
from tofrecon.evaluation._images import resampled
from tofrecon.evaluation._method_run import MethodRun
from tofrecon.evaluation._table import markdown_table
from tofrecon.evaluation.metrics import data_residual, depth_errors, uncertainty_coverage
from tofrecon.model import Capture, Result, Sensor
from tofrecon.model._holes import filled
from tofrecon.reconstruction import METHODS, reconstruct

__all__ = ["Comparison", "MethodRun", "compare"]

DEFAULT_METHODS = ("closed-form", "matched", "filtered", "paper", "auto")
ALL_COMPARED = (CAMERA, *DEFAULT_METHODS[:2], HIGHEST_FREQUENCY, *DEFAULT_METHODS[2:])
TRUTH, MULTIPATH_OFF = "ground truth", "auto, multipath off"
_DEPTH_CAMERA_METHODS = (CAMERA, "filtered", "auto")
_FROM_TRUTH = "paper-from-truth"
_BASED_ON = {_FROM_TRUTH: "paper", HIGHEST_FREQUENCY: "closed-form", CAMERA: "closed-form"}
_WARM_UP_PX = 24
_STEPS_PER_METHOD = 100


@dataclass(frozen=True, eq=False)
class Comparison:
    """One frame, and the `runs` on it by method name.

    Attributes:
        multipath_off: the run of "auto" with `multipath="off"`, if "auto" has removed any.
    """

    capture: Capture
    runs: Mapping[str, MethodRun]
    multipath_off: MethodRun | None = None

    @property
    def removed_bias_m(self) -> np.ndarray | None:
        """By how much each pixel of "auto" would lie farther with its multipath left in."""
        if self.multipath_off is None or "auto" not in self.runs:
            return None
        return self.multipath_off.result.depth - self.runs["auto"].result.depth

    @property
    def notes(self) -> tuple[str, ...]:
        """What "auto" has found in the frame and taken out of it, a line each."""
        run = self.runs.get("auto")
        return tuple(map(str, run.result.parameters.get("notes", ()))) if run else ()

    @property
    def main_method(self) -> str:
        """The name "auto" if that has run, and else the last of tofrecon's own methods."""
        own = [name for name, run in self.runs.items() if run.result.method != EXTERNAL]
        return "auto" if "auto" in own else (own or list(self.runs))[-1]

    @cached_property
    def disagreements_m(self) -> Mapping[str, np.ndarray]:
        """For each lower frequency, an image of its distance minus the highest one's, over 3×3 pixels."""
        return disagreements_m(self.capture, self.runs[self.main_method].result.depth)

    def table(self) -> str:
        """The scores as a Markdown table, aligned for a terminal."""
        return markdown_table(self)


def compare(
    capture: Capture,
    *,
    methods: Sequence[str] | None = DEFAULT_METHODS,
    upsample: int | None = None,
    depth_range_m: tuple[float, float] | None = None,
    alpha: float | None = None,
    smoothness: float = 1.0,
    device: str = "auto",
    progress: Callable[[int, int], None] | None = None,
    multipath: str = "auto",
    self_calibrate: str = "auto",
    motion: str = "auto",
    exposure_times: ArrayLike | None = None,
    fast: bool = False,
    others: Mapping[str, ArrayLike | Result] | None = None,
) -> Comparison:
    """Reconstruct one frame with each method, and score the results.

    `methods` are those of `reconstruct`; "highest-frequency", its arctangent after a Gaussian blur; and
    "paper-from-truth", the paper's method started from the ground truth, as a reference. None runs what the
    command does: the first five, and "highest-frequency" if there are several frequencies.
    For a depth camera, the default is "camera", which is its own depth, "filtered" and "auto".
    `alpha` goes to the paper's method, `multipath` and `fast` to "auto", and the other settings to all.
    `others` are other programs' radial depths by name, at any resolution. They are scored by the same rules.
    """
    if capture.is_sequence:
        raise InputError("methods are compared on one frame; pass `capture.frame(index)`")
    capture = _without_empty_truth(capture)
    names = _checked_methods(methods, capture)
    if alpha is not None and not {"paper", _FROM_TRUTH} & set(names):
        raise InputError("alpha belongs to the method 'paper'; add that method, or leave alpha out")
    if multipath not in ("auto", "on", "off"):
        raise InputError(f"multipath is {multipath!r}; choose 'auto', 'on' or 'off'")
    check_other_names(others or {})
    external = {name: external_result(name, given, capture) for name, given in (others or {}).items()}

    def run(
        name: str, data: Capture, report: Callable[[int, int], None] | None = None, multipath: str = multipath
    ) -> Result:
        method = _BASED_ON.get(name, name)
        result = reconstruct(
            data,
            method=method,
            upsample=upsample,
            depth_range_m=depth_range_m,
            alpha=alpha if method == "paper" else None,
            smoothness=smoothness,
            device=device,
            multipath=multipath if method == "auto" else "auto",
            self_calibrate=self_calibrate,
            motion=motion,
            exposure_times=exposure_times,
            fast=fast and method == "auto",
            start=_true_start(data, upsample) if name == _FROM_TRUTH else None,
            progress=report,
        )
        if name == CAMERA:
            return camera_depth(data, result)
        return highest_frequency(data, result, smoothness) if name == HIGHEST_FREQUENCY else result

    def advance(index: int, done: int, total: int) -> None:
        if progress:
            steps = _STEPS_PER_METHOD
            progress(index * steps + steps * done // max(total, 1), len(names) * steps)

    runs, off = {}, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        for index, name in enumerate(names):
            advance(index, 0, 1)
            # A patch loads and compiles the kernels. Its complaints need not hold for the whole image.
            with warnings.catch_warnings(action="ignore", category=DataWarning), suppress(InputError):
                run(name, _brightest_patch(capture))
            start = perf_counter()
            result = run(name, capture, partial(advance, index))
            runs[name] = _scored(capture, result, perf_counter() - start)
        if "auto" in runs and runs["auto"].result.parameters.get("multipath_removed_mm"):
            start = perf_counter()
            off = _scored(capture, run("auto", capture, multipath="off"), perf_counter() - start)
            runs["auto"] = replace(runs["auto"], residual=off.residual)
    runs |= {name: _scored(capture, result, np.nan) for name, result in external.items()}
    advance(len(names), 0, 1)
    # Every method finds the same faults in the data; say each once.
    for warning in {str(warning.message): warning.message for warning in caught}.values():
        warnings.warn(warning, stacklevel=2)
    return Comparison(capture, runs, off)


def with_parameters(comparison: Comparison, added: Mapping[str, object]) -> Comparison:
    """The comparison with more of what reproduces it recorded in each result."""
    runs = {
        name: replace(run, result=replace(run.result, parameters={**run.result.parameters, **added}))
        for name, run in comparison.runs.items()
    }
    return replace(comparison, runs=runs)


def check_other_names(names: Iterable[str]) -> None:
    """Refuse names under which another program's depth would pass for something of tofrecon's own."""
    for name in names:
        if not name.strip() or not name.isprintable():
            raise InputError(f"{name!r} is no name for a depth; give it one of printable characters")
        if name in (*METHODS, *_BASED_ON, TRUTH, MULTIPATH_OFF):
            raise InputError(f"the name {name!r} is tofrecon's own; give the other depth another")


def _without_empty_truth(capture: Capture) -> Capture:
    if capture.ground_truth_m is None or np.isfinite(capture.ground_truth_m).any():
        return capture
    warnings.warn("the ground truth has no finite pixel, and is ignored", DataWarning, stacklevel=3)
    return replace(capture, ground_truth_m=None)


def _checked_methods(methods: Sequence[str] | None, capture: Capture) -> list[str]:
    if capture.depth_image is not None and (methods is None or methods is DEFAULT_METHODS):
        return list(_DEPTH_CAMERA_METHODS)
    if methods is None:
        several = np.ptp(capture.sensor.frequencies_hz) > 0
        return [name for name in ALL_COMPARED if name != CAMERA and (several or name != HIGHEST_FREQUENCY)]
    known = (*METHODS, *_BASED_ON)
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        cause = f"there is no method {unknown[0]!r}" if unknown else "no method is given"
        raise InputError(f"{cause}; choose from {', '.join(known)}")
    if CAMERA in names and capture.depth_image is None:
        raise InputError(f"{CAMERA} is a depth camera's own depth, and this capture is raw; leave it out")
    if _FROM_TRUTH in names and capture.ground_truth_m is None:
        raise InputError(f"{_FROM_TRUTH} needs a capture with ground truth; leave that method out")
    return names


def _true_start(capture: Capture, upsample: int | None) -> np.ndarray:
    assert capture.ground_truth_m is not None
    factor = upsample or capture.upsample
    return resampled(filled(capture.ground_truth_m), (factor * capture.shape[0], factor * capture.shape[1]))


def _brightest_patch(capture: Capture) -> Capture:
    """A few pixels with signal, on which a method takes its usual path."""
    if capture.depth_image is None:
        signal = np.nan_to_num(np.abs(capture.sensor.phasors(capture.usable_samples()))).sum(axis=0)
    else:
        signal = np.isfinite(capture.depth_image.depth_m).astype(float)
    centre = np.unravel_index(uniform_filter(signal, _WARM_UP_PX).argmax(), capture.shape)
    top, left = np.maximum(
        np.minimum(np.subtract(centre, _WARM_UP_PX // 2), np.subtract(capture.shape, _WARM_UP_PX)), 0
    )

    def cut(values: np.ndarray) -> np.ndarray:
        return values[..., top : top + _WARM_UP_PX, left : left + _WARM_UP_PX] if values.ndim >= 2 else values

    sensor, amplitude, truth = capture.sensor, capture.amplitude, capture.ground_truth_m
    offsets = cut(sensor.phase_offset_rad)
    if (image := capture.depth_image) is not None:
        own_amplitude = None if image.amplitude is None else cut(image.amplitude)
        image = replace(image, depth_m=cut(image.depth_m), amplitude=own_amplitude)
    return replace(
        capture,
        depth_image=image,
        samples=cut(capture.samples),
        sensor=Sensor(sensor.frequencies_hz, sensor.phase_steps_rad, sensor.waveforms, offsets),
        amplitude=None if amplitude is None else cut(amplitude),
        ground_truth_m=None if truth is None else cut(resampled(filled(truth), capture.shape)),
        reference_distance_m=None,
    )


def _scored(capture: Capture, result: Result, seconds: float) -> MethodRun:
    errors = coverage = None
    if capture.ground_truth_m is not None:
        errors = depth_errors(
            result.depth,
            capture.ground_truth_m,
            wrap_length_m=capture.sensor.wrap_lengths_m.min(),
            edge_px=max(len(result.depth), len(capture.ground_truth_m)) // capture.shape[0],
        )
        coverage = uncertainty_coverage(result.depth, result.uncertainty_m, capture.ground_truth_m)
    understood = corrected_capture(capture, result) if result.method == "auto" else capture
    is_multiple = not np.remainder(result.depth.shape, capture.shape).any()
    residual = data_residual(
        understood, result.depth if is_multiple else resampled(result.depth, capture.shape)
    )
    return MethodRun(result, seconds, errors, residual, coverage)
