"""What the images of a camera's topics mean: their unit, their kind of depth, and their lens.

ROS's conventions give way to the driver's entry, that to the driver's own points, and all to what is stated.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.decoding.depth import check_resolution, usual_unit_m
from tofrecon.io._foreign.readers.roles import ImageRole
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden
from tofrecon.io._foreign.settings.profile_files import read_profile
from tofrecon.io._resection import resect
from tofrecon.io._ros.cloud import Scale, match_cloud
from tofrecon.io._ros.images import pixels
from tofrecon.io._ros.lens import stated_lens
from tofrecon.io._ros.topics import Choice, Topic
from tofrecon.io._text import printable
from tofrecon.io.lenses import camera_from_info
from tofrecon.model import Camera


@dataclass(frozen=True)
class Meaning:
    """How to read the frames of a `Choice`. `DepthDecoder` takes the profile and the camera.

    Attributes:
        lens_problem: why there is no camera, though there is a CameraInfo.
    """

    profile: SensorProfile
    camera: Camera | None
    lens_problem: str | None = None


@np.errstate(invalid="ignore", over="ignore")
def interpret(
    choice: Choice,
    stated: SensorProfile,
    infos: Sequence[tuple[Any, int]] = (),
    pairs: Sequence[tuple[Any, Any]] = (),
) -> Meaning:
    """The meaning of the chosen topics. An `InputError` names a value that the messages lack.

    Args:
        infos: the different messages of `choice.lens`, each with how often it came, the likeliest first.
        pairs: a few messages of `choice.depth`, each with that of `choice.cloud` from the same instant.
    """
    depth, driver = choice.depth, choice.driver
    camera, problem = _lens(choice, stated, infos)
    if depth is None:
        return Meaning(overridden(_of_raw_steps(choice), stated), camera, problem)
    known = overridden(_by_convention(depth), driver.profile if driver else SensorProfile())
    camera, known, is_shown = _by_unit_vectors(choice.rays, depth, camera, known)
    if choice.cloud and (found := _by_cloud(choice.cloud, depth, pairs, camera, known)):
        scale, fitted = found
        if not is_shown and not (scale.is_z and _ignores_distortion(fitted, camera, infos)):
            camera = fitted
        known, is_shown = _with_scale(known, scale, stated, choice.cloud), True
    elif driver and driver.unstated_unit and depth.dtype.kind != "f" and not stated.depth_unit_m:
        raise InputError(
            f"{printable(depth.name)} does not state its unit; give --depth-unit, {driver.unstated_unit}"
        )
    elif not stated.depth_unit_m:
        check_resolution(printable(depth.name), depth.dtype)
    if not is_shown:
        _warn_of_lookalike(choice, stated, camera)
    profile = replace(overridden(known, stated), components=choice.components)
    return Meaning(profile, camera, None if camera or depth.has_points else problem)


def _lens(
    choice: Choice, stated: SensorProfile, infos: Sequence[tuple[Any, int]]
) -> tuple[Camera | None, str | None]:
    if choice.lens is None:
        problem = "no CameraInfo clearly belongs to the images; add the right one to --topics"
        return None, problem if choice.has_lenses else None
    image = choice.depth or choice.images[0]
    is_inverse = bool(choice.driver and choice.driver.inverse_lens) and not image.is_rectified
    shape = tuple(stated.shape or _of_raw_steps(choice).shape or image.size)[-2:]
    try:
        return stated_lens(infos, shape, is_rectified=image.is_rectified, is_inverse=is_inverse), None
    except InputError as error:
        return None, str(error)


def _of_raw_steps(choice: Choice) -> SensorProfile:
    first, *others = choice.images
    if first.role is not ImageRole.ESPROS_STEPS or others or first.channels > 1 or first.size[0] % 4:
        return SensorProfile()
    # The images keep the rows of their messages, which the bag's frame and lens describe.
    return replace(
        read_profile("espros"), shape=(4, first.size[0] // 4, first.size[1]), axes=None, flip_rows=None
    )


def _by_convention(depth: Topic) -> SensorProfile:
    """The profile that REP 118 implies: a depth is Z, and an integer depth is in millimetres."""
    unit = float(f"{getattr(depth.sample, 'depth_units', 0):.6g}")
    is_open = depth.dtype.kind == "f" or depth.has_points
    unit_m = None if is_open else unit if 1e-5 <= unit <= 0.01 else 0.001
    return SensorProfile(is_z=depth.role is not ImageRole.RADIAL, depth_unit_m=unit_m)


def _by_unit_vectors(
    rays: Topic | None, depth: Topic, camera: Camera | None, known: SensorProfile
) -> tuple[Camera | None, SensorProfile, bool]:
    """The lens and the profile that a topic of unit vectors shows, and whether there was a usable one.

    A driver multiplies these vectors by a radial depth to get its points.
    """
    if rays is None:
        return camera, known, False
    vectors = _points(rays.sample, depth.size)
    if (view := resect(vectors[None], camera)) is None:
        return camera, known, False
    is_radial = np.nanmedian(np.abs(np.linalg.norm(vectors, axis=-1) - 1)) < 1e-3
    return view.camera, replace(known, is_z=known.is_z and not is_radial), True


def _by_cloud(
    cloud: Topic, depth: Topic, pairs: Sequence[tuple[Any, Any]], camera: Camera | None, known: SensorProfile
) -> tuple[Scale, Camera] | None:
    frames = []
    for image, points in pairs:
        with suppress(InputError):
            if (values := pixels(image)[0]).shape == depth.size:
                is_valid = (values > 0) & np.isfinite(values) & (values != 65535)
                frames.append((np.where(is_valid, values, np.float32("nan")), _points(points, depth.size)))
    if not frames:
        return None
    counts, points = map(np.array, zip(*frames, strict=True))
    lengths = np.abs(points[:, ::4, ::4]).max(axis=-1)
    points *= usual_unit_m(cloud.dtype, lengths[lengths > 0])
    return match_cloud(counts, points, camera, bool(known.is_z), cloud.frame_id == depth.frame_id)


def _points(message: Any, size: tuple[int, ...]) -> np.ndarray:
    """A message's points as (H, W, 3), also from a cloud that has all of the pixels in one row."""
    return np.moveaxis(pixels(message)[:3].reshape(3, *size), 0, -1).astype(np.float32)


