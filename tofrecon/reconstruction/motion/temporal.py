"""Temporal denoising: a motion-compensated running mean of each pixel's samples, or of a camera's depth.

The mean counts for less the more a new frame differs from it, and for nothing after a cut. A mean of samples
holds no depth, so no wrap can stick. `History` is the only state in `motion/`, and must see frames in order.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from tofrecon.model import NoiseModel
from tofrecon.model._filters import sample_median
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.noise_estimation import noise_variance
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame
from tofrecon.reconstruction.motion.change import depth_scores, drift, excess_misfit, phase_scores
from tofrecon.reconstruction.motion.exposures import Exposures
from tofrecon.reconstruction.motion.layers import Layered, in_layers, motion_mask
from tofrecon.reconstruction.motion.null_space import static_design
from tofrecon.reconstruction.motion.resampling import Box, warped
from tofrecon.reconstruction.motion.residual_model import INTERPOLATION_ERROR
from tofrecon.reconstruction.motion.search import Search
from tofrecon.reconstruction.signal.ranges import Ranges
from tofrecon.reconstruction.signal.samples import noise_of

# The most frames that a mean is worth. They leave a fifth of the noise, and more would lag behind a drift.
_MOST_FRAMES = 24
# The extent and spacing of the search for the movement between frames, which is several exposures' worth.
_REACH_PX, _STEP_PX = 32, 2
# A mean that is worth less than this share of the new frame is dropped, so that a cut leaves no trace.
_LEAST_SHARE = 0.15
# If the variance between frames is below this share of a frame's own estimate, the rest is a fixed pattern.
_NOISE_TOLERANCE = 0.8


class History:
    """The running mean of a recording's frames, in memory that does not grow with their number."""

    def __init__(self) -> None:
        # The mean of each exposure, and as a last image the number of frames that it is worth.
        self._state: np.ndarray | None = None
        self._scale: tuple[float, float] | None = None

    def merged(self, aligned: AlignedFrame) -> AlignedFrame:
        """Add the next frame, and give the mean in its place. A pixel that lacks samples keeps its own."""
        return (
            self._of_samples(aligned) if aligned.ranges is None else self._of_depth(aligned, aligned.ranges)
        )

    def _of_samples(self, aligned: AlignedFrame) -> AlignedFrame:
        exposures, sensor = (
            Exposures.of(aligned.capture, self._scale).with_offsets(-1),
            aligned.capture.sensor,
        )
        images, usable = exposures.images, exposures.usable
        own = np.ones(usable.shape, np.float32) if aligned.noise_scale is None else 1 / aligned.noise_scale
        if self._begins(images, own * usable, (exposures.level, exposures.unit)):
            return aligned
        # A comparison with other frames would take a cut for noise, and moving the mean blurs its noise.
        noise = aligned.noise or noise_of(aligned.capture)
        variance = noise_variance(images.mean(axis=0), *exposures.scaled_noise(noise))
        variance = np.maximum(variance + 2 * INTERPOLATION_ERROR**2 * images.var(axis=0), 1e-12)
        # The level and one frequency's wave are enough to follow.
        waves = np.linalg.qr(static_design(sensor)[:, [-1, 0, 1]])[0].astype(np.float32)
        mean, shares, finding = self._added(
            images, usable, own, variance, waves, partial(phase_scores, sensor)
        )
        share = sample_median(shares[::3, ::3])
        model = noise.model and NoiseModel(share * noise.model.floor, share * noise.model.gain)
        capture = replace(exposures, images=mean).with_offsets(1).capture()
        return AlignedFrame(
            capture, shares / share, (*aligned.findings, finding), replace(noise, model=model)
        )

    def _of_depth(self, aligned: AlignedFrame, ranges: Ranges) -> AlignedFrame:
        usable, own = ~np.isnan(ranges.depth_m), np.ones(ranges.shape, np.float32)
        images = np.nan_to_num(np.asarray(ranges.depth_m))[None]
        if self._begins(images, own * usable, (0.0, 1.0)):
            return aligned
        variance = np.where(usable, ranges.variance, 1)
        mean, shares, finding = self._added(
            images, usable, own, variance, np.ones((1, 1), np.float32), depth_scores
        )
        merged = replace(
            ranges.with_noise(shares, ranges.law.correlation),
            depth_m=np.where(usable, mean[0], np.float32("nan")),
        )
        return replace(aligned, ranges=merged).with_finding(finding)

    def _begins(self, images: np.ndarray, weight: np.ndarray, scale: tuple[float, float]) -> bool:
        """Tell whether a frame is empty or the first of its kind. A first one starts the mean."""
        if not weight.any():
            return True
        if is_first := self._state is None or self._scale != scale or self._state[:-1].shape != images.shape:
            self._state, self._scale = np.concatenate([images, [weight]]), scale
        return is_first

    def _added(
        self,
        images: np.ndarray,
        usable: np.ndarray,
        own: np.ndarray,
        variance: np.ndarray,
        followed: np.ndarray,
        scores: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, Finding]:
        """Update the mean. Give it, the share of a frame's variance that is left in it, and the finding.

        Args:
            own: how many frames each pixel of this one is worth.
            followed: (E, K), the combinations of the images by which a movement is sought.
            scores: gives how far each pixel's depth has changed, in standard deviations.
        """
        assert self._state is not None
        found = _followed(self._state, images, usable, own, variance, followed)
        state = np.array(found.images)
        mean, weight = state[:-1], np.clip(state[-1], 1e-3, _MOST_FRAMES - 1)
        spread = 1 / own + 1 / weight
        # What a frame takes for noise may be a fixed pattern, which would hide a change.
        typical = sample_median(np.where(usable, found.misfit, np.nan)[::3, ::3], 1.0)
        temporal_share = float(np.clip(typical / chi_squared_median(len(images)), 0.01, 1))
        misfit, variance = found.misfit / temporal_share, temporal_share * variance * spread
        error = excess_misfit(misfit, len(images))
        error += drift(scores(images, mean, variance), usable & (error < 1))
        weight = usable / (1 / weight + error * spread)
        weight *= weight > _LEAST_SHARE * own

        total = own + weight
        mean -= images
        mean *= weight / total
        mean += images
        state[-1], self._state = total * usable, state
        # What repeats from frame to frame does not average out.
        fixed = max(1 - temporal_share / _NOISE_TOLERANCE, 0)
        finding = Finding({"temporal_frames": sample_median(total[::3, ::3])})
        return mean, (1 - fixed) / total + fixed / own, finding


