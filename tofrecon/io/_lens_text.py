"""The keys and values of a lens file, in YAML, JSON or OpenCV's XML. All values are left as text."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from tofrecon.errors import InputError
from tofrecon.io._text import read_text, without_invisibles

_MAX_BYTES = 2**22
# A camera in a file, a matrix in the camera, the matrix's data. What lies deeper is passed over.
_XML_LEVELS = 3
_REMEDY = "give a lens file of OpenCV, ROS or Kalibr, or a calibration"


def read_table(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"it is too large for a lens; {_REMEDY}")
    text = without_invisibles(read_text(path))
    table = _from_xml(text.lstrip()) if text.lstrip().startswith("<") else _from_yaml(text)
    if not isinstance(table, dict):
        raise InputError(f"it holds no keys and values; {_REMEDY}")
    return table


def _from_yaml(text: str) -> Any:
    """The first document. Reading text alone also passes over OpenCV's own tags."""
    import yaml

    # OpenCV's first line, %YAML:1.0, is no valid directive.
    text = re.sub(r"(?im)^[ \t]*%YAML.*", "", text).expandtabs()
    try:
        return next(filter(None, yaml.load_all(text, yaml.BaseLoader)), None)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"it is not valid YAML{where}; give the file as its program wrote it") from error


def _from_xml(text: str) -> Any:
    # Entities could expand without bound.
    if "<!DOCTYPE" in text:
        raise InputError(f"it has a DOCTYPE, which OpenCV's XML never has; {_REMEDY}")
    try:
        return _value(ElementTree.fromstring(text), _XML_LEVELS)
    except ElementTree.ParseError as error:
        line = error.position[0]
        raise InputError(f"it is not valid XML at line {line}; give the file as OpenCV wrote it") from error


def _value(element: ElementTree.Element, levels: int) -> Any:
    if len(element):
        return {child.tag: _value(child, levels - 1) for child in element} if levels else None
    words = (element.text or "").split()
    return words[0] if len(words) == 1 else words
