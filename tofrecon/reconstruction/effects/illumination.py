"""The multipath model of the fit: components of indirect light predicted by radiosity, and their priors.

The indirect light is a weighted sum of those components, plus a smooth remainder for what the prediction
misses. `model/multipath/` computes the radiosity (Goral et al., 1984), much as Fuchs (2010) does for ToF. The
weights are fitted in `fit.py`; nothing is corrected here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model import Source
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.effects import Prior
from tofrecon.model.multipath import Patches, indirect_light
from tofrecon.reconstruction._slices import Slices
from tofrecon.reconstruction.effects import fitted
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.surfaces import along_surfaces

# The values begin with the two terms of the source's falloff.
FALLOFF, LIGHT = slice(2), slice(2, None)
# Unless the source is known, the brightest tenth of a scene has this albedo.
_BRIGHT_ALBEDO = 0.6
# In each kind of scene, the falloff's terms at the image's corner, which usually gets half the light, and
# their deviation.
_FALLOFFS = ((0.0, 0.6), 0.5), ((0.0, 0.0), 0.2), ((0.0, 0.6), 0.5)
# A source is made for its lens's view, so a falloff beyond this logarithm is the lens's vignetting.
_SOURCE_FALLOFF = 1.0
# The deviation of a calibrated source's falloff and strength.
_STATED_SPREAD = 0.1
# The hidden light may be so many times the usual.
_MOST_HIDDEN = 10.0
# The remainder is smooth on surfaces whose normals are this much alike.
_LIKE_NORMALS = 0.25
# The index of the glossy component. Those before it grow with the albedo, and end with that of hidden faces.
_GLOSS = 6


@dataclass(frozen=True, eq=False)
class Illumination:
    """A linear model of the multipath ratio at the cells: indirect over direct light, as phasors.

    Its values are the falloff's terms, the components' strengths, and the remainder's weights (S, A).

    Attributes:
        components: (P, F, h, w), the kinds of light that `fitted.STRENGTHS` lists.
        spectra: (S, F, h, w). The remainder is their sum, with weights of variance 1 on each surface.
        anchors: (A, n), the share of each of those surfaces in each cell; their squares add up to 1 at most.
        hidden: how many times the usual light comes from surfaces out of view.
        off_axis: (2, h, w), the two terms of the source's falloff, which are 1 at the image's corner.
        corner: the same two terms at the corner, on the scale of a `Source`.
        falloff: the factors on those terms that the components assume.
        white_amplitude: that of the source which the components assume.
        stated: the source, if it is known.
    """

    components: np.ndarray
    spectra: np.ndarray
    anchors: np.ndarray
    hidden: float
    off_axis: np.ndarray
    corner: np.ndarray
    falloff: np.ndarray
    white_amplitude: float
    stated: Source | None

    @classmethod
    def by_radiosity(
        cls,
        backend: Backend,
        cells: Cells,
        patches: Patches,
        relative: np.ndarray,
        direct: np.ndarray,
        stated: Source | None,
        earlier: np.ndarray | None,
        misfit: float,
        anchors: int,
        senders: int,
    ) -> Slices["Illumination"]:
        """Predict the components from the cells' light (F, h, w), `relative` to their `direct` amplitude.

        Args:
            stated: the source, with its amplitude in the unit of `direct`.
            earlier: the falloff and the strengths that an earlier round has found.
            misfit: an earlier round's. Above 1, it shows more light from out of view than usual.
            anchors: their number along the image's longer side.
            senders: about how many blocks of cells send light.
        """
        squares, usable, k = 1 - patches.rays[2] ** 2, cells.usable, cells.wavenumbers.ravel()
        corner = max(float(squares.max()), 1e-6) ** np.array([1, 2])
        off_axis = np.array([squares, squares**2]) / corner.astype(np.float32)[:, None, None]
        if earlier is None:
            earlier = np.r_[stated.falloff * corner if stated else _FALLOFFS[0][0], fitted.STRENGTHS[0]]
        falloff = earlier[FALLOFF]
        logs = np.tensordot(falloff.astype(np.float32), off_axis, 1).clip(-3, 4)
        shading = patches.shading * np.exp(-np.minimum(logs, _SOURCE_FALLOFF))
        direct = direct * np.exp(np.maximum(logs - _SOURCE_FALLOFF, 0))
        if not cells.has_amplitude:
            white, direct = 1.0, fitted.PLAIN_ALBEDO * shading
        elif not (white := (stated and stated.white_amplitude) or 0.0):
            facing = usable & (patches.cosine > 0.4)
            albedos = np.sort((direct / shading)[facing if facing.any() else usable])
            white = float(albedos[9 * len(albedos) // 10]) / _BRIGHT_ALBEDO + 1e-12
        if not cells.has_frequency:
            multiples = np.array([1, *fitted.HIGHER], np.float32)
            k, relative = (
                k * multiples,
                np.abs(relative) * unit_phasor(multiples[:, None, None] * np.angle(relative)),
            )

        images = yield from _kinds(
            backend, patches, relative * (direct * usable), direct, white * shading, k, senders
        )
        components, late, more = images[:-1], images[-1], min(misfit, _MOST_HIDDEN)
        predicted = np.tensordot(earlier[LIGHT][:_GLOSS].astype(np.complex64), components[:_GLOSS], 1)
        spectra = np.array([predicted, components[_GLOSS], more * components[_GLOSS - 1], more * late])
        spectra *= np.reshape(fitted.REMAINDER, (-1, 1, 1, 1)).astype(np.float32)
        if not cells.has_frequency:
            components, spectra = (
                each.real + 1j * each.imag / multiples[:, None, None] for each in (components, spectra)
            )
            whole = np.tensordot(np.array(fitted.STRENGTHS[0], np.float32), components, 1)[:, None]
            components = np.concatenate([components[:, -1:], whole[:-1] - whole[-1]])
            spectra = spectra[:, -1:] + fitted.LOW_REMAINDER * (spectra[:, :1] - spectra[:, -1:])
        shares = _anchors(patches, anchors)
        return cls(components, spectra, shares, more, off_axis, corner, falloff, white, stated)

    @property
    def remainder(self) -> slice:
        """The slice of the values that holds the remainder's weights."""
        return slice(FALLOFF.stop + len(self.components), None)

    def priors(self, chance: float) -> list[Prior]:
        """Give the priors for no multipath and for each kind of scene. The latter add up to `chance`."""
        # Light can only be added, so more hidden light raises the prior's mean, not only its width.
        lean = np.repeat([0, 0, 1, 1], len(self.anchors)) * min(fitted.LEAN, 1) * (1 - 1 / self.hidden)
        spread = _STATED_SPREAD if self.stated and self.stated.white_amplitude else fitted.ALBEDO_SPREAD
        falloffs = (
            [(self.stated.falloff * self.corner, _STATED_SPREAD)] * len(_FALLOFFS)
            if self.stated
            else _FALLOFFS
        )
        # The last components are what each lower frequency adds to the highest, if the frequency is not
        # known.
        lower = len(self.components) - len(fitted.STRENGTHS[0])
        frequencies = list(zip(fitted.FREQUENCY_ODDS, np.eye(lower + 1)[:, :lower], strict=False))
        total = sum(fitted.SCENE_ODDS) * sum(odds for odds, _ in frequencies)

        (falloff, width), nothing = falloffs[0], np.zeros(len(self.components) + len(lean))
        priors = [Prior(1 - chance, np.r_[falloff, nothing], np.r_[width, width, nothing])]
        kinds = fitted.SCENE_ODDS, fitted.STRENGTHS, fitted.DEVIATIONS, fitted.REMAINDER_SHARES, falloffs
        for odds, strengths, deviations, share, (falloff, width) in zip(*kinds, strict=True):
            for its_odds, added in frequencies:
                its_deviation = fitted.LOW_DEVIATIONS[0] + fitted.LOW_DEVIATIONS[1] * added
                mean = np.r_[falloff, strengths, added, share * lean]
                root = np.diag(np.r_[width, width, deviations, its_deviation, share * (1 - lean)])
                by_albedo = root[LIGHT.start : self.remainder.start, LIGHT.start]
                by_albedo[:] = np.hypot(by_albedo, spread * np.r_[strengths[:_GLOSS], 0, added])
                priors.append(Prior(chance * odds * its_odds / total, mean, root))
        return priors

    def dimming(self, values: np.ndarray) -> np.ndarray:
        """(h, w): the direct light under the falloff in `values`, over that which the components assume."""
        return np.exp(
            np.minimum(self.fading(self.falloff), _SOURCE_FALLOFF)
            - np.minimum(self.fading(values), _SOURCE_FALLOFF)
        )

    def fading(self, values: np.ndarray) -> np.ndarray:
        """(h, w): the logarithm of the factor by which the source and the lens dim the image."""
        return np.tensordot(values[FALLOFF].astype(np.float32), self.off_axis, 1).clip(-3, 4)

    def indirect(self, values: np.ndarray) -> np.ndarray:
        """(F, h, w): the multipath ratio at these values."""
        strengths, weights = np.split(values[LIGHT].astype(np.float32), [len(self.components)])
        fields = (weights.reshape(len(self.spectra), -1) @ self.anchors).reshape(
            -1, 1, *self.off_axis.shape[1:]
        )
        light = np.tensordot(strengths.astype(np.complex64), self.components, 1) + (
            self.spectra * fields
        ).sum(axis=0)
        return light / self.dimming(values)

    @cached_property
    def own_spectra(self) -> np.ndarray:
        """(S, F, h, w): the spectra of a cell's local indirect light, which the anchors do not model."""
        left = np.maximum(1 - (self.anchors**2).sum(axis=0), 0) + fitted.CELL_SHARE**2
        return self.spectra * np.sqrt(left).reshape(self.off_axis.shape[1:])

    def source_at(self, values: np.ndarray) -> Source:
        """Give the light source that these values imply."""
        falloff = values[FALLOFF] / self.corner
        return Source(self.white_amplitude / max(float(values[LIGHT][0]), 1e-3), tuple(falloff.tolist()))


