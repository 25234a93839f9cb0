"""Reading text files as editors on any system save them."""

import codecs
import re

from tofrecon.io._files import PathLike, require_file


def read_text(path: PathLike) -> str:
    """The file's text with plain newlines: UTF-8 or UTF-16, with or without a byte-order mark."""
    raw = require_file(path).read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # Keys and numbers are ASCII, so a legacy code page can spoil only comments and names.
    return "\n".join(raw.decode(encoding, errors="replace").splitlines()) + "\n"


def without_invisibles(text: str) -> str:
    """Pasted text without the marks that do not show, and with plain spaces and minus signs."""
    text = re.sub("[\ufeff\u200b-\u200f\u2060\x1a\0]", "", text).replace("−", "-")
    return re.sub(r"[^\S\n\t]", " ", text)
