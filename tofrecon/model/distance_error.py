"""The standard error that a calibration leaves in a distance."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array, require_shape
from tofrecon.model.effects import Grid, Harmonics, OffsetPolynomial, PhaseOffsets, Scattering, StrayLight
from tofrecon.model.glare import Glare
from tofrecon.model.posterior import Posterior

# No light source reaches this far: a larger distance is in another unit.
FARTHEST_M = 300.0
# The side of the image on which phase errors are averaged. Its 1024 random phases give 2% accuracy.
_PROBE_SIDE = 32


@dataclass(frozen=True, eq=False)
class DistanceError:
    """The standard error that a calibration leaves, as a table over the radial distance.

    It is systematic: neither smoothing nor averaging frames reduces it.

    Attributes:
        errors_m: at each of the `distances_m`, as the RMS over the image.
        pixel_errors_m: (H, W), the part of that error which comes from each pixel's phase offset.
    """

    distances_m: np.ndarray
    errors_m: np.ndarray
    pixel_errors_m: np.ndarray | None = None

    def __post_init__(self) -> None:
        distances = finite_array("error_distances_m", self.distances_m)
        errors = finite_array("errors_m", self.errors_m)
        if distances.ndim != 1 or not distances.size or distances[-1] <= 0 or (np.diff(distances) <= 0).any():
            raise InputError("error_distances_m must be a list of distances that rises to a positive one")
        require_shape("errors_m", errors, distances.shape)
        if errors.min() < 0:
            raise InputError("errors_m holds standard errors, which cannot be negative")
        object.__setattr__(self, "distances_m", distances)
        object.__setattr__(self, "errors_m", errors)
        if self.pixel_errors_m is not None:
            pixels = finite_array("pixel_errors_m", self.pixel_errors_m).astype(np.float32)
            if pixels.ndim != 2 or not pixels.size or pixels.min() < 0:
                raise InputError("pixel_errors_m must be an image of standard errors, none of them negative")
            object.__setattr__(self, "pixel_errors_m", pixels)

    def __call__(self, distance_m: ArrayLike) -> np.ndarray:
        """The standard error in metres; NaN for NaN. Past the table it grows like an error of scale.

        A depth image at the sensor's resolution, or a multiple of it, gets each pixel's own error. Any other
        distances get the RMS over the image.
        """
        distance, pixels = np.asarray(distance_m), self.pixel_errors_m
        beyond = np.maximum(distance / self.distances_m[-1], 1)
        overall = np.interp(distance, self.distances_m, self.errors_m) * beyond
        if pixels is None or distance.ndim < 2:
            return overall
        factor = distance.shape[-1] // pixels.shape[1]
        if distance.shape[-2:] != (factor * pixels.shape[0], factor * pixels.shape[1]):
            return overall
        common = np.maximum(overall**2 - np.mean(pixels**2), 0)
        return np.sqrt(common + (pixels**2).repeat(factor, axis=0).repeat(factor, axis=1))

    @classmethod
    def constant(cls, error_m: float, pixel_errors_m: np.ndarray | None = None) -> "DistanceError":
        """An error that is the same at all distances which a camera can measure."""
        return cls(np.array([FARTHEST_M]), np.array([error_m]), pixel_errors_m)


def phase_covariance(posterior: Posterior, grid: Grid) -> np.ndarray:
    """(F, F): the mean product of the phase errors that a calibration's offsets and harmonics leave, in rad².

    The mean is over the image and over all phases. Glare and a cover glass widen it, since they can pass for
    those effects. Their own errors depend on the scene, and are not counted.
    """
    on_phases = OffsetPolynomial(), PhaseOffsets(), Harmonics()
    others = StrayLight.of_cover_glass(1), Scattering(widths_px=Glare.typical(0, grid.shape).widths_px)
    # The last of an effect's priors is its widest. It counts as far as the effect is likely to be there.
    roots = {
        effect.name: np.asarray(effect.priors(grid)[-1].deviation)
        * np.exp(-np.logaddexp(0, -posterior.log_odds.get(effect.name, np.inf)) / 2)
        * (effect.name in posterior.sizes)
        for effect in (*on_phases, *others)
    }
    root = np.block(
        [[a if a is b else np.zeros((len(a), b.shape[1])) for b in roots.values()] for a in roots.values()]
    )
    evidence = posterior.on({name: len(each) for name, each in roots.items()})
    mean, covariance = evidence.integrated(np.zeros(len(root)), root)

    count, probes = len(grid.sensor.frequencies_hz), Grid(grid.sensor, (_PROBE_SIDE, _PROBE_SIDE))
    light = np.exp(2j * np.pi * np.random.default_rng(0).random((count, *probes.shape)))
    slopes = np.concatenate(
        [(each.by_values(np.zeros(len(roots[each.name])), light, probes) / light).imag for each in on_phases]
    ).reshape(-1, count, _PROBE_SIDE**2)
    moments = (covariance + np.outer(mean, mean))[: len(slopes), : len(slopes)]
    return np.einsum("ifp,igp->fg", np.tensordot(moments, slopes, 1), slopes) / _PROBE_SIDE**2
