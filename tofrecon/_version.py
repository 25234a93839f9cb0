"""The version, whose local part is a digest of the package's sources.

So no two releases share one, whether they come as a wheel, an sdist, a checkout or a plain copy. The build
runs this file by itself, so it may import only the standard library.
"""

import hashlib
import os
from pathlib import Path

_SERIES = "0.2.0"
_SOURCE_SUFFIXES = ".py", ".pyi", ".toml", ".html", ".css", ".js"


def _source_digest(package: Path) -> str:
    """Hash the package's sources alike on every system, whatever its line ends and hidden files."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "__pycache__")))
        for name in sorted(names):
            if name.endswith(_SOURCE_SUFFIXES) and not name.startswith("."):
                text = Path(folder, name).read_bytes().replace(b"\r", b"")
                digest.update(f"{name} {len(text)} ".encode() + text)
    return digest.hexdigest()[:10]


# The letter keeps a digest of digits alone from being read as a number, which would lose its leading zeros.
__version__ = f"{_SERIES}+s{_source_digest(Path(__file__).parent)}"