def _ignores_distortion(fitted: Camera, camera: Camera | None, infos: Sequence[tuple[Any, int]]) -> bool:
    """Whether the points were made with only the CameraInfo's K or P, as depth_image_proc makes them."""
    if (
        camera is None
        or camera.distortion is None
        or not camera.distortion.any()
        or fitted.distortion is not None
    ):
        return False
    with suppress(InputError):
        pinholes = camera, camera_from_info(infos[0][0], rectified=True) or camera
        if any(np.allclose(fitted.matrix, pinhole.matrix, rtol=0, atol=0.6) for pinhole in pinholes):
            _warn(
                "the cloud was made without the CameraInfo's distortion, which is used here; if the images "
                "have none, give --distortion 0 0 0 0"
            )
            return True
    return False


def _with_scale(known: SensorProfile, scale: Scale, stated: SensorProfile, cloud: Topic) -> SensorProfile:
    """The profile with the scale that the cloud shows. The cloud's offset holds only with its unit."""
    is_unit_kept = np.isclose(stated.depth_unit_m or scale.unit_m, scale.unit_m, rtol=0.01, atol=0)
    if not is_unit_kept or stated.is_z not in (None, scale.is_z):
        shown = f"--{'z' if scale.is_z else 'radial'} --depth-unit {scale.unit_m:g}"
        _warn(f"the options contradict the cloud {printable(cloud.name)}, which fits {shown}")
    offset_m = scale.offset_m if is_unit_kept and scale.offset_m else None
    return replace(known, is_z=scale.is_z, depth_unit_m=scale.unit_m, depth_offset_m=offset_m)


def _warn_of_lookalike(choice: Choice, stated: SensorProfile, camera: Camera | None) -> None:
    if (driver := choice.lookalike) is None or choice.depth is None:
        return
    name, remedy = (
        printable(choice.depth.name),
        f"give --driver {driver.name} if it is that one's, or --driver ros",
    )
    if driver.profile.is_z is False and _by_convention(choice.depth).is_z and stated.is_z is None:
        _warn(f"{name} is read as Z, but one driver gives that name to a radial depth; {remedy}")
    elif driver.inverse_lens and camera and camera.distortion is not None and camera.distortion.any():
        _warn(
            f"the distortion of {name} is read as ROS defines it, but one driver states its inverse; {remedy}"
        )


def _warn(problem: str) -> None:
    warnings.warn(problem, DataWarning, stacklevel=3)
