"""The strength of indirect light as walls show it, where no second frequency can."""

import numpy as np

from tofrecon.model._filters import box_mean
from tofrecon.model.multipath import Patches

_FACTORS = np.geomspace(0.3, 3.0, 15, dtype=np.float32)
# Bends are measured over this share of the image's longer side, between normals that agree to this cosine.
_REACH, _SAME_PLANE = 0.12, 0.93
# A surface counts as flat up to this bend, as a share of its distance.
_FLAT = 3e-3
# The prediction's own errors look like bends, so the flattest factor is too small by this much. It gets
# this weight against a factor of 1 once so many triples of cells lie on planes.
_DILUTION, _WEIGHT, _ENOUGH = 1.3, 0.6, 500


def flattest_factor(patches: Patches, apparent_m: np.ndarray, predicted: np.ndarray, k: float) -> float:
    """The factor on the `predicted` light (h, w) whose removal from the apparent depths flattens planes."""
    reach = max(2, round(_REACH * max(apparent_m.shape)))
    depths = np.maximum(apparent_m - np.angle(1 + _FACTORS[:, None, None] * predicted) / np.float32(k), 0.05)
    nearness = box_mean(1 / (depths * patches.rays[2]), 1)
    pinhole = box_mean(patches.rays / patches.rays[2], 1)
    costs, count = np.zeros(len(_FACTORS)), 0
    for images in (
        (nearness, pinhole, patches.normals),
        [a.swapaxes(1, 2) for a in (nearness, pinhole, patches.normals)],
    ):
        if images[0].shape[1] <= 2 * reach:
            continue
        near, rays, normals = ((a[:, : -2 * reach], a[:, reach:-reach], a[:, 2 * reach :]) for a in images)
        flat = np.minimum(*((normals[0] * other).sum(axis=0) for other in normals[1:])) > _SAME_PLANE
        # On a plane, 1 / Z bends only as the rows of a distorted image do.
        facing = np.minimum((normals[1] * rays[1]).sum(axis=0), -0.1)
        due = (normals[1] * (rays[0] + rays[2] - 2 * rays[1])).sum(axis=0) / facing
        bends = (near[0] + near[2])[:, flat] / near[1][:, flat] - 2 - due[flat]
        costs, count = costs + np.log1p((bends / _FLAT) ** 2).sum(axis=1), count + int(flat.sum())
    return float((_DILUTION * _FACTORS[costs.argmin()]) ** (_WEIGHT * min(count / _ENOUGH, 1)))
