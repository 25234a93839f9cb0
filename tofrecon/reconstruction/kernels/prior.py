"""The default method's regularizer R, and the convex step that smooths a surface under it.

R is a non-convex relative of second-order total generalized variation (TGV; Bredies, Kunisch and Pock, 2010).
The step is a primal-dual iteration (Chambolle and Pock, 2011). This is the driver of the kernels in
`_prior.py`; it sees the data only as a quadratic model.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon._compute import Planes, fill, fused
from tofrecon.reconstruction.kernels import _layout as layout, _prior

# The balance of the step sizes, which affects only speed: dual to primal, depth to slope, and bend to step.
_STEP_RATIO, _LEVER, _BEND_SHARE = 3.5, 8.0, 1.8
# Each iteration goes this many times as far. Anything below 2 converges (Condat, 2013).
_RELAXATION = 1.8


@dataclass(frozen=True, eq=False)
class SurfacePrior:
    """R(u, v, b) = λ Σ_e c_e log(1 + t_e / ε_x + η (b_y − b_x)²), over all edges e = (x, y).

    Edges join each pixel to its eight neighbours, and c_e is 1 over their length.
    The roughness t_e = |u_y − u_x − ⟨(v_x + v_y) / 2, y − x⟩| + ℓ |v_y − v_x| is 0 on any plane u with
    slope v; its second term counts on the axes only. The logarithm is steep for noise, t ≪ ε, and nearly
    flat for a jump, so that it can be strong without eroding edges. Sharing it with the brightness b makes
    a jump in one cheap where the other jumps.

    Attributes:
        sharpness: a plane of 1 / ε.
        typical_scale_m: the median ε.
        strength: λ.
        stiffness: ℓ, in pixels.
        shading: η; with 0, the brightness stays as it is.
    """

    planes: Planes
    sharpness: Any
    typical_scale_m: float
    strength: float
    stiffness: float
    shading: float

    @property
    def arguments(self) -> tuple[Any, float, float, float]:
        """What a kernel needs to evaluate the prior."""
        return self.sharpness, self.strength, self.stiffness, self.shading

    def widened(self, factor: float) -> "SurfacePrior":
        """Give the prior with ε larger by `factor`."""
        return replace(self, sharpness=self.sharpness / factor, typical_scale_m=self.typical_scale_m * factor)

    def energy(self, surface: Any) -> Any:
        """Compute R at a surface, as a number that stays on the device."""
        terms = self.planes.zeros()
        self.planes.backend.launch(_prior.prior_energy, self.planes.shape, surface, *self.arguments, terms)
        return self.planes.total_on_device(terms)


class Smoother:
    """Lowers a quadratic data model plus the prior's tangent, by a warm-started primal-dual iteration."""

    def __init__(self, prior: SurfacePrior, bounds: tuple[float, float]) -> None:
        self.prior, self._bounds = prior, bounds
        self._work = prior.planes.zeros(layout.WORK_FIELDS)
        # Diagonal preconditioning, after scaling the duals by λ / ε, depth by ε, and slopes to match.
        dual = _STEP_RATIO * prior.strength / prior.typical_scale_m**2
        self._tau = 1 / (8 * dual)
        self._steps = (
            1 / self._tau,
            1 / (dual * _LEVER * (3 + 4 * _BEND_SHARE)),
            dual / (2 + 2 / _LEVER),
            dual * _BEND_SHARE * _LEVER / 2,
            _RELAXATION,
        )

    def __call__(self, surface: Any, model: Any, iterations: int, leniency: float, shade: bool) -> Any:
        """Give the smoothed surface. Roughness up to `leniency` × ε counts as noise in the tangents."""
        prior, work = self.prior, self._work
        backend, shape = prior.planes.backend, prior.planes.shape
        backend.launch(_prior.majorize, shape, surface, *prior.arguments, leniency, model, self._tau, work)
        steps = *self._bounds, prior.stiffness, *self._steps
        backend.alternate(_prior.smooth_primal, _prior.smooth_dual, iterations, shape, work, *steps)
        smoothed = backend.empty(surface.shape)
        padded = [each.transpose(1, 0, 2) for each in (smoothed, work, surface)]
        fill(padded[:1], _with_brightness, padded[1][layout.PRIMAL : layout.PRIMAL_BAR], padded[2])
        if prior.shading and shade:
            backend.launch(
                _prior.shade, shape, surface, prior.sharpness, prior.shading, model, work, smoothed
            )
        return smoothed


@fused
def _with_brightness(facets: np.ndarray, surface: np.ndarray) -> np.ndarray:
    return np.concatenate([facets, surface[layout.BRIGHTNESS :]])
