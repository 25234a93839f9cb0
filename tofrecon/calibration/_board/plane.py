"""Which pixels of each view lie on the board's plane: the pattern, and the panel or wall around it."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import Geometry
from tofrecon.calibration._board.offsets import against_neighbours, believed, fine_pattern
from tofrecon.calibration._board.phase import nodes
from tofrecon.calibration._board.ranging import Ranging
from tofrecon.calibration._board.views import angle_of, box
from tofrecon.calibration._weights import ratio
from tofrecon.model._phasors import turns

# A plane is smooth, so a lattice of about this many pixels shows it as well as all of them.
_LATTICE_PIXELS = 20_000
_VIEWS_FOR_A_GUESS = 11
_LEAST_SNR, _LEAST_WINDOW_SNR = 3.0, 8.0
# Relative to the board's white, the least noise that is believed.
_LEAST_NOISE = 1e-3
_MEDIAN_OF_HALF_NORMAL = 0.6745
# Sides on the lattice, and the most that one pixel counts. A small window finds objects, even dark ones
# beside the bright paper, and a large one finds shallow steps.
_WINDOWS = (5, 10.0), (15, np.inf)
_SIGMAS, _LEAST_TOLERANCE_M = 4.0, 0.002
# The pattern is known to be flat, so only an object before it counts. A single pixel must be far off.
_PATTERN_TOLERANCE_M, _PIXEL_TOLERANCE_RAD = 0.006, 0.4
# Where the plane was not yet seen, the lens and the offsets are less sure: by this much per radian of view.
_TOLERANCE_M_PER_RAD = 0.1
_GRAZING, _DARKER = 0.2, 0.6
_RIM = np.ones((7, 7), np.uint8)


def lattice_stride(shape: tuple[int, int]) -> int:
    return max(round(np.sqrt(np.prod(shape) / _LATTICE_PIXELS)), 1)


@dataclass(frozen=True, eq=False)
class Planes:
    """The views at every `stride`-th pixel.

    Attributes:
        phasors: (V, F, h, w), under the true sign of the steps.
        spare: (V, F, N − 3, h, w), the samples along `spare_axes`.
        noise: (V, F), of a phasor's component.
        fine_rad: (F, H, W), at all pixels: a first guess at each one's offset against its neighbours.
        seen: (V, h, w), the pixels on the plane.
    """

    stride: int
    phasors: np.ndarray
    spare: np.ndarray
    noise: np.ndarray
    fine_rad: np.ndarray
    seen: np.ndarray

    @classmethod
    def on_pattern(
        cls, phasors: np.ndarray, variances: np.ndarray, spare: np.ndarray, geometry: Geometry
    ) -> "Planes":
        """The start: only the pattern is known to be flat. The first two arrays have all pixels."""
        stride, board = lattice_stride(phasors.shape[2:]), geometry.board
        rays = lenses.sampled_rays(geometry.lens, phasors.shape[2:], stride)
        seen = np.array([board.beyond(*board.meet(rays, pose)[1:]) < -0.5 for pose in geometry.poses])
        lattice = phasors[..., ::stride, ::stride].copy()
        noise, fine = np.zeros(phasors.shape[:2]), np.zeros(phasors.shape[1:], np.float32)
        every = max(len(phasors) // _VIEWS_FOR_A_GUESS, 1)
        for index, images in enumerate(lattice.swapaxes(0, 1)):
            fine[index] = believed(*fine_pattern(phasors[::every, index], variances[::every]))
            evened = images * turns(-fine[index, ::stride, ::stride])
            noise[:, index] = [_noise(*view) for view in zip(evened, seen, strict=True)]
        return cls(stride, lattice, spare, noise, fine, seen)

    def views(self, kept: np.ndarray) -> "Planes":
        arrays = {name: getattr(self, name)[kept] for name in ("phasors", "spare", "noise", "seen")}
        return replace(self, **arrays)

    def rays(self, geometry: Geometry) -> np.ndarray:
        """(h · w, 3)."""
        return lenses.sampled_rays(geometry.lens, self.fine_rad.shape[1:], self.stride).reshape(-1, 3)

    def offsets_rad(self, ranging: Ranging) -> np.ndarray:
        """(F, h · w)."""
        offsets = ranging.offsets_rad(self.stride) + self.fine_rad[:, :: self.stride, :: self.stride]
        return offsets.reshape(len(offsets), -1)

    def lit(self) -> np.ndarray:
        """(V, h, w): above the noise at some frequency, and usable at all of them."""
        amplitudes = np.abs(self.phasors)
        return (amplitudes > _LEAST_SNR * self.noise[..., None, None]).any(axis=1) & amplitudes.all(axis=1)

    def seen_in_full(self) -> np.ndarray:
        """(V, H, W): each pixel as the nearest one of the lattice."""
        rows, columns = (
            np.minimum((np.arange(side) + self.stride // 2) // self.stride, count - 1)
            for side, count in zip(self.fine_rad.shape[1:], self.seen.shape[1:], strict=True)
        )
        return self.seen[:, rows][..., columns]

    def renewed(self, geometry: Geometry, ranging: Ranging, *, growing: bool) -> "Planes":
        """With the pixels that agree with these estimates."""
        rays, offsets, shape = self.rays(geometry), self.offsets_rad(ranging), self.seen.shape[1:]
        growth, seen = _TOLERANCE_M_PER_RAD * self.stride / geometry.lens[0] * growing, []
        for view, before in enumerate(self.seen):
            phases, beyond = ranging.phases(geometry, view, rays, offsets)
            phases += [r.wiggle[nodes(phase)] for r, phase in zip(ranging.responses, phases, strict=True)]
            weights = (rays @ geometry.normals[view] > _GRAZING) / self.noise[view, :, None]
            errors = self.phasors[view] * (turns(-phases) * weights.astype(np.float32)).reshape(-1, *shape)
            pattern = (beyond < 0).reshape(shape)
            slack_m = _LEAST_TOLERANCE_M + _PATTERN_TOLERANCE_M * pattern
            if before.any():
                slack_m += growth * cv2.distanceTransform((~before).astype(np.uint8), cv2.DIST_L2, 3)
            slack_rad = np.multiply.outer(ranging.sensor.wavenumbers, slack_m, dtype=np.float32)
            region = _agreeing(errors, pattern, slack_rad) & _plausible(errors, pattern)
            # A tiny board may be all rim.
            seen.append(region if region.any() else before)
        return replace(self, seen=np.array(seen))


def _agreeing(errors: np.ndarray, pattern: np.ndarray, slack_rad: np.ndarray) -> np.ndarray:
    """The region around the pattern in which phasors (F, h, w) of unit noise have the phase 0."""
    lit, wrong = np.zeros((2, *pattern.shape), bool)
    for side, most_snr in _WINDOWS:
        usable = ~wrong
        gain = side * ratio(1, np.sqrt(np.maximum(box(usable, side), 0)))
        for image, slack in zip(errors, slack_rad, strict=True):
            mean = box(image * (usable / np.maximum(np.abs(image) / most_snr, 1)), side)
            miss, snr = np.abs(angle_of(mean)), gain * np.abs(mean)
            clear, excess = snr > _LEAST_WINDOW_SNR, 0.0
            # What the pattern itself misses beyond its noise is no sign of another surface.
            if (own := pattern & clear).any():
                excess = max(
                    (float(np.median(miss[own])) / _MEDIAN_OF_HALF_NORMAL) ** 2
                    - float(np.median(snr[own])) ** -2,
                    0,
                )
            strays = clear & (miss > _SIGMAS * np.sqrt(ratio(1, snr**2) + excess) + slack)
            # Noise strays at single pixels, and another surface at many.
            wrong = wrong | cv2.morphologyEx(strays.view(np.uint8), cv2.MORPH_OPEN, _RIM[:3, :3]).view(bool)
            lit |= clear & (side == _WINDOWS[0][0])
    # Pixels beside another surface, even a dark one, are mixed with it.
    agreeing = cv2.erode(((lit | pattern) & ~wrong).view(np.uint8), _RIM)
    labels = cv2.connectedComponents(agreeing, connectivity=4)[1]
    return np.isin(labels, np.unique(labels[agreeing.view(bool) & pattern]))


def _plausible(errors: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Each pixel by itself, since a window overlooks a thin strip of something dark."""
    amplitudes, misses = np.abs(errors), np.abs([angle_of(image) for image in errors])
    total = amplitudes.sum(axis=0)
    in_phase = ((misses - _PIXEL_TOLERANCE_RAD) * amplitudes < _SIGMAS).all(axis=0) & amplitudes.all(axis=0)
    return in_phase & (pattern | (total + _SIGMAS > _DARKER * cv2.dilate(total, _RIM[:5, :5])))


def _noise(image: np.ndarray, pattern: np.ndarray) -> float:
    """On the white squares, where shot noise is highest."""
    amplitude = np.abs(image)
    usable = pattern & (amplitude > 0)
    if not usable.any():
        return np.inf
    white = usable & (amplitude >= np.median(amplitude[usable]))
    across = np.abs(against_neighbours(image) * amplitude)[white]
    return max(np.median(across) / _MEDIAN_OF_HALF_NORMAL, _LEAST_NOISE * np.median(amplitude[white]))