def _followed(
    state: np.ndarray,
    images: np.ndarray,
    usable: np.ndarray,
    own: np.ndarray,
    variance: np.ndarray,
    followed: np.ndarray,
) -> Layered:
    """Move the mean and its weights to where the scene now is."""

    def misfit(earlier: np.ndarray, box: Box) -> np.ndarray:
        change = earlier[:-1] - images[:, *box]
        spread = 1 / own[box] + 1 / np.maximum(earlier[-1], 1)
        return np.einsum("ehw,ehw->hw", change, change) / (len(images) * variance[box] * spread)

    def moved(warps: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        earlier = warped(state[:, None], warps[-1:], box, guides=len(images))[:, 0]
        return earlier, misfit(earlier, box)

    @cache
    def search() -> Search:
        both, count = (
            np.concatenate([np.einsum("ek,ehw->khw", followed, each) for each in (images, state[:-1])]),
            len(followed.T),
        )
        basis = np.hstack([np.eye(count), -np.eye(count)]).astype(np.float32)
        times, bias = np.repeat([0.0, -1.0], count), np.zeros(count, np.float32)
        return Search(both, times, basis, bias, 2 * variance / own, _REACH_PX, _STEP_PX)

    def movement(pixels: np.ndarray) -> np.ndarray | None:
        return search().movement(pixels)

    at_rest = misfit(state, np.s_[:, :])
    has_motion = motion_mask(at_rest, usable, len(images))
    return in_layers(state, at_rest, len(images), usable, movement, moved, has_motion)
