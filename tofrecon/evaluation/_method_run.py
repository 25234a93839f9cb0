"""What one method made of a capture."""

from dataclasses import dataclass

import numpy as np

from tofrecon.evaluation.metrics import DepthErrors
from tofrecon.model import Result


@dataclass(frozen=True, eq=False)
class MethodRun:
    """One method's result and scores.

    Attributes:
        seconds: wall-clock time, without loading or compiling the method's kernels.
        errors: against the ground truth, if there is one.
        residual: the image of `data_residual`.
    """

    result: Result
    seconds: float
    errors: DepthErrors | None
    residual: np.ndarray

    @property
    def valid_share(self) -> float:
        return float(np.isfinite(self.result.depth).mean())

    @property
    def rms_residual(self) -> float:
        """Over the whole image, in the samples' unit."""
        values = self.residual[np.isfinite(self.residual)]
        return float(np.sqrt(np.mean(values**2))) if values.size else np.nan
