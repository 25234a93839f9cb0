"""What the name of a file, a dataset or a topic says that its images are."""

import re
from enum import Enum


class ImageRole(Enum):
    """Each kind of image, with the words by which cameras and their drivers name it."""

    Z = ("depth", "depths", "depthmap", "z")
    RADIAL = ("distance", "distances", "dist", "radial", "range")
    AMPLITUDE = (
        "amplitude",
        "amplitudes",
        "amp",
        "ampl",
        "ir",
        "infrared",
        "intensity",
        "gray",
        "grey",
        "ab",
    )
    ESPROS_STEPS = ("dcs",)
    RAYS = ("vectors", "uvec", "rays")
    OTHER = (
        *("confidence", "conf", "noise", "uncertainty", "variance", "error", "status", "flags", "mask"),
        *("color", "rgb", "normals", "labels", "disparity"),
    )


DEPTH_ROLES = (ImageRole.Z, ImageRole.RADIAL)


def words_of(name: str) -> list[str]:
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def role_of(name: str) -> ImageRole | None:
    """The kind of image that a name stands for, if any.

    The last telling word decides: /depth_camera/ir is an amplitude, and distance_noise no distance.
    """
    words = words_of(name)
    role = next((role for word in reversed(words) for role in ImageRole if word in role.value), None)
    return ImageRole.RADIAL if role is ImageRole.Z and "radial" in words else role
