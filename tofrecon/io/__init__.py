"""Reading and writing files."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports

if TYPE_CHECKING:
    from tofrecon.io.captures import CaptureFile, read_capture, write_capture
    from tofrecon.io.results import read_result, write_result

__all__ = [
    "CaptureFile",
    "read_capture",
    "read_result",
    "write_capture",
    "write_result",
]

__getattr__ = lazy_exports(
    __name__,
    {
        ".captures": ["CaptureFile", "read_capture", "write_capture"],
        ".results": ["read_result", "write_result"],
    },
)
