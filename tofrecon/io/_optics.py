"""The optics, the light source and the error of a distance, as captures and calibrations store them."""

from typing import Any

import h5py
import numpy as np

from tofrecon.io import _hdf5
from tofrecon.model import Calibration, Capture, Glare, Source
from tofrecon.model._checks import require_shape
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.effects import StrayLight


def read_optics(file: h5py.File) -> dict[str, Any]:
    """The fields `glare`, `cover_glass` and `source`."""
    glare, falloff = (_hdf5.read_optional(file, name) for name in ("glare", "source_falloff"))
    white = _hdf5.number_attribute(file, "source_white_amplitude")
    if glare is not None:
        require_shape("glare (a width and a share in each row)", glare, (glare.size // 2, 2))
    glass, unit = (
        _hdf5.read_optional(file, "cover_glass"),
        _hdf5.number_attribute(file, "cover_glass_unit", 1.0),
    )
    source = Source(white, (0.0, 0.0) if falloff is None else tuple(falloff.ravel()))
    return {
        "glare": None if glare is None else Glare(*map(tuple, glare.T)),
        "cover_glass": None if glass is None else StrayLight(glass, patterns=np.full((1, 1, 1), unit)),
        "source": None if white is None and falloff is None else source,
    }


def write_optics(file: h5py.File, owner: Capture | Calibration) -> None:
    if owner.glare is not None:
        file["glare"] = np.column_stack([owner.glare.widths_px, owner.glare.shares])
    if (glass := owner.cover_glass) is not None:
        file["cover_glass"], file.attrs["cover_glass_unit"] = (
            np.reshape(glass.known_values, (-1, 2)),
            glass.patterns.item(),
        )
    if owner.source is not None:
        file["source_falloff"] = owner.source.falloff
        _hdf5.write_present(file.attrs, {"source_white_amplitude": owner.source.white_amplitude})


def read_distance_error(file: h5py.File) -> DistanceError | None:
    errors = _hdf5.read_optional(file, "errors_m")
    return None if errors is None else DistanceError(_hdf5.read_array(file, "error_distances_m"), errors)


def write_distance_error(file: h5py.File, error: DistanceError | None) -> None:
    if error is not None:
        file["error_distances_m"], file["errors_m"] = error.distances_m, error.errors_m