def _kinds(
    backend: Backend,
    patches: Patches,
    seen: np.ndarray,
    direct: np.ndarray,
    irradiance: np.ndarray,
    k: np.ndarray,
    senders: int,
) -> Slices[np.ndarray]:
    """Compute the components, followed by late light from hidden surfaces: (P + 1, F, h, w)."""
    light, area = indirect_light(backend, patches, seen, k, senders=senders), patches.area * seen.any(axis=0)
    yield True
    brightness, distance = (
        float((image * area).sum() / area.sum()) for image in (np.abs(seen).mean(axis=0), patches.distance_m)
    )
    early, late, spread, spilt = np.multiply.outer(fitted.DELAYS, k * distance).astype(np.float32)[
        ..., None, None
    ]
    hidden = brightness * (fitted.LEAST_HIDDEN + light.unseen) * light.enclosed
    # What the source spills onto surfaces beside the camera lights the view as a second, later source would.
    spill = irradiance / (1 - 1j * spilt)
    matte = light.matte, light.beyond, light.far_beyond, light.room, spill, hidden / (1 - 1j * early)
    images = np.array(
        [*matte, light.glossy * irradiance / direct, hidden * unit_phasor(late) / (1 - 1j * spread)],
        np.complex64,
    )
    # Noise in a cell's normal would otherwise be in its prediction too.
    return along_surfaces(patches, (images / irradiance).reshape(-1, *direct.shape))[0].reshape(images.shape)


def _anchors(patches: Patches, count: int) -> np.ndarray:
    """Give the remainder's basis functions (A, n): Gaussians on a grid, each kept to its centre's surface."""
    height, width = patches.distance_m.shape
    spacing = max(height, width) / count
    rows, columns = (
        ((np.arange(along) + 0.5) * side / along).astype(int)
        for side, along in ((height, count - (height < width)), (width, count - (width < height)))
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
