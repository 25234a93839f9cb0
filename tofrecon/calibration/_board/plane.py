"""Segmenting each view's plane: the pattern, and the panel or wall around it.

The region grows from the pattern over the connected pixels whose phase agrees with the predicted one. It
works on a lattice, which is every `stride`-th pixel of every `stride`-th row.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import BoardGeometry
from tofrecon.calibration._board.offsets import against_neighbours, fine_pattern, shrunk
from tofrecon.calibration._board.phase_model import PhaseModel
from tofrecon.calibration._board.views import angle_of, box
from tofrecon.calibration._board.wiggling import nodes
from tofrecon.calibration._weights import ratio
from tofrecon.model._phasors import unit_phasor

# A plane is smooth, so a lattice of about this many pixels shows it as well as all of them.
_LATTICE_PIXELS = 20_000
# About this many views give the first estimate of the fixed pattern, which the last pass improves.
_VIEWS_FOR_A_GUESS = 11
# The signal-to-noise ratios above which a pixel counts as lit, and a window's phase can be judged.
_LEAST_SNR, _LEAST_WINDOW_SNR = 3.0, 8.0
# A floor on the noise, as a share of the white squares' amplitude, for exact views.
_LEAST_NOISE = 1e-3
_MEDIAN_OF_HALF_NORMAL = 0.6745
# Each window's side on the lattice, and the cap on one pixel's signal-to-noise ratio in its mean. The small
# window finds objects, even dark ones beside the bright paper, and the large one finds shallow steps.
_WINDOWS = (5, 10.0), (15, np.inf)
# A window is off the plane beyond this many standard errors plus this distance, a real wall's unevenness.
_SIGMAS, _LEAST_TOLERANCE_M = 4.0, 0.002
# The pattern is known to be flat, so it gets this further tolerance, and only an object before it counts. A
# single pixel is off the plane only beyond this phase, which is more than a fixed pattern explains.
_PATTERN_TOLERANCE_M, _PIXEL_TOLERANCE_RAD = 0.006, 0.4
# The prediction gets worse away from the region that was fitted: by this much per radian of view.
_TOLERANCE_M_PER_RAD = 0.1
# The least cosine of incidence, 78°, and the share of its brightest neighbour below which a pixel off the
# pattern is taken for another surface.
_GRAZING, _DARKER = 0.2, 0.6
# The region is eroded by three pixels, which removes flying pixels at its edge.
_RIM = np.ones((7, 7), np.uint8)


def lattice_stride(shape: tuple[int, int]) -> int:
    return max(round(np.sqrt(np.prod(shape) / _LATTICE_PIXELS)), 1)


@dataclass(frozen=True, eq=False)
class PlaneViews:
    """The views on the lattice, and which of their pixels are on the plane.

    Attributes:
        phasors: (V, F, h, w), under the true sign of the steps.
        null_samples: (V, F, N − 3, h, w), the samples along `null_space_axes`.
        noise: (V, F), the standard deviation of a phasor's component.
        fine_rad: (F, H, W), at all pixels: a first guess at each one's offset against its neighbours.
        seen: (V, h, w), the pixels on the plane.
    """

    stride: int
    phasors: np.ndarray
    null_samples: np.ndarray
    noise: np.ndarray
    fine_rad: np.ndarray
    seen: np.ndarray

    @classmethod
    def on_pattern(
        cls, phasors: np.ndarray, variances: np.ndarray, null_samples: np.ndarray, geometry: BoardGeometry
    ) -> "PlaneViews":
        """Start with the pattern alone as the plane. `phasors` and `variances` have all pixels."""
        stride, board = lattice_stride(phasors.shape[2:]), geometry.board
        rays = lenses.sampled_rays(geometry.lens, phasors.shape[2:], stride)
        seen = np.array([board.beyond(*board.meet(rays, pose)[1:]) < -0.5 for pose in geometry.poses])
        lattice = phasors[..., ::stride, ::stride].copy()
        noise, fine = np.zeros(phasors.shape[:2]), np.zeros(phasors.shape[1:], np.float32)
        every = max(len(phasors) // _VIEWS_FOR_A_GUESS, 1)
        for index, images in enumerate(lattice.swapaxes(0, 1)):
            fine[index] = shrunk(*fine_pattern(phasors[::every, index], variances[::every]))
            corrected = images * unit_phasor(-fine[index, ::stride, ::stride])
            noise[:, index] = [_noise(*view) for view in zip(corrected, seen, strict=True)]
        return cls(stride, lattice, null_samples, noise, fine, seen)

    def views(self, kept: np.ndarray) -> "PlaneViews":
        arrays = {name: getattr(self, name)[kept] for name in ("phasors", "null_samples", "noise", "seen")}
        return replace(self, **arrays)

    def rays(self, geometry: BoardGeometry) -> np.ndarray:
        """(h · w, 3): the lattice's unit rays."""
        return lenses.sampled_rays(geometry.lens, self.fine_rad.shape[1:], self.stride).reshape(-1, 3)

    def offsets_rad(self, phase_model: PhaseModel) -> np.ndarray:
        """(F, h · w): the lattice's offsets, both smooth and fine."""
        offsets = phase_model.offsets_rad(self.stride) + self.fine_rad[:, :: self.stride, :: self.stride]
        return offsets.reshape(len(offsets), -1)

    def lit(self) -> np.ndarray:
        """(V, h, w): the pixels that are above the noise at some frequency, and usable at all of them."""
        amplitudes = np.abs(self.phasors)
        return (amplitudes > _LEAST_SNR * self.noise[..., None, None]).any(axis=1) & amplitudes.all(axis=1)

    def seen_in_full(self) -> np.ndarray:
        """(V, H, W): `seen`, enlarged to all pixels."""
        rows, columns = (
            np.minimum((np.arange(side) + self.stride // 2) // self.stride, count - 1)
            for side, count in zip(self.fine_rad.shape[1:], self.seen.shape[1:], strict=True)
        )
        return self.seen[:, rows][..., columns]

    def segmented(self, geometry: BoardGeometry, phase_model: PhaseModel, *, growing: bool) -> "PlaneViews":
        """Find the plane anew under these estimates. `growing` widens the tolerance away from the old one."""
        rays, offsets, shape = self.rays(geometry), self.offsets_rad(phase_model), self.seen.shape[1:]
        growth, seen = _TOLERANCE_M_PER_RAD * self.stride / geometry.lens[0] * growing, []
        for view, before in enumerate(self.seen):
            phases, beyond = phase_model.phases(geometry, view, rays, offsets)
            phases += [r.wiggle[nodes(phase)] for r, phase in zip(phase_model.wiggling, phases, strict=True)]
            weights = (rays @ geometry.normals[view] > _GRAZING) / self.noise[view, :, None]
            errors = self.phasors[view] * (unit_phasor(-phases) * weights.astype(np.float32)).reshape(
                -1, *shape
            )
            pattern = (beyond < 0).reshape(shape)
            slack_m = _LEAST_TOLERANCE_M + _PATTERN_TOLERANCE_M * pattern
            if before.any():
                slack_m += growth * cv2.distanceTransform((~before).astype(np.uint8), cv2.DIST_L2, 3)
            slack_rad = np.multiply.outer(phase_model.sensor.wavenumbers, slack_m, dtype=np.float32)
            region = _agreeing(errors, pattern, slack_rad) & _plausible(errors, pattern)
            # The erosion may leave nothing of a tiny board.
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
            residual, snr = np.abs(angle_of(mean)), gain * np.abs(mean)
            clear, excess = snr > _LEAST_WINDOW_SNR, 0.0
            # The pattern's own residual beyond its noise is model error, and widens the tolerance.
            if (own := pattern & clear).any():
                excess = max(
                    (float(np.median(residual[own])) / _MEDIAN_OF_HALF_NORMAL) ** 2
                    - float(np.median(snr[own])) ** -2,
                    0,
                )
            off_plane = clear & (residual > _SIGMAS * np.sqrt(ratio(1, snr**2) + excess) + slack)
            # Noise exceeds the limit at single pixels, and another surface at many.
            wrong = wrong | cv2.morphologyEx(off_plane.view(np.uint8), cv2.MORPH_OPEN, _RIM[:3, :3]).view(
                bool
            )
            lit |= clear & (side == _WINDOWS[0][0])
    # Pixels beside another surface, even a dark one, are mixed with it.
    agreeing = cv2.erode(((lit | pattern) & ~wrong).view(np.uint8), _RIM)
    labels = cv2.connectedComponents(agreeing, connectivity=4)[1]
    return np.isin(labels, np.unique(labels[agreeing.view(bool) & pattern]))


def _plausible(errors: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Test each pixel's own phase and brightness, since a window overlooks a thin, dark object."""
    amplitudes, residuals = np.abs(errors), np.abs([angle_of(image) for image in errors])
    total = amplitudes.sum(axis=0)
    in_phase = ((residuals - _PIXEL_TOLERANCE_RAD) * amplitudes < _SIGMAS).all(axis=0) & amplitudes.all(
        axis=0
    )
    return in_phase & (pattern | (total + _SIGMAS > _DARKER * cv2.dilate(total, _RIM[:5, :5])))


def _noise(image: np.ndarray, pattern: np.ndarray) -> float:
    """The standard deviation of a phasor's component on the white squares, where shot noise is highest."""
    amplitude = np.abs(image)
    usable = pattern & (amplitude > 0)
    if not usable.any():
        return np.inf
    white = usable & (amplitude >= np.median(amplitude[usable]))
    across = np.abs(against_neighbours(image) * amplitude)[white]
    return max(np.median(across) / _MEDIAN_OF_HALF_NORMAL, _LEAST_NOISE * np.median(amplitude[white]))
