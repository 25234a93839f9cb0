"""Convex surrogates that are lifted in place of a gradient penalty (section 4.3).

A concave penalty becomes reweighted TV, as in Ochs, Dosovitskiy, Brox and Pock (2015).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import integrate, optimize

from tofrecon._compute import Backend
from tofrecon.errors import InputError
from tofrecon.optim._penalty import GradientPenalty
from tofrecon.optim._problem import Function
from tofrecon.optim.lifting import ConvexPenalty, LiftingState

_SAMPLES, _LEAST_SHARE, _ROUNDING = 2000, 1e-6, 1e-12


@dataclass(eq=False)
class Surrogate:
    """Σ weight · slope(|∇uᵏ|) · convex(|∇u|), plus the tangent of `remainder` at uᵏ.

    Without `convex`, it is a weighted TV. `state` is that of its last solve.
    """

    slope: Function = np.ones_like
    convex: ConvexPenalty | None = None
    remainder: GradientPenalty | None = None
    state: LiftingState | None = None


def surrogates(penalty: GradientPenalty, backend: Backend, width: float) -> list[Surrogate]:
    """For u within a range of this width. The first one majorizes the penalty.

    A concave γ lies below its tangents. Any other is h + r, where h has the curvature of γ where that is
    positive, and none elsewhere. Then r(|∇u|) is concave in u, and h plus r's tangent is the paper's bound
    γ(dᵏ) + ⟨γ′(dᵏ), d − dᵏ⟩ + D_h(d, dᵏ). This h makes it tighter than the quadratic of γ's largest
    curvature, and exact for a convex γ. It still overrates every new jump, so γ's concave envelope makes a
    second proposal.
    """
    sizes = np.sqrt(2) * width * np.append(0, np.geomspace(_LEAST_SHARE, 1, _SAMPLES))
    points = backend.xp.asarray(sizes)
    with np.errstate(all="ignore"):
        slopes = backend.to_host(penalty.derivative(points)) + np.zeros(sizes.shape)
    if not (np.isfinite(slopes).all() and slopes.min() >= 0):
        raise InputError("γ′ must be finite and not negative; for a power, write (t + ε)^p with a small ε")

    def tabulated(values: np.ndarray) -> Any:
        table = backend.xp.asarray(values)
        return lambda size: np.interp(size, points, table)

    bends, negligible = np.diff(slopes), _ROUNDING * slopes.max()
    if bends.max() <= negligible:
        return [Surrogate(slope=penalty.derivative)]
    rising = slopes[0] + np.append(0, np.cumsum(bends.clip(0)))
    convex = ConvexPenalty(
        tabulated(integrate.cumulative_trapezoid(rising, sizes, initial=0)), tabulated(rising)
    )
    if bends.min() >= -negligible:
        return [Surrogate(convex=convex)]
    # The concave envelope's slopes are the decreasing fit to the chords' slopes.
    widths = np.diff(sizes)
    chords = np.diff(backend.to_host(penalty.value(points))) / widths
    envelope = optimize.isotonic_regression(chords, weights=widths, increasing=False).x.clip(0)
    return [
        Surrogate(convex=convex, remainder=replace(penalty, derivative=tabulated(slopes - rising))),
        Surrogate(slope=tabulated(np.append(envelope[0], envelope))),
    ]
