"""Text as editors on any system save it, and as terminals show it."""

import json
import re
import shlex
import sys

from tofrecon.io._files import PathLike, require_file


def read_text(path: PathLike) -> str:
    return as_text(require_file(path).read_bytes())


def as_text(raw: bytes) -> str:
    """The text with plain newlines, from UTF-8 or UTF-16, with or without a byte-order mark."""
    # Keys and numbers are ASCII, so a legacy code page can spoil only comments and names.
    return "\n".join(raw.decode(json.detect_encoding(raw), errors="replace").splitlines()) + "\n"


def without_invisibles(text: str) -> str:
    """Pasted text without the marks that do not show, and with plain spaces and minus signs."""
    text = re.sub("[\ufeff\u200b-\u200f\u2060\x1a\0]", "", text).replace("−", "-")
    return re.sub(r"[^\S\n\t]", " ", text)


def printable(text: object) -> str:
    """A file's own text, without control characters that a terminal would obey."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def command_line(*words: object) -> str:
    """The words, quoted for this system's shells."""
    quote = _windows_quoted if sys.platform == "win32" else shlex.quote
    return printable(" ".join(quote(str(word)) for word in words))


def _windows_quoted(word: str) -> str:
    """A word quoted for cmd.exe, which knows only double quotes. Backslashes before a quote are doubled."""
    if re.fullmatch(r"[\w.:/\\+-]+", word):
        return word
    escaped = re.sub(r'(\\*)("|\Z)', lambda match: 2 * match[1] + '\\"' * len(match[2]), word)
    return f'"{escaped}"'
