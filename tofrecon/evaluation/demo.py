"""From nothing to pictures: simulate the built-in scene, reconstruct it and compare the methods."""

from collections.abc import Callable
from pathlib import Path

from tofrecon.evaluation._figures import side_by_side_figure
from tofrecon.evaluation.comparison import ALL_COMPARED, Comparison, compare
from tofrecon.evaluation.output import check_comparison_folder, write_comparison
from tofrecon.io._files import PathLike, atomic_output
from tofrecon.io.captures import write_capture
from tofrecon.io.scenes import read_scene
from tofrecon.simulation import simulate

__all__ = ["run_demo"]

CAPTURE = "motorcycle.h5"
PICTURE = "side_by_side.png"


def run_demo(
    folder: PathLike, *, device: str = "auto", progress: Callable[[int, int], None] | None = None
) -> Comparison:
    """Run the paper's experiment on the Motorcycle scene with every method.

    Besides the files of `write_comparison`, the folder gets `motorcycle.h5` and `side_by_side.png`.
    """
    folder = Path(folder)
    check_comparison_folder(folder, ALL_COMPARED)
    capture = simulate(read_scene("motorcycle"))
    comparison = compare(capture, methods=None, device=device, progress=progress)
    write_comparison(comparison, folder, title="Motorcycle (Middlebury 2014), simulated")
    write_capture(capture, folder / CAPTURE)
    with atomic_output(folder / PICTURE) as temporary:
        titles = {"closed-form": "closed form", "auto": "tofrecon"}
        side_by_side_figure(comparison, titles).savefig(temporary)
    return comparison
