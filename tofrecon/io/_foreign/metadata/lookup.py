"""Finding values that have a capture's own names. Each is used, or the user is told that it is not."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.sources import Files
from tofrecon.io._text import printable


class Stored:
    """The metadata that files store beside their samples. `samples` names each file's chosen arrays."""

    def __init__(self, files: Files, samples: Mapping[Path, Sequence[str]]) -> None:
        self.files, self.path, self.samples = files, files.paths[0], samples
        self._elsewhere = files[self.path].all_names()

    def in_file(self, path: Path, name: str) -> np.ndarray | None:
        """An array in the samples' group or above it, or else an attribute there. An empty one is absent."""
        file, chosen = self.files[path], self.samples[path]
        for group in PurePosixPath(chosen[0] or "x").parents:
            entry = file.entries.get(full := str(group / name))
            if entry and full not in chosen and 0 not in entry.shape:
                return self.files.read_whole(path, full)
        value = file.attributes_near(chosen[0]).get(name)
        if value is None or not np.size(value):
            return None
        try:
            return np.array(
                value.replace(",", " ").strip("[] ").split() if isinstance(value, str) else value, float
            )
        except (TypeError, ValueError):
            raise InputError("it holds no numbers") from None

    def in_first_file(self, name: str) -> np.ndarray | None:
        with self.trying(name):
            if (value := self.in_file(self.path, name)) is not None:
                return value
            entries = self.files[self.path].entries
            for full in self._elsewhere:
                is_empty = full in entries and 0 in entries[full].shape
                if f"/{full}".endswith(f"/{name}") and full not in self.samples[self.path] and not is_empty:
                    self.not_used(full, "it does not lie beside the samples")
        return None

    def shared(self, name: str) -> np.ndarray | None:
        """The value of this name, if all files that have one agree."""
        value = self.in_first_file(name)
        if value is None:
            return None
        with self.trying(name):
            for path in self.files.paths[1:]:
                other = self.in_file(path, name)
                if other is not None and not np.array_equal(
                    np.squeeze(other), np.squeeze(value), equal_nan=True
                ):
                    raise InputError(f"{path} stores another")
            return value
        return None

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """Report an `InputError` in the block as an unused stored value, and let the import go on."""
        try:
            yield
        except InputError as error:
            self.not_used(name, str(error))

    def not_used(self, name: str, reason: str) -> None:
        warnings.warn(
            f"{self.path}: the stored {printable(name)} is not used, as {reason}", DataWarning, stacklevel=2
        )
