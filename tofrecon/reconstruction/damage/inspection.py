"""The damage stage: inspecting one raw frame before and after its exposures are aligned.

Lost rows are left out first. If the exposures still disagree, the remedies are tried in turn: put the images
back in order, leave one out, compensate motion. What none mends counts in the uncertainty. The samples that
are left out become NaN in a copy of the frame, and no other frame is looked at.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import box_mean
from tofrecon.model.sensor import phasors_tell_phase
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.damage.cell_residuals import CellResiduals, has_residuals
from tofrecon.reconstruction.damage.lost_rows import lost_rows
from tofrecon.reconstruction.damage.report import DISTURBED, LATE, LOST, UNEXPLAINED, damage_parameters
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame

# An exposure is to blame if leaving out any other lets the amplitudes disagree this many times more.
# Under a flickering lamp, several come close.
_BLAME_RATIO = 1.6
# Images in the wrong place are off by a tenth of the amplitude in a typical cell. Weaker flicker may look
# consistent in another order by chance.
_MISPLACED_DISTORTION = 0.1**2
# The phasors' error is taken as twice the residuals', since each sees other directions of a disturbance.
_UNSEEN_FACTOR = 2.0**2
# At this distortion a phase is wholly unknown. The cap keeps one such cell from swamping its neighbours.
_MOST_DISTORTION = 10.0
# A pixel is flagged if failing cells have this share in its interpolation, which leaves a margin around them.
_FLAGGED_SHARE = 0.25


def inspected(frame: Capture, align: Callable[[Capture], AlignedFrame]) -> AlignedFrame:
    """Give the frame mended and aligned. A finding with the parameter `damage` says what was wrong."""
    if (lost := lost_rows(frame)).any():
        rows = np.flatnonzero(lost.any(axis=(0, 1)))
        damage = damage_parameters(LOST, slice(rows[0], rows[-1] + 1), frame, lost)
        return _mended(_without(frame, lost), align).with_finding(Finding(damage))
    return _mended(frame, align)


def _mended(frame: Capture, align: Callable[[Capture], AlignedFrame]) -> AlignedFrame:
    if not has_residuals(frame) or not phasors_tell_phase(frame.sensor):
        return align(frame)
    if not (found := CellResiduals.of(frame)).is_inconsistent:
        return align(frame)
    if mended := _regrouped(frame, found) or _left_out(frame, found):
        return align(mended[0]).with_finding(mended[1])
    aligned = align(frame)
    if aligned.findings:
        found = CellResiduals.of(aligned.capture, _flagged(aligned) if aligned.capture is not frame else None)
        if not found.is_inconsistent:
            return aligned
        if mended := _left_out(aligned.capture, found):
            return replace(aligned, capture=mended[0], noise=None).with_finding(mended[1])
    return _with_uncertainty(aligned, found)


def _regrouped(frame: Capture, found: CellResiduals) -> tuple[Capture, Finding] | None:
    """Put the images in order, if the frame lacks its first exposures and ends with those of the next."""
    if np.median(found.distortion) < _MISPLACED_DISTORTION:
        return None
    for late in range(1, len(frame.sensor.phase_steps_rad)):
        if not found.regrouped(late).is_inconsistent:
            images = np.roll(frame.samples.reshape(-1, *frame.shape), late, axis=0)
            damage = damage_parameters(LATE, slice(None), frame)
            return replace(frame, samples=images.reshape(frame.samples.shape)), Finding(damage)
    return None


def _left_out(frame: Capture, found: CellResiduals) -> tuple[Capture, Finding] | None:
    """Leave one exposure out of the failing rows, if that one alone is to blame."""
    if len(frequencies := found.failing_frequencies) != 1:
        return None
    (frequency,), scores = frequencies, {}
    for step in range(len(frame.sensor.phase_steps_rad)):
        if not (rest := found.without(frequency, step)).is_inconsistent:
            logs = np.log(rest.amplitudes + 1e-150)
            ratio = logs[frequency] - logs.mean(axis=0)
            scores[step] = float(np.abs(ratio - np.median(ratio))[found.failing_cells].mean())
    order = sorted(scores, key=scores.__getitem__)
    if not order or (len(order) > 1 and _BLAME_RATIO * scores[order[0]] >= scores[order[1]]):
        return None
    lost = np.zeros(frame.samples.shape[:3], bool)
    lost[frequency, order[0], found.failing_rows] = True
    return _without(frame, lost), Finding(damage_parameters(DISTURBED, found.failing_rows, frame, lost))


def _with_uncertainty(aligned: AlignedFrame, found: CellResiduals) -> AlignedFrame:
    """Count a disagreement that nothing mends in the depth's error, and flag its pixels."""
    frame, sensor = aligned.capture, aligned.capture.sensor
    cells = _UNSEEN_FACTOR * np.maximum(found.distortion, box_mean(found.distortion, 1)).clip(
        0, _MOST_DISTORTION
    )
    distortion, failing = (found.at_pixels(each, frame.shape) for each in (cells, found.failing_cells))
    turn = np.sqrt(np.minimum(distortion * sensor.phasor_spread, np.pi**2 / 3))
    finding = Finding(
        damage_parameters(UNEXPLAINED, found.failing_rows, frame),
        turn / np.float32(sensor.wavenumbers.mean()),
        failing > _FLAGGED_SHARE,
    )
    return replace(aligned, distortion=np.maximum(aligned.distortion, distortion)).with_finding(finding)


def _flagged(aligned: AlignedFrame) -> np.ndarray:
    """Give the mask of the pixels that an earlier finding has flagged."""
    flags = [finding.poor_fit for finding in aligned.findings if finding.poor_fit is not None]
    return np.any([np.zeros(aligned.capture.shape, bool), *flags], axis=0)


def _without(frame: Capture, lost: np.ndarray) -> Capture:
    samples = frame.samples.astype(np.result_type(frame.samples, np.float32))
    samples[lost] = np.nan
    return replace(frame, samples=samples)
