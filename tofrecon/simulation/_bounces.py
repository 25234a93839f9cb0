"""Diffuse multipath: light that bounces between a scene's surfaces, by radiosity (Goral et al., 1984)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute import backend_for
from tofrecon.errors import InputError
from tofrecon.model import Camera
from tofrecon.model.multipath import ROOM_SHARE, Patches, indirect_light

_PATCHES, _BOUNCES = 4800, 5
# A scene's albedo is relative. Its brightest tenth gets this reflectance, and nothing more than the second.
_BRIGHT_ALBEDO, _MOST_ALBEDO = 0.7, 0.9


@dataclass(frozen=True, eq=False)
class Bounced:
    """The shading and the indirect light of a scene that is lit from the lens.

    Attributes:
        cosine: (H, W), of the angle of incidence, which dims the direct light.
        steady, phasors: (H, W) and (F, H, W), the indirect light and its modulation, over the direct.
    """

    cosine: np.ndarray
    steady: np.ndarray
    phasors: np.ndarray


def bounce(
    distance_m: np.ndarray, albedo: np.ndarray, camera: Camera | None, wavenumbers: np.ndarray
) -> Bounced:
    """The shading and the indirect light of matte surfaces without holes.

    The planes at the image's border go on a little, and a dim room lies around.
    """
    if camera is None:
        raise InputError("multipath needs the scene's camera; give its intrinsics")
    if min(distance_m.shape) < 2:
        raise InputError("multipath needs a scene of at least 2×2 pixels")
    stride = max(1, min(round(math.sqrt(distance_m.size / _PATCHES)), min(distance_m.shape) // 2))
    rays, coarse = camera.unfolded_rays(distance_m.shape), np.s_[stride // 2 :: stride, stride // 2 :: stride]
    patches, fine = Patches.of(distance_m[coarse], rays[coarse]), Patches.of(distance_m, rays)
    fine = replace(fine, place=(fine.place - stride // 2) / stride)
    bright = np.quantile(albedo[albedo > 0], 0.9)
    reflectance = np.minimum(albedo[coarse] * _BRIGHT_ALBEDO / bright, _MOST_ALBEDO)

    backend, k = backend_for("cpu"), np.r_[0, wavenumbers]
    arriving = np.zeros((len(k), *reflectance.shape), np.complex64)
    for receivers in [patches] * (_BOUNCES - 1) + [fine]:
        light = indirect_light(backend, patches, reflectance * (patches.shading + arriving), k, receivers)
        arriving = light.matte + light.beyond + ROOM_SHARE * light.room
    relative = arriving / fine.shading
    return Bounced(fine.cosine, relative[0].real, relative[1:])
