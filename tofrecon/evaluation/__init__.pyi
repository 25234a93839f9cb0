from ._calibration_figure import calibration_figure as calibration_figure
from ._design import write_design as write_design
from ._sets.run import compare_set as compare_set
from ._sets.scores import CaptureScores as CaptureScores, SetScores as SetScores
from ._shading import shaded as shaded
from .comparison import Comparison as Comparison, MethodRun as MethodRun, compare as compare
from .demo import run_demo as run_demo
from .metrics import (
    Coverage as Coverage,
    DepthErrors as DepthErrors,
    data_residual as data_residual,
    depth_errors as depth_errors,
    uncertainty_coverage as uncertainty_coverage,
)
from .output import write_comparison as write_comparison
