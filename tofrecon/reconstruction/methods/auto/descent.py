"""The default method's descent on E(u, v, b) = Σ_p c_p log(1 + χ²_p / c_p) + R(u, v, b), for any data term.

The unknowns are the depth u, its slopes v and the log amplitude b, called the brightness. The first term is
each pixel's Cauchy loss, and R is the `SurfacePrior`. A step is one of majorization-minimization (Geiping and
Moeller, 2018, section 4.3): the data get their separable majorizer with ρ linearized, and the logarithms
their tangents. Some steps end with a sweep of block moves. It works on device planes, and knows no job.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from tofrecon._compute import Planes
from tofrecon.optim import descend
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataFit
from tofrecon.reconstruction.kernels.moves import BlockMoves
from tofrecon.reconstruction.kernels.prior import Smoother, SurfacePrior

# The first graduated step takes η as this share of itself.
_FIRST_SHADING = 0.2


class Term(Protocol):
    """The interface of a data term, which compares a fine surface with the sensor's pixels."""

    planes: Planes

    def fit(self, surface: Any) -> DataFit: ...

    def linearize(self, surface: Any, fit: DataFit) -> Any: ...


class Schedule(NamedTuple):
    """The number and the kinds of a descent's steps.

    Attributes:
        iterations: of the primal-dual method, in each of the `steps`.
        moves: the steps that end with a sweep of block moves.
        leniency: the start is noisy, so the first step takes roughness of this many ε for noise, and each
            later one half as much.
        graduated: a blur lets the brightness beside an edge make up for the edge's place, which traps a plain
            descent. So this many first steps hold the brightness smooth, and the edges have to move.
        momentum: the share of the brightness's last change that carries on; None leaves it as it starts.
        monitored: whether the energy is computed, so that a step which raises it can be discarded.
    """

    steps: int
    iterations: int
    moves: Container[int]
    leniency: float
    graduated: int = 0
    momentum: float | None = 0.0
    monitored: bool = True


@dataclass(frozen=True, eq=False)
class Iterate:
    surface: Any
    data: Term

    @cached_property
    def fit(self) -> DataFit:
        return self.data.fit(self.surface)


class Descent:
    """The descent on one frame's surface. Each step warm-starts the next one's primal-dual iteration.

    Args:
        report: called with each step's number.
        inflation: the factor by which the first graduated step raises the variance of all but the depth.
    """

    def __init__(
        self,
        data: Term,
        prior: SurfacePrior,
        moves: BlockMoves | None,
        schedule: Schedule,
        bounds: tuple[float, float],
        report: Callable[[int], None],
        inflation: float = 1.0,
    ) -> None:
        self.data, self.prior, self.moves, self._schedule = data, prior, moves, schedule
        self._smoother, self._report, self._inflation = Smoother(prior, bounds), report, inflation
        self._velocity: Any = 0.0

    def run(self, surface: Any, steps: range) -> tuple[Iterate, np.ndarray | None]:
        """Run these steps, and give the last iterate and the monitored energies.

        Graduated steps are not monitored, since each lowers an energy of its own.
        """
        x, anchor = Iterate(surface, self.data), None
        unmonitored = self._schedule.graduated if self._schedule.monitored else steps.stop
        monitored = steps[max(unmonitored - steps.start, 0) :]
        for k in range(steps.start, monitored.start):
            x = self._step(x, k)

        def step(x: Iterate, index: int) -> Iterate:
            nonlocal anchor
            # A discarded step is not wasted: the retry continues from its dual variables.
            retry, anchor = x is anchor, x
            return self._step(x, monitored[index], retry)

        if not monitored:
            return x, None
        run = descend(step, x, self._energy, max_iterations=len(monitored), patience=len(monitored))
        return run.x, run.energies

    def _energy(self, x: Iterate) -> float:
        misfit = self.data.planes.total_on_device(x.fit.planes, layout.FIT_ENERGY)
        return float(misfit + self.prior.energy(x.surface))

    def _step(self, x: Iterate, k: int, retry: bool = False) -> Iterate:
        self._report(k)
        schedule, prior, model = self._schedule, self.prior, self.data.linearize(x.surface, x.fit)
        remaining = max(1 - k / schedule.graduated, 0) if schedule.graduated else 0
        if remaining:
            prior = replace(prior, shading=prior.shading * _FIRST_SHADING**remaining)
            model[:, layout.BRIGHTNESS_CURVATURE :] /= self._inflation**remaining
        # The brightness's step would only repeat itself.
        shade, self._smoother.prior = schedule.momentum is not None and not retry, prior
        surface = self._smoother(x.surface, model, schedule.iterations, schedule.leniency / 2**k, shade)
        brightness = surface[:, layout.BRIGHTNESS]
        if schedule.momentum:
            brightness += schedule.momentum * shade * self._velocity
            self._velocity = brightness - x.surface[:, layout.BRIGHTNESS]
        if self.moves and k in schedule.moves and not (retry and schedule.graduated):
            self.moves.prior = replace(prior, strength=prior.strength * self._inflation**remaining)
            surface = self.moves(surface, staggered=(schedule.steps - 1 - k) // 2 % 2 == 1)
            if schedule.momentum:
                self._velocity *= surface[:, layout.BRIGHTNESS] == brightness
        return Iterate(surface, self.data)
