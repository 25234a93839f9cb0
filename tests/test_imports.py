"""No module imports itself by way of others, not even inside a function or for type checking."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import tofrecon

PACKAGE = Path(tofrecon.__file__).parent


def import_graph(package):
    """Each module's imports. A name from a lazy package counts as an import of the module that has it."""
    statements, lazy = {}, {}
    for path in sorted([*package.rglob("*.py"), *package.rglob("__init__.pyi")]):
        parts = path.relative_to(package.parent).with_suffix("").parts
        module, found = ".".join(parts).removesuffix(".__init__"), []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found += [(alias.name, "") for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                found += [(origin, alias.name) for alias in node.names]
        if path.suffix == ".pyi":
            lazy |= {(module, name): (origin, name) for origin, name in found if origin != module}
        else:
            statements[module] = found

    def home(origin, name):
        if (origin, name) in lazy:
            return home(*lazy[origin, name])
        return f"{origin}.{name}" if f"{origin}.{name}" in statements else origin

    return {
        module: {home(*statement) for statement in found} & statements.keys() - {module}
        for module, found in statements.items()
    }


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " → ".join(reversed(error.args[1]))
    return None


@pytest.fixture(scope="module")
def graph():
    return import_graph(PACKAGE)


def test_there_is_no_import_circle(graph):
    assert circle_in(graph) is None


@pytest.mark.parametrize(
    "closing",
    ["def f():\n import p.a", "if TYPE_CHECKING:\n from .a import A", "from p import A", "from . import a"],
)
def test_a_hidden_circle_would_be_found(tmp_path, closing):
    files = {
        "__init__.py": "",
        "__init__.pyi": "from .a import A as A",
        "a.py": "from p.b import B",
        "b.py": closing,
    }
    (tmp_path / "p").mkdir()
    for name, text in files.items():
        (tmp_path / "p" / name).write_text(text)
    assert circle_in(import_graph(tmp_path / "p")) in ("p.a → p.b → p.a", "p.b → p.a → p.b")
