"""Every name and keyword that the code takes from a library exists in the installed version.

`.ci/check-lowest` runs this with the oldest supported versions. It reaches the lines that no quick test runs.
"""

import ast
import inspect
import pkgutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = "tofrecon", "apps", "calibration"
LIBRARIES = (
    "numpy scipy skimage h5py imageio tifffile PIL matplotlib cv2 av rosbags psutil threadpoolctl yaml"
)
# What came with NumPy 2 and has no signature to look up in NumPy 1.
ARRAY_ATTRIBUTES = {"mT"}
KEYWORDS = {"numpy.asarray": "copy", "numpy.asanyarray": "copy"}


def imported_names(tree):
    names = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    return {name: path for name, path in names.items() if path.split(".")[0] in LIBRARIES.split()}


def path_of(node, names):
    if isinstance(node, ast.Attribute):
        return (owner := path_of(node.value, names)) and f"{owner}.{node.attr}"
    return names.get(node.id) if isinstance(node, ast.Name) else None


@cache
def takes(path, keyword):
    try:
        # SciPy's decorators take keywords that the wrapped function lacks.
        inspect.signature(
            pkgutil.resolve_name(path), follow_wrapped=not path.startswith("scipy")
        ).bind_partial(**{keyword: None})
    except ValueError:
        return KEYWORDS.get(path) != keyword
    except TypeError:
        return False
    return True


def missing(source):
    tree = ast.parse(source)
    names = imported_names(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr in ARRAY_ATTRIBUTES - set(dir(np.ndarray)):
            yield node.lineno, node.attr
        if isinstance(node, ast.Call) and (path := path_of(node.func, names)) and exists(path):
            yield from (
                (node.lineno, f"{path}({k.arg}=)") for k in node.keywords if k.arg and not takes(path, k.arg)
            )
        if (path := path_of(node, names)) and not exists(path):
            yield node.lineno, path


@cache
def exists(path):
    try:
        pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return False
    return True


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_libraries_have_all_that_is_used(folder):
    faults = [
        f"{path.relative_to(ROOT)}:{line}: {name}"
        for path in sorted((ROOT / folder).rglob("*.py"))
        for line, name in missing(path.read_text("utf-8"))
    ]
    assert not faults, "\n".join(faults)


def test_least_squares_state_their_cut_off():
    """Without `rcond=None`, NumPy 1 takes another one, and shows the user a FutureWarning."""
    faults = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for folder in FOLDERS
        for path in sorted((ROOT / folder).rglob("*.py"))
        if "np.linalg.lstsq" in (source := path.read_text("utf-8"))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
        and path_of(node.func, {"np": "numpy"}) == "numpy.linalg.lstsq"
        and len(node.args) + len(node.keywords) < 3
    ]
    assert not faults, "\n".join(faults)


def test_unknown_names_and_keywords_are_found():
    source = "import numpy as np\nfrom scipy import linalg\nlinalg.none(np.sort(a, fast=1, axis=0))"
    assert [name for _, name in missing(source)] == ["scipy.linalg.none", "numpy.sort(fast=)"]
