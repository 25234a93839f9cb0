"""A Sphinx extension: formulas as MathML, which needs no script or font from elsewhere, and docstrings."""

import inspect
import re
from enum import Enum
from typing import Any

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from markdown_it import MarkdownIt
from numpy.typing import ArrayLike
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

# In a docstring, a star or an underscore belongs to a formula, and never means emphasis.
MARKDOWN = MarkdownIt("commonmark", {"html": False}).disable(["emphasis", "lheading", "reference"])
SECTION = re.compile(r"(Args|Attributes|Returns|Yields|Raises):")
ENTRY = re.compile(r"([\w*]+(?:, [\w*]+)*): (.*)")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-process-docstring", render_docstring)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("autodoc-skip-member", skip_fields)


def write_formula(translator: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = typeset(node.astext(), is_block)
        translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    except MathError as error:
        logging.getLogger(__name__).warning("cannot typeset %s: %s", node.astext(), error, location=node)
    raise nodes.SkipNode


def typeset(tex: str, is_block: bool) -> str:
    """By Docutils, with errors for what it would get wrong in silence."""
    if len(re.findall(r"(?<!\\)\{", tex)) != len(re.findall(r"(?<!\\)\}", tex)):
        raise MathError("its braces do not match")
    if re.search(r"\\operatorname(\*|\{[^}]*\\)", tex):
        raise MathError(r"\operatorname takes only letters; write \arg\min, for example")
    return tex2mathml(tex, as_block=is_block)


def plain_signature(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, signature: str | None, returns: str | None
) -> tuple[str | None, str | None]:
    """Sphinx spells out all that `ArrayLike` stands for, and is garbled by a default such as `<factory>`."""
    signature = signature and signature.replace(stringify_annotation(ArrayLike, "smart"), "ArrayLike")
    return signature and re.sub(r"= ?<[^<>]*>", "= ...", signature), returns


def skip_fields(app: Sphinx, kind: str, name: str, value: Any, skip: bool, options: Any) -> bool:
    """A dataclass's fields are in its signature and its docstring already."""
    return skip or not (inspect.isroutine(value) or isinstance(value, property | Enum))


def render_docstring(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are Markdown, which unlike reStructuredText takes any formula or indentation."""
    if html := MARKDOWN.render("\n".join(with_lists(lines))):
        lines[:] = [".. raw:: html", "", *(f"   {line}" for line in html.splitlines()), ""]


def with_lists(lines: list[str]) -> list[str]:
    """Each `name: meaning` becomes an item, below a heading such as `Args:` or at a paragraph's start."""
    result, indent = [], None
    for previous, line in zip(["", *lines], lines, strict=False):
        depth, entry = len(line) - len(line.lstrip()), ENTRY.fullmatch(line.lstrip())
        if SECTION.fullmatch(line):
            result += ["", line.replace("Args", "Arguments"), ""]
            indent = 4
        elif entry and (depth == indent or (not depth and not previous and line[0].islower() and result)):
            result.append("- " + ", ".join(f"`{name}`" for name in entry[1].split(", ")) + f": {entry[2]}")
            indent = depth
        elif line and indent is not None and depth >= max(indent, 1):
            result.append(f"  {line.lstrip()}")
        else:
            result.append(line)
            indent = None if line else indent
    return result
