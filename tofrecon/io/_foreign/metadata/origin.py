"""Where a capture's images came from: the import's convention, and the camera's frame and stamps."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io import _hdf5
from tofrecon.io._foreign.layout.window import Window
from tofrecon.io._foreign.metadata.lookup import Stored
from tofrecon.io._foreign.readers.sources import Files
from tofrecon.io._foreign.settings.options import offsets_by_frequency
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._origin import read_convention
from tofrecon.model import Camera, Capture, Convention


def format_lens(stored: Stored, profile: SensorProfile, window: Window) -> Camera | None:
    """The lens of the stored images that a bag or a Matroska file holds, unless another is stated."""
    for path in () if profile.intrinsics and profile.distortion else stored.files.paths:
        with stored.trying("lens"):
            if not stored.files[path].stream_names:
                return None
            if camera := stored.files[path].camera(window.stored_shape):
                return camera
    return None


def with_origin(
    header: Capture, stored: Stored, profile: SensorProfile, window: Window, lens: Camera | None
) -> Capture:
    """The header with the profile's phase offsets, its convention, the file's frame name, and this lens."""
    file, camera = stored.files[stored.path], window.camera(lens) if lens else header.camera
    before: Convention | None = Convention(profile.name or "")
    if not file.stream_names and _hdf5.stored_kind(stored.path) == "capture":
        with _hdf5.open_hdf5(stored.path) as capture:
            before = read_convention(capture)
    name = file.attributes.get("frame_id")
    header = replace(
        header,
        camera=camera,
        convention=before and _after(before, window),
        frame_id=name if isinstance(name, str) and name else None,
    )
    return with_stated_offsets(header, profile)


def with_stated_offsets(header: Capture, profile: SensorProfile) -> Capture:
    """The header with the profile's phase offsets added to the stored ones."""
    if not profile.phase_offsets_deg:
        return header
    if header.depth_image is not None:
        raise InputError("a depth image has no phase offsets; leave --phase-offsets out")
    sensor, convention = header.sensor, header.convention
    added = np.radians(offsets_by_frequency(profile.phase_offsets_deg, sensor.frequencies_hz))
    if convention is not None and added.any():
        convention = replace(convention, phase_offset_rad=tuple(added + (convention.phase_offset_rad or 0)))
    offsets = (sensor.phase_offset_rad.T + added).T
    return replace(header, sensor=replace(sensor, phase_offset_rad=offsets), convention=convention)


def exact_stamps(files: Files, counts: list[int]) -> dict[str, Any]:
    """The frames' timestamps by `Capture` field, if every file has stamps.

    A frame of several images takes the first one's stamp.
    """
    stamps = []
    for path in files.paths:
        if (own := files[path].stamps_ns()) is None:
            return {}
        stamps.append(own)
    exact, total = np.concatenate(stamps), sum(counts)
    if len(exact) % total:
        return {}
    exact = exact[:: len(exact) // total]
    return {"timestamps_s": exact / 1e9, "timestamps_ns": exact}


def _after(before: Convention, window: Window) -> Convention:
    """The convention of a capture that is imported again, and so has been cut and flipped twice."""
    flipped, kept = (before.rows_flipped, before.columns_mirrored), (window.rows, window.columns)
    dropped = [
        size - 1 - max(part) if was_flipped else min(part)
        for size, part, was_flipped in zip(window.stored_shape, kept, flipped, strict=True)
    ]
    return replace(
        before,
        rows_flipped=before.rows_flipped != (window.rows.step < 0),
        columns_mirrored=before.columns_mirrored != (window.columns.step < 0),
        origin=tuple(np.add(before.origin, dropped)),
    )
