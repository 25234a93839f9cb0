"""Which pixels of each view lie on the board's plane: the pattern, and the panel or wall around it."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.evidence import Phases
from tofrecon.calibration._board.geometry import Geometry
from tofrecon.calibration._board.offsets import against_neighbours, believed, coarse_part, fine_pattern
from tofrecon.calibration._board.phase import PhaseModel
from tofrecon.calibration._board.views import box
from tofrecon.calibration._curve import directions, ratio

_SAMPLED_PIXELS = 4000
_LEAST_SNR, _LEAST_WINDOW_SNR = 3.0, 8.0
# Relative to the board's white, the least noise that is believed.
_LEAST_NOISE = 1e-3
_MEDIAN_OF_HALF_NORMAL = 0.6745
# Sides in pixels, and the most that one pixel counts. A small window finds objects, even dark ones beside
# the bright paper, and a large one finds shallow steps.
_WINDOWS = (5, 10.0), (15, np.inf)
_SIGMAS, _LEAST_TOLERANCE_M = 4.0, 0.002
# The pattern is known to be flat, so only an object before it counts. A single pixel must be far off.
_PATTERN_TOLERANCE_M, _PIXEL_TOLERANCE_RAD = 0.006, 0.4
# Where the plane was not yet seen, the lens and the offsets are less sure: by this much per radian of view.
_TOLERANCE_M_PER_RAD = 0.1
_GRAZING, _DARKER = 0.2, 0.6
_RIM = np.ones((7, 7), np.uint8)


@dataclass(frozen=True, eq=False)
class Planes:
    """What is known of the views so far.

    Attributes:
        phasors: (V, F, H, W), under the true sign of the steps.
        noise: (V, F), of a phasor's component.
        offsets: (F, H, W).
        seen: (V, H, W), the pixels on the plane.
    """

    model: PhaseModel
    phasors: np.ndarray
    noise: np.ndarray
    offsets: np.ndarray
    seen: np.ndarray

    @classmethod
    def on_pattern(cls, model: PhaseModel, phasors: np.ndarray, geometry: Geometry) -> "Planes":
        """The start: only the pattern is known to be flat."""
        rays = lenses.camera_of(geometry.lens).rays(phasors.shape)
        distances, beyond = np.stack([geometry.plane(view, rays) for view in range(len(phasors))], axis=1)
        seen = beyond < -0.5
        noise, offsets = np.zeros(phasors.shape[:2]), np.zeros(phasors.shape[1:])
        for index, wavenumber in enumerate(model.sensor.wavenumbers):
            images = phasors[:, index]
            at_most = np.array([_noise(*view) for view in zip(images, seen, strict=True)])
            pattern = believed(*fine_pattern(images, at_most[:, None, None] ** 2, rounds=2))
            errors = directions(images[seen]) * np.exp(-1j * wavenumber * distances[seen])
            offsets[index] = pattern + np.angle(errors.sum())
            noise[:, index] = [
                _noise(i * np.exp(-1j * pattern), s) for i, s in zip(images, seen, strict=True)
            ]
        return cls(model, phasors, noise, offsets, seen)

    def views(self, kept: np.ndarray) -> "Planes":
        model = replace(self.model, warmth=self.model.warmth[kept])
        return Planes(model, self.phasors[kept], self.noise[kept], self.offsets, self.seen[kept])

    def snr(self) -> np.ndarray:
        """(V, F, H, W), from each pixel's neighbours, so that its own noise has no say."""
        squared = np.array([[9 * box(p, 3) - p for p in view] for view in np.abs(self.phasors) ** 2]) / 8
        return np.sqrt(np.maximum(squared / self.noise[..., None, None] ** 2 - 2, 0), dtype=np.float32)

    def without_dark(self) -> "Planes":
        """The fit of a sweep takes a pixel's amplitude from its samples, which fails in deep noise."""
        return replace(self, seen=self.seen & (self.snr().max(axis=1) > _LEAST_SNR))

    def sample(self, geometry: Geometry) -> Phases:
        """A repeatable choice among the pixels that saw the plane twice, since once only gives an offset."""
        counts = self.seen.sum(axis=0)
        order = np.random.default_rng(0).permutation(counts.size)
        chosen = np.sort(order[counts.ravel()[order] >= min(2, counts.max())][:_SAMPLED_PIXELS])
        rows, columns = np.divmod(chosen, counts.shape[1])
        phasors = self.phasors[..., rows, columns].swapaxes(0, 1)
        snr = np.abs(phasors) / self.noise.T[..., None]
        return Phases(
            self.model,
            np.column_stack([columns, rows]).astype(float),
            lenses.camera_of(geometry.lens).rays(counts.shape)[rows, columns],
            np.angle(phasors),
            snr**2 * (snr > _LEAST_SNR) * self.seen[:, rows, columns],
            self.offsets[:, rows, columns],
        )

    def straightened(self, geometry: Geometry) -> np.ndarray:
        """The phasors without wiggle and drift."""
        result = np.empty_like(self.phasors)
        for index, terms in enumerate(geometry.phase_terms):
            drift = np.exp(-1j * terms[0] * self.model.warmth)[:, None, None]
            result[:, index] = self.model.straightened(terms, self.phasors[:, index]) * drift
        return result

    def renewed(self, geometry: Geometry, *, growing: bool) -> "Planes":
        """With the offsets that this geometry implies, and then the pixels that agree with both."""
        rays = lenses.camera_of(geometry.lens).rays(self.seen.shape)
        errors, patterns = self.straightened(geometry), np.empty_like(self.seen)
        for view, normal in enumerate(geometry.normals):
            distance, beyond = geometry.plane(view, rays)
            expected = self.model.sensor.wavenumbers[:, None, None] * np.nan_to_num(distance) + self.offsets
            errors[view] *= _turn(-expected) * (rays @ normal > _GRAZING) / self.noise[view, :, None, None]
            patterns[view] = beyond < 0
        shifts = np.array([self._shift(images) for images in errors.swapaxes(0, 1)])
        errors *= _turn(-shifts)
        growth = _TOLERANCE_M_PER_RAD / geometry.lens[0] * growing
        seen = [self._agreeing(*view, growth) for view in zip(errors, patterns, self.seen, strict=True)]
        return replace(self, offsets=self.offsets + shifts, seen=np.array(seen))

    def _shift(self, errors: np.ndarray) -> np.ndarray:
        """What one frequency's offsets lack. A pixel's best view must not vouch for itself."""
        amplitudes = np.abs(errors) * self.seen
        total, weights = (amplitudes * errors).sum(axis=0), amplitudes**2
        precision = weights.sum(axis=0) - weights.max(axis=0)
        return coarse_part(np.angle(total), precision if precision.any() else weights.sum(axis=0))

    def _agreeing(
        self, errors: np.ndarray, pattern: np.ndarray, before: np.ndarray, growth: float
    ) -> np.ndarray:
        """The region around the pattern in which phasors (F, H, W) of unit noise have the phase 0."""
        slack_m = (
            growth * cv2.distanceTransform((~before).astype(np.uint8), cv2.DIST_L2, 3) if before.any() else 0
        )
        slack_m = slack_m + _PATTERN_TOLERANCE_M * pattern
        lit, wrong = np.zeros((2, *pattern.shape), bool)
        for side, most_snr in _WINDOWS:
            usable = ~wrong
            for image, wavenumber in zip(errors, self.model.sensor.wavenumbers, strict=True):
                mean = box(image * usable / np.maximum(np.abs(image) / most_snr, 1), side)
                snr = side * ratio(np.abs(mean), np.sqrt(np.maximum(box(usable, side), 0)))
                miss, clear = np.abs(np.angle(mean)), snr > _LEAST_WINDOW_SNR
                # What the pattern itself misses beyond its noise is no sign of another surface.
                own = pattern & clear
                usual = np.median(miss[own]) / _MEDIAN_OF_HALF_NORMAL if own.any() else 0
                excess = np.sqrt(max(usual**2 - np.median(snr[own]) ** -2, 0)) if own.any() else 0
                allowed = _SIGMAS * np.hypot(ratio(1, snr), excess) + wavenumber * (
                    _LEAST_TOLERANCE_M + slack_m
                )
                # Noise strays at single pixels, and another surface at many.
                strays = (clear & (miss > allowed)).astype(np.uint8)
                wrong = wrong | cv2.morphologyEx(strays, cv2.MORPH_OPEN, _RIM[:3, :3]).astype(bool)
                lit |= clear & (side == _WINDOWS[0][0])
        # Pixels beside another surface, even a dark one, are mixed with it.
        agreeing = cv2.erode(((lit | pattern) & ~wrong).astype(np.uint8), _RIM).astype(bool)
        labels = cv2.connectedComponents(agreeing.astype(np.uint8), connectivity=4)[1]
        return np.isin(labels, np.unique(labels[agreeing & pattern])) & _plausible(errors, pattern)


def _plausible(errors: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Each pixel by itself, since a window overlooks a thin strip of something dark."""
    amplitudes = np.abs(errors)
    total = amplitudes.sum(axis=0)
    in_phase = ((np.abs(np.angle(errors)) - _PIXEL_TOLERANCE_RAD) * amplitudes < _SIGMAS).all(axis=0)
    return in_phase & (total > 0) & (pattern | (total + _SIGMAS > _DARKER * cv2.dilate(total, _RIM[:5, :5])))


def _noise(image: np.ndarray, pattern: np.ndarray) -> float:
    """On the white squares, where shot noise is highest."""
    amplitude = np.abs(image)
    usable = pattern & (amplitude > 0)
    if not usable.any():
        return np.inf
    white = usable & (amplitude >= np.median(amplitude[usable]))
    across = np.abs(against_neighbours(image) * amplitude)[white]
    return max(np.median(across) / _MEDIAN_OF_HALF_NORMAL, _LEAST_NOISE * np.median(amplitude[white]))


def _turn(angle: np.ndarray) -> np.ndarray:
    """exp(i angle), several times faster in single precision."""
    single = angle.astype(np.float32)
    return np.cos(single) + 1j * np.sin(single)
