"""Smoothing on the cells' surfaces: of the depths, so that normals can be trusted, and of other images.

The radiosity model needs those normals. The smoothed depths serve only the fit, and never reach the result.
"""

import numpy as np

from tofrecon._compute import Backend, Planes
from tofrecon.model.multipath import Patches
from tofrecon.model.multipath._patches import one_sided_slope
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.prior import Smoother, SurfacePrior

# The `SurfacePrior`'s λ, its ℓ in cells, and its ε over the typical noise.
_STRENGTH, _STIFFNESS, _SCALE = 1.8, 5.0, 2.5
# The leniency of each `Smoother` step, and its primal-dual iterations.
_LENIENCIES, _ITERATIONS = (8.0, 2.0), 50
# Depths are raised to this, which keeps 1 / Z finite.
_NEAREST_M = 0.05
# Neighbours count half where the squares of the angles between them and their planes add up to `_CREASE`.
_NEIGHBOUR_WEIGHT, _CREASE = 0.7, 0.15


def smooth_patches(backend: Backend, depth: np.ndarray, deviation_m: np.ndarray, rays: np.ndarray) -> Patches:
    """Smooth the depth under the default method's prior, on 1 / Z where planes cost nothing."""
    depth = np.maximum(depth, _NEAREST_M)
    nearness = 1 / (depth * rays[..., 2])
    deviation = np.minimum(deviation_m / depth, 1) * nearness
    typical, planes = float(np.median(deviation)), Planes(backend, (depth.shape[0], depth.shape[1]))
    scale = _SCALE * typical * np.clip(deviation / typical, 0.2, 5) ** 0.6
    bounds = float(nearness.min()), float(nearness.max())
    slopes = one_sided_slope(nearness.T)[0].T, one_sided_slope(nearness)[0]
    sharpness, measured, curvature, *slopes_there = backend.to_device_together(
        1 / scale, nearness, 2 / deviation**2, *slopes
    )
    prior = SurfacePrior(planes, planes.pack(sharpness), _SCALE * typical, _STRENGTH, _STIFFNESS, 0.0)
    smoother, surface = Smoother(prior, bounds), planes.pack(measured, *slopes_there, 0 * measured)
    model = planes.zeros(layout.MODEL_FIELDS)
    fields = planes.view(model)
    fields[layout.DEPTH_CURVATURE] = curvature
    for leniency in _LENIENCIES:
        fields[layout.DEPTH_PULL] = fields[layout.DEPTH_CURVATURE] * (
            measured - planes.view(surface)[layout.DEPTH]
        )
        surface = smoother(surface, model, _ITERATIONS, leniency, shade=False)
    return Patches.of(1 / (backend.to_host(planes.view(surface)[layout.DEPTH]) * rays[..., 2]), rays)


def along_surfaces(
    patches: Patches, images: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Average images (m, h, w) locally without crossing a jump or crease, and give the weights' sums too."""
    weights = np.ones(images.shape[1:], np.float32) if weights is None else weights
    sums = np.concatenate([images * weights, weights[None]])
    points, normals = patches.points, patches.normals
    links = []
    for ahead, behind in (np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1]):
        line = points[ahead] - points[behind]
        off_plane = (line * normals[ahead]).sum(axis=0) ** 2 + (line * normals[behind]).sum(axis=0) ** 2
        turn = 2 * (1 - (normals[ahead] * normals[behind]).sum(axis=0))
        unlike = off_plane / ((line**2).sum(axis=0) + 1e-12) + turn
        links.append((ahead, behind, _NEIGHBOUR_WEIGHT / (1 + (unlike / _CREASE) ** 2)))
    for ahead, behind, share in links * 2:
        before, sums = sums, sums.copy()
        sums[ahead] += share * before[behind]
        sums[behind] += share * before[ahead]
    return sums[:-1] / sums[-1], sums[-1]
