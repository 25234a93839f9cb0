"""MATLAB files up to version 7, which can only be read whole."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque, varmats_from_mat

from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io._listing import ArrayInfo


class MatFile(Container):
    """A MATLAB file. A struct's fields are called name/field, and a cell array's name/1, name/2, ..."""

    kind = "MATLAB file"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        room = MAX_LOADED_VALUES
        self._arrays: dict[str, np.ndarray] = {}
        for source, declared in _variables(path):
            arrays = {name: shape for name, shape, kind in declared if kind != "sparse" and name[:2] != "__"}
            for name, shape in arrays.items():
                check_size(f"{path}: {name}", shape, room)
                room -= math.prod(shape)
            variables = loadmat(source, appendmat=False)
            for name in arrays:
                self._add(name, variables[name])
        self.entries = {name: ArrayInfo(array.shape, array.dtype) for name, array in self._arrays.items()}

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        return self._arrays[name][index]

    def _add(self, name: str, value: object) -> None:
        if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
            return
        if value.dtype.names:
            for number, element in enumerate(value.ravel("F"), 1):
                prefix = name if value.size == 1 else f"{name}/{number}"
                for field in value.dtype.names:
                    self._add(f"{prefix}/{field}", element[field])
        elif value.dtype == object:
            for number, element in enumerate(value.ravel("F"), 1):
                self._add(f"{name}/{number}", element)
        else:
            self._arrays[name] = value


def _variables(path: Path) -> list[tuple[Any, list[tuple[str, tuple[int, ...], str]]]]:
    """The sources to give `loadmat`, each with the names, shapes and classes of its variables.

    `whosmat` fails on a string, a table or another object. Then each variable is taken by itself.
    """
    try:
        parts = [(path, whosmat(path, appendmat=False))]
    except TypeError:
        parts = []
        with path.open("rb") as file:
            for _, variable in varmats_from_mat(file):
                with suppress(TypeError):
                    parts.append((variable, whosmat(variable)))
    return parts
