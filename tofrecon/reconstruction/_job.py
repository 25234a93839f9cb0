"""The data that pass between a frame's stages: the `Job`, its `Finding`s, and a method's `Estimate`.

All three are frozen. A stage returns a changed copy.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from tofrecon._compute import Backend, fused
from tofrecon.model import Downsampling, ForwardModel
from tofrecon.model.effects import Effect
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.kernels.data_term import DataFit
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges

Progress = Callable[[int, int], None]
Measured = TypeVar("Measured", Signal, Ranges)


@dataclass(frozen=True, eq=False)
class Finding:
    """A stage's report on one effect: parameters, remaining error and flags. Images are the sensor's (H, W).

    Attributes:
        parameters: entries for the result's parameters.
        error_m: the root mean square of the depth error that the effect still causes.
        poor_fit: the pixels that get the status POOR_FIT.
        no_depth: the pixels that hold nothing but this effect.
        cause: the entry of `UNCERTAINTY_PARTS` in which `error_m` counts. Damage counts as motion.
    """

    parameters: dict[str, Any]
    error_m: np.ndarray | None = None
    poor_fit: np.ndarray | None = None
    no_depth: np.ndarray | None = None
    cause: str = "motion"


@dataclass(frozen=True, eq=False)
class Job(Generic[Measured]):
    """One frame's signal and the resolved settings, as the stages pass them on.

    Attributes:
        imaging: the operator K from the result's pixels to the sensor's.
        bounds: the depth range to search, in metres.
        has_range: whether the `bounds` were stated.
        camera: the camera's effects that self-calibration has found.
        removed: the effects that have been removed from the signal.
        wraps: the unwrapper's guide, from an earlier frame whose samples differ only by noise.
        shared_m2: the `shared_noise`, if an earlier frame has given it.
    """

    backend: Backend
    signal: Measured
    imaging: Downsampling
    bounds: tuple[float, float]
    settings: Settings
    start: np.ndarray | None
    progress: Progress
    has_range: bool = False
    camera: ForwardModel | None = None
    findings: tuple[Finding, ...] = ()
    removed: tuple[Effect, ...] = ()
    wraps: np.ndarray | None = None
    shared_m2: np.ndarray | None = None

    def with_finding(self, finding: Finding) -> "Job":
        return replace(self, findings=(*self.findings, finding))

    @cached_property
    def systematic_variance(self) -> np.ndarray:
        """(H, W): the mean squared error of the depth that multipath, motion and the like still cause."""
        errors = (finding.error_m for finding in self.findings if finding.error_m is not None)
        return sum_of_squares(self.signal.variance, float(self.bounds[1]), *errors)

    @property
    def factor(self) -> int:
        return self.imaging.factor

    @property
    def blocks(self) -> Downsampling:
        """The imaging operator K without its blur: the mean over each block."""
        return Downsampling(self.factor)

    @property
    def shape(self) -> tuple[int, int]:
        """The result's resolution, (sH, sW)."""
        return self.factor * self.signal.shape[0], self.factor * self.signal.shape[1]


@fused
def sum_of_squares(like: np.ndarray, most_m: float, *errors_m: np.ndarray) -> np.ndarray:
    """Sum the squared errors, each limited to `most_m`, in an image shaped as `like`. NaN counts as 0."""
    return sum((np.fmin(np.fmax(error, 0), most_m) ** 2 for error in errors_m), 0 * np.nan_to_num(like))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method returns: a depth at the result's resolution, and hints for the quality stage.

    Attributes:
        pooled: whether the method draws on a pixel's neighbours, which decides how far it can be trusted.
        brightness: each fine pixel's amplitude relative to the others in its block, if the method has one.
        margin: the energy that it costs to put a pixel on another surface, if the method knows.
        misfit: each sensor pixel's χ² under a blurred K, if the method has modelled one. `brightness` is then
            the amplitude itself, in the signal's unit.
        variance: (H, W), what noise and lost detail leave in the depth, if the method knows.
        own_fit: the phasors' `DataFit` at this depth, if they were the method's data term.
    """

    depth: np.ndarray
    pooled: bool
    parameters: dict[str, Any] = field(default_factory=dict)
    energy: np.ndarray | None = None
    brightness: np.ndarray | None = None
    margin: np.ndarray | None = None
    misfit: np.ndarray | None = None
    variance: np.ndarray | None = None
    own_fit: DataFit | None = None
