"""The keys and values of a lens file in YAML, JSON or OpenCV's XML, perhaps gzipped. Values stay text."""

import base64
import gzip
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._text import as_text, without_invisibles

_MAX_BYTES = 2**22
# A camera in a file, a matrix in the camera, the matrix's data. What lies deeper is passed over.
_XML_LEVELS = 3
_REMEDY = "give a lens file of OpenCV, ROS or Kalibr, or a calibration"
_STRING_OR_COMMENT = r'("(?:\\.|[^"\\\n])*")|//.*|/\*(?:[^*]|\*(?!/))*+(?:\*/)?'
# OpenCV starts an array in base64 with its type, such as "1d", padded with spaces to 24 bytes.
_BASE64 = re.compile(r"(?:\$base64\$)?([\w+/]{8}(?:ICAg){6}[\w+/]*=*)")
_BASE64_TYPES = {b"d": "<f8", b"f": "<f4", b"i": "<i4"}


def read_table(path: Path) -> dict[str, Any]:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            return parse_table(file.read(_MAX_BYTES + 1))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"it is no whole gzip file ({error}); copy it again") from error


def parse_table(raw: bytes) -> dict[str, Any]:
    if len(raw) > _MAX_BYTES:
        raise InputError(f"it is too large for a lens; {_REMEDY}")
    text = without_invisibles(as_text(raw))
    if text.lstrip().startswith(("{", "//", "/*")):
        # OpenCV writes comments into its JSON. Without them, JSON is YAML.
        text = re.sub(_STRING_OR_COMMENT, lambda match: match[1] or "", text)
    table = _from_xml(text.lstrip()) if text.lstrip().startswith("<") else _from_yaml(text)
    if not isinstance(table, dict):
        raise InputError(f"it holds no keys and values; {_REMEDY}")
    return table


def base64_array(value: Any) -> np.ndarray | None:
    """The numbers of a value that OpenCV wrote in base64; None for any other value."""
    words = value if isinstance(value, list) else [value]
    if not all(isinstance(word, str) for word in words):
        return None
    if not (match := _BASE64.fullmatch(re.sub(r"#.*|\s", "", "".join(words)))):
        return None
    try:
        raw = base64.b64decode(match[1])
        return np.frombuffer(raw[24:], _BASE64_TYPES[raw[:24].strip()[-1:]])
    except (ValueError, KeyError):
        return None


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
