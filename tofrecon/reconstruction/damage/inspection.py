"""Checking a frame before and after its exposures are aligned, and keeping what is sound."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import box_mean
from tofrecon.model.sensor import phasors_tell_phase
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.damage.contradiction import Contradiction, has_checks
from tofrecon.reconstruction.damage.lost_rows import lost_rows
from tofrecon.reconstruction.damage.report import DISTURBED, LATE, LOST, UNEXPLAINED, damage_parameters
from tofrecon.reconstruction.motion.still import Still

# An exposure is to blame if leaving out any other lets the amplitudes disagree this much more.
_CLEARLY = 1.6
# Images in the wrong place leave at least this distortion in a typical cell.
_MISPLACED = 0.1**2
# The checks see only some directions of a disturbance, and the phasors others.
_UNSEEN = 2.0**2
_HOPELESS = 10.0


def inspected(frame: Capture, align: Callable[[Capture], Still]) -> Still:
    """The aligned frame. Its parameter `damage` says what was wrong with it, if anything."""
    if (lost := lost_rows(frame)).any():
        rows = np.flatnonzero(lost.any(axis=(0, 1)))
        damage = damage_parameters(LOST, slice(rows[0], rows[-1] + 1), frame, lost)
        return _checked(_without(frame, lost), align).with_finding(Finding(damage))
    return _checked(frame, align)


def _checked(frame: Capture, align: Callable[[Capture], Still]) -> Still:
    if not has_checks(frame) or not phasors_tell_phase(frame.sensor):
        return align(frame)
    if not (found := Contradiction.of(frame)).is_alarming:
        return align(frame)
    if mended := _regrouped(frame, found) or _left_out(frame, found):
        return align(mended[0]).with_finding(mended[1])
    still = align(frame)
    if still.findings:
        found = Contradiction.of(still.capture, _doubtful(still) if still.capture is not frame else None)
        if not found.is_alarming:
            return still
        if mended := _left_out(still.capture, found):
            return replace(still, capture=mended[0], noise=None).with_finding(mended[1])
    return _distrusted(still, found)


def _regrouped(frame: Capture, found: Contradiction) -> tuple[Capture, Finding] | None:
    """After a dropped image, a frame lacks its first exposures and ends with those of the next."""
    if np.median(found.distortion) < _MISPLACED:
        return None
    for late in range(1, len(frame.sensor.phase_steps_rad)):
        if not found.regrouped(late).is_alarming:
            images = np.roll(frame.samples.reshape(-1, *frame.shape), late, axis=0)
            damage = damage_parameters(LATE, slice(None), frame)
            return replace(frame, samples=images.reshape(frame.samples.shape)), Finding(damage)
    return None


def _left_out(frame: Capture, found: Contradiction) -> tuple[Capture, Finding] | None:
    """Without the one exposure that is to blame, in the rows where it is."""
    if len(frequencies := found.frequencies) != 1:
        return None
    (frequency,), scores = frequencies, {}
    for step in range(len(frame.sensor.phase_steps_rad)):
        if not (rest := found.without(frequency, step)).is_alarming:
            logs = np.log(rest.amplitudes + 1e-150)
            ratio = logs[frequency] - logs.mean(axis=0)
            scores[step] = float(np.abs(ratio - np.median(ratio))[found.cells].mean())
    order = sorted(scores, key=scores.__getitem__)
    if not order or (len(order) > 1 and _CLEARLY * scores[order[0]] >= scores[order[1]]):
        return None
    lost = np.zeros(frame.samples.shape[:3], bool)
    lost[frequency, order[0], found.rows] = True
    return _without(frame, lost), Finding(damage_parameters(DISTURBED, found.rows, frame, lost))


def _distrusted(still: Still, found: Contradiction) -> Still:
    frame, sensor = still.capture, still.capture.sensor
    cells = _UNSEEN * np.maximum(found.distortion, box_mean(found.distortion, 1)).clip(0, _HOPELESS)
    distortion, failing = (found.at_pixels(each, frame.shape) for each in (cells, found.cells))
    turn = np.sqrt(np.minimum(distortion * sensor.phasor_spread, np.pi**2 / 3))
    finding = Finding(
        damage_parameters(UNEXPLAINED, found.rows, frame),
        turn / np.float32(sensor.wavenumbers.mean()),
        failing > 0.25,
    )
    return replace(still, distortion=np.maximum(still.distortion, distortion)).with_finding(finding)


def _doubtful(still: Still) -> np.ndarray:
    flags = [finding.poor_fit for finding in still.findings if finding.poor_fit is not None]
    return np.any([np.zeros(still.capture.shape, bool), *flags], axis=0)


def _without(frame: Capture, lost: np.ndarray) -> Capture:
    samples = frame.samples.astype(np.result_type(frame.samples, np.float32))
    samples[lost] = np.nan
    return replace(frame, samples=samples)
