"""MATLAB files up to version 7, which can only be read whole."""

import math
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from tofrecon.io._foreign._advice import Entry
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size


class MatFile(Container):
    """Fields of a struct are called name/field, and elements of a cell array name/1, name/2, ..."""

    kind = "MATLAB file"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        room = MAX_LOADED_VALUES
        declared = [variable for variable in whosmat(path, appendmat=False) if variable[2] != "sparse"]
        for name, shape, _ in declared:
            check_size(f"{path}: {name}", shape, room)
            room -= math.prod(shape)
        self._arrays: dict[str, np.ndarray] = {}
        variables = loadmat(path, appendmat=False)
        for name, _, _ in declared:
            self._add(name, variables[name])
        self.entries = {name: Entry(array.shape, array.dtype) for name, array in self._arrays.items()}

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        return self._arrays[name][index]

    def _add(self, name: str, value: object) -> None:
        if not isinstance(value, np.ndarray):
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
