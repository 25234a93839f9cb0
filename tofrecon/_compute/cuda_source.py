"""The text that is compiled for a GPU."""

import re
from importlib import import_module
from os.path import normpath
from pathlib import Path

from tofrecon._compute.fusion.cuda_code import cuda_kernel
from tofrecon._compute.fusion.stages import Stage

# Threads of a block: a warp along a row, and a few rows, which share their stencils' loads.
BLOCK_WIDTH, BLOCK_HEIGHT = 32, 4

_ROOT = Path(__file__).parents[2]
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


def cuda_source(source: str) -> str:
    """The `.cu` file of the module name `source`, with each file that it includes pasted in once.

    CuPy caches binaries by this text, so it would overlook a change in a header that it had to open itself.
    Including a Python module declares its upper-case numbers, so that both back ends share one definition.
    """
    return _expanded(_ROOT.joinpath(*source.split(".")).with_suffix(".cu"))


def stage_source(stage: Stage) -> str:
    """The same for a fused function's kernel."""
    return f"{_expanded(Path(__file__).with_name('planes.cuh'))}\n{cuda_kernel(stage)}"


def _expanded(file: Path) -> str:
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        if path.suffix == ".py":
            return _constants(".".join(path.relative_to(_ROOT).with_suffix("").parts))
        text = path.read_text(encoding="ascii")
        return _INCLUDE.sub(lambda match: expand(Path(normpath(path.parent / match[1]))), text)

    return expand(file)


def _constants(module: str) -> str:
    return "\n".join(
        f"[[maybe_unused]] constexpr {type(value).__name__} {name} = {value!r};"
        for name, value in vars(import_module(module)).items()
        if name.isupper() and not name.startswith("_") and type(value) in (int, float)
    )
