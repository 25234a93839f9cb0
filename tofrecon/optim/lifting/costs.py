"""Per-pixel costs as one convex quadratic for each interval of the label range."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon._compute.devices import use_device_of
from tofrecon.errors import InputError


@dataclass(frozen=True, eq=False)
class IntervalQuadratics:
    """A cost a t² + b t + c on each of k equal intervals of `bounds`, with t from −½ to ½ across one.

    Build it with `from_coefficients` or `from_samples`. It lives on the device of the arrays it came from.
    """

    bounds: tuple[float, float]
    _planes: Planes
    _coefficients: Any

    @classmethod
    def from_coefficients(cls, a: Any, b: Any, c: Any, bounds: tuple[float, float]) -> "IntervalQuadratics":
        """From arrays of shape (k, H, W). A concave piece gives way to its chord, its convex hull."""
        with use_device_of(a) as backend:
            a, b, c = (backend.to_device(part) for part in (a, b, c))
            if a.ndim != 3 or not a.size or not a.shape == b.shape == c.shape:
                raise InputError(
                    f"coefficients have shapes {a.shape}, {b.shape}, {c.shape}; all must be (k, H, W)"
                )
            finite = backend.xp.isfinite
            if not finite(a).all() & finite(b).all() & finite(c).all():
                raise InputError(
                    "the cost holds NaN or infinite values; use a large number to forbid a label"
                )
            if not (np.isfinite(bounds).all() and bounds[0] < bounds[1]):
                raise InputError(f"the label range {bounds} must be finite, with the lower bound first")
            planes = Planes(backend, a.shape[1:])
            coefficients = planes.zeros(3 * len(a))
            view, convex = planes.view(coefficients), backend.xp.maximum(a, 0)
            view[0::3], view[1::3], view[2::3] = convex, b, c + (a - convex) / 4
        return cls((float(bounds[0]), float(bounds[1])), planes, coefficients)

    @classmethod
    def from_samples(
        cls, volume: Any, bounds: tuple[float, float], *, intervals: int | None = None
    ) -> "IntervalQuadratics":
        """From the cost (n, H, W) at `linspace(*bounds, n)`.

        Each piece passes through the samples at its ends, and fits those between by least squares.
        `intervals` must divide n − 1. By default a piece takes three samples if n is odd, else two.
        """
        with use_device_of(volume) as backend:
            volume = backend.to_device(volume)
            if volume.ndim != 3 or len(volume) < 2:
                raise InputError(f"the cost volume has shape {volume.shape}; it must be (n, H, W) with n ≥ 2")
            gaps = len(volume) - 1
            if intervals is None:
                intervals = gaps if gaps % 2 else gaps // 2
            if intervals < 1 or gaps % intervals:
                raise InputError(
                    f"{gaps + 1} samples do not split into {intervals} intervals; it must divide {gaps}"
                )
            step = gaps // intervals
            left, right = volume[:-1:step], volume[step::step]
            slope, mean = right - left, (left + right) / 2
            inner = [(j, j / step - 0.5) for j in range(1, step)]
            norm = sum((t * t - 0.25) ** 2 for _, t in inner)
            curvature = 0 * slope
            for j, t in inner:
                curvature += (t * t - 0.25) / norm * (volume[j::step] - mean - t * slope)
            return cls.from_coefficients(curvature, slope, mean - curvature / 4, bounds)

    @property
    def shape(self) -> tuple[int, int]:
        """The image's (H, W)."""
        return self._planes.shape

    @property
    def intervals(self) -> int:
        return int(self._coefficients.shape[1]) // 3

    @property
    def spacing(self) -> float:
        """The width of an interval."""
        return (self.bounds[1] - self.bounds[0]) / self.intervals


def tilt(cost: IntervalQuadratics, slope: float) -> None:
    """Add slope × (u − lower bound) to every pixel's cost, in place."""
    view, rise = cost._planes.view(cost._coefficients), slope * cost.spacing
    view[1::3] += rise
    view[2::3] += cost._planes.backend.to_device(rise * (np.arange(cost.intervals) + 0.5))[:, None, None]


def contrast(cost: IntervalQuadratics) -> float:
    """What a pixel gains on average by moving from any label to its best one."""
    view = cost._planes.view(cost._coefficients)
    curvatures, slopes, middles = view[0::3], view[1::3], view[2::3]
    means = middles.mean(dtype="float64") + curvatures.mean(dtype="float64") / 12
    # The least of the intervals' ends and middles stands for the minimum.
    least = (middles + (curvatures / 4 - abs(slopes) / 2).clip(None, 0)).min(axis=0)
    return float(means - least.mean(dtype="float64"))
