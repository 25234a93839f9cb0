"""Metrics, the comparison of methods with its figures and report, and the demo."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports

if TYPE_CHECKING:
    from tofrecon.evaluation._calibration_figure import calibration_figure
    from tofrecon.evaluation.comparison import Comparison, MethodRun, compare
    from tofrecon.evaluation.demo import run_demo
    from tofrecon.evaluation.metrics import DepthErrors, data_residual, depth_errors
    from tofrecon.evaluation.output import write_comparison

__all__ = [
    "Comparison",
    "DepthErrors",
    "MethodRun",
    "calibration_figure",
    "compare",
    "data_residual",
    "depth_errors",
    "run_demo",
    "write_comparison",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "._calibration_figure": ["calibration_figure"],
        ".comparison": ["Comparison", "MethodRun", "compare"],
        ".demo": ["run_demo"],
        ".metrics": ["DepthErrors", "data_residual", "depth_errors"],
        ".output": ["write_comparison"],
    },
)
