"""The physical effects between a scene and its samples, each with its action, derivatives and prior."""

from tofrecon.model.effects._blur import Blur
from tofrecon.model.effects._check import check_derivatives
from tofrecon.model.effects._effect import Effect, Grid, Prior
from tofrecon.model.effects._gains import Gains
from tofrecon.model.effects._harmonics import Harmonics
from tofrecon.model.effects._multipath import Multipath
from tofrecon.model.effects._offsets import OffsetPolynomial, PhaseOffsets
from tofrecon.model.effects._scattering import Scattering
from tofrecon.model.effects._stray_light import StrayLight

__all__ = [
    "Blur",
    "Effect",
    "Gains",
    "Grid",
    "Harmonics",
    "Multipath",
    "OffsetPolynomial",
    "PhaseOffsets",
    "Prior",
    "Scattering",
    "StrayLight",
    "check_derivatives",
]
