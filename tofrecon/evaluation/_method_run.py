"""What one method made of a capture."""

from dataclasses import dataclass

import numpy as np

from tofrecon.evaluation.metrics import Coverage, DepthErrors
from tofrecon.model import Result


@dataclass(frozen=True, eq=False)
class MethodRun:
    """One method's result and scores.

    Attributes:
        seconds: wall-clock time, without loading or compiling the method's kernels; NaN for another
            program's depth.
        errors: against the ground truth, if there is one.
        residual: the image of `data_residual`. For "auto" it is taken with the motion and camera that were
            found, and before any multipath is removed, since the samples hold that light.
        coverage: of the errors by the uncertainty, if there are both.
    """

    result: Result
    seconds: float
    errors: DepthErrors | None
    residual: np.ndarray
    coverage: Coverage | None = None

    @property
    def valid_share(self) -> float:
        return float(np.isfinite(self.result.depth).mean())

    @property
    def rms_residual(self) -> float:
        """The root mean square of the residual over the whole image, in the samples' unit."""
        values = self.residual[np.isfinite(self.residual)]
        return float(np.sqrt(np.mean(values**2))) if values.size else np.nan
