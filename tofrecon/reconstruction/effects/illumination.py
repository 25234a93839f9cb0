"""The indirect light that a scene's own image predicts, and the ways in which that prediction errs."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model import Source
from tofrecon.model._phasors import squared
from tofrecon.model.multipath import Patches, indirect_light
from tofrecon.reconstruction.effects.surfaces import along_surfaces

# Unless the source is known: the brightest tenth has this albedo, and the corners get half the light.
_BRIGHT_ALBEDO, _FALLOFF = 0.6, np.array([0.0, 0.6])
# Light from hidden faces arrives early, and that from the room late. Delays count in mean distances.
_EARLY, _LATE = 0.12, (0.25, 0.4)
# The deviations of the remainder on one surface: as a share of the prediction, of the glossy light, and of
# hidden light as bright as the view, early and late. A cell departs from its surface by a share of that.
_REMAINDER, _CELL_SHARE = (0.15, 0.4, 0.04, 0.035), 0.7
# The hidden light may be so many times the usual. Its mean then grows by this share of its deviation.
_MOST_HIDDEN, _LEAN = 10.0, 0.4
# The remainder is smooth between this many anchors along the longer side, on surfaces of like normals.
_ANCHORS, _LIKE_NORMALS = 6, 0.25


@dataclass(frozen=True, eq=False)
class Illumination:
    """Phasors over the direct light, at the cells.

    Attributes:
        components: (P, F, h, w), those of `Multipath`: from the visible surfaces, from just outside the view,
            from the room, from hidden faces, by way of gloss; then the change with each term of the falloff.
        spectra: (S, F, h, w). The remainder is their sum, with weights of variance 1 on each surface.
        anchors: (A, n), the share of each of those surfaces in each cell; their squares add up to 1 at most.
        lean: (S A,), the mean of those weights. Light can only be added, so more of it is no symmetric doubt.
        source: the one that the components assume.
        corner: the two terms of its falloff at the image's corner.
    """

    components: np.ndarray
    spectra: np.ndarray
    anchors: np.ndarray
    lean: np.ndarray
    source: Source
    corner: np.ndarray

    @classmethod
    def gathered(
        cls,
        backend: Backend,
        patches: Patches,
        seen: np.ndarray,
        direct: np.ndarray,
        k: np.ndarray,
        source: Source | None,
        strengths: np.ndarray,
        misfit: float,
    ) -> "Illumination":
        """From phasors (F, h, w) without their own distance's phase, 0 where unusable, and direct amplitudes.

        The source's amplitude is in their unit. `strengths` are the components' as far as they are known.
        The `misfit` of an earlier round shows that more light is hidden than usual.
        """
        off_axis, usable = 1 - patches.rays[2] ** 2, seen.any(axis=0)
        corner = max(float(off_axis.max()), 1e-6) ** np.array([1, 2])
        source = source or Source(None, tuple(_FALLOFF / corner))
        shading = patches.shading * source.intensity(np.moveaxis(patches.rays, 0, -1)).clip(0.05, 20)
        if source.white_amplitude is None:
            facing = usable & (patches.cosine > 0.4)
            bright = np.quantile((direct / shading)[facing if facing.any() else usable], 0.9)
            source = Source(float(bright) / _BRIGHT_ALBEDO + 1e-12, source.falloff)
        light = indirect_light(backend, patches, seen, k)
        area = patches.area * usable
        brightness, distance = (
            float((image * area).sum() / area.sum())
            for image in (np.abs(seen).mean(axis=0), patches.distance_m)
        )
        scale, phases = (
            1 / (source.white_amplitude * shading),
            (k * distance).astype(np.float32)[:, None, None],
        )
        hidden = brightness * (0.3 + light.unseen) * light.enclosed * scale
        early, late = (
            hidden / (1 - 1j * _EARLY * phases),
            hidden * np.exp(1j * _LATE[0] * phases) / (1 - 1j * _LATE[1] * phases),
        )
        matte = np.array([light.matte * scale, light.beyond * scale, light.room * scale, early], np.complex64)
        glossy, predicted = light.glossy / direct, np.tensordot(strengths[:4].astype(np.complex64), matte, 1)
        falloff = [predicted * (off_axis**n / float(corner[n - 1])) for n in (1, 2)]
        more = min(misfit, _MOST_HIDDEN)
        spectra = np.array([predicted, glossy, more * early, more * late]) * np.reshape(
            _REMAINDER, (-1, 1, 1, 1)
        )
        # Noise in a cell's normal would otherwise be in its prediction too.
        images = np.concatenate([matte, [glossy], falloff, spectra]).astype(np.complex64)
        smooth = along_surfaces(
            patches, images.reshape(-1, *usable.shape), np.ones(usable.shape, np.float32)
        )[0]
        components, spectra = np.split(smooth.reshape(images.shape), [-len(spectra)])
        anchors = _anchors(patches)
        lean = np.repeat([0, 0, 1, 1], len(anchors)) * _LEAN * (1 - 1 / more)
        return cls(components, spectra, anchors, lean, source, corner)

    def remainder(self, values: np.ndarray) -> np.ndarray:
        """(F, h, w), for the weights (S, A)."""
        weights = values.reshape(len(self.spectra), -1).astype(np.float32) @ self.anchors
        return (self.spectra * weights.reshape(-1, 1, *self.spectra.shape[2:])).sum(axis=0)

    @property
    def own_spectra(self) -> np.ndarray:
        """(S, F, h, w): those of what a cell does not share with the anchors."""
        left = np.maximum(1 - (self.anchors**2).sum(axis=0), 0) + _CELL_SHARE**2
        return self.spectra * np.sqrt(left).reshape(self.spectra.shape[2:])

    def source_at(self, values: np.ndarray) -> Source:
        """The source that the values of `Multipath` show."""
        white = (self.source.white_amplitude or 0) / max(float(values[0]), 1e-3)
        return Source(white, tuple((self.source.falloff + values[-2:] / self.corner).tolist()))


def _anchors(patches: Patches) -> np.ndarray:
    height, width = patches.distance_m.shape
    spacing = max(height, width) / _ANCHORS
    rows, columns = (
        ((np.arange(count := max(round(side / spacing), 1)) + 0.5) * side / count).astype(int)
        for side in (height, width)
    )
    at = (rows[:, None] * width + columns).ravel()
    place, normals, points = (
        each.reshape(len(each), -1) for each in (patches.place, patches.normals, patches.points)
    )
    apart = squared(place[0] - place[0, at, None]) + squared(place[1] - place[1, at, None])
    off_plane = (
        normals[:, at].T @ points - (normals * points).sum(axis=0)[at, None]
    ) / patches.distance_m.ravel()
    unlike = 2 * (1 - normals[:, at].T @ normals) + 4 * off_plane**2
    weights = np.exp(-apart / np.float32(2 * spacing**2)) / (1 + (unlike / _LIKE_NORMALS) ** 2)
    return weights / np.sqrt((weights**2).sum(axis=0) + 0.1)
