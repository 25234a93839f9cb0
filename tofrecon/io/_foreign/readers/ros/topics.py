"""Which topics of a bag hold the depth, the amplitude and the lens, and what follows from their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.roles import DEPTH_ROLES, Role, role_of, words_of
from tofrecon.io._foreign.settings.profile import SensorProfile, has_depth
from tofrecon.io._foreign.settings.profile_files import read_profile
from tofrecon.io._listing import Entry
from tofrecon.io._text import printable

_MOST_LISTED = 40


@dataclass(frozen=True)
class Topic:
    """An image or CameraInfo topic, as its first message shows it.

    Attributes:
        images: (channels, H, W) and the type, if they can be read; `remark` says why not, or their encoding.
    """

    name: str
    count: int
    frame_id: str
    remark: str
    images: Entry | None = None
    is_lens: bool = False

    @property
    def base(self) -> str:
        """The name without image_transport's ending."""
        return re.sub("/compressed(Depth)?$", "", self.name)

    @property
    def role(self) -> Role | None:
        return role_of(self.base) or (Role.Z if self.name.endswith("/compressedDepth") else None)

    @property
    def is_rectified(self) -> bool:
        return bool({"rect", "rectified", "undistorted"} & set(words_of(self.base)))

    @property
    def size(self) -> tuple[int, ...]:
        return self.images.shape[1:] if self.images else ()


def listing(topics: Sequence[Topic]) -> str:
    """One indented line for each."""
    width = max((len(printable(topic.name)) for topic in topics[:_MOST_LISTED]), default=0)
    lines = [
        f"  {printable(topic.name):{width}}  {topic.count} message{'s' * (topic.count != 1)}, "
        + (f"{topic.size[1]}×{topic.size[0]} " if topic.size else "")
        + printable(topic.remark)
        for topic in topics[:_MOST_LISTED]
    ]
    lines += [f"  and {len(topics) - _MOST_LISTED} more"] * (len(topics) > _MOST_LISTED)
    return "\n".join(lines) or "  no image topics"


def choose_topics(topics: Sequence[Topic], profile: SensorProfile) -> tuple[list[Topic], Topic | None]:
    """The images to read, and their CameraInfo: those stated, or else the only ones that fit."""
    stated = [_named(topics, name) for name in profile.topics or ()]
    images = [topic for topic in stated if not topic.is_lens] or _evident_images(topics, profile)
    for topic in images:
        if topic.images is None:
            raise InputError(f"{printable(topic.name)} cannot be read, as {printable(topic.remark)}")
    lens = next((topic for topic in stated if topic.is_lens), None)
    return images, lens or _nearest_lens(topics, images)


def implied_profile(images: Sequence[Topic], profile: SensorProfile) -> SensorProfile:
    """What ROS's conventions say of these topics. By REP 118, a depth is Z, and in millimetres if whole."""
    first = images[0]
    assert first.images is not None
    (channels, height, width), dtype = first.images
    if first.role is Role.ESPROS_STEPS and len(images) == channels == 1 and height % 4 == 0:
        # The images keep the rows of their messages, which the bag's frame and lens describe.
        return replace(read_profile("espros"), shape=(4, height // 4, width), axes=None, flip_rows=None)
    if _states_raw(profile) or len(images) > 2 or channels > 1:
        return SensorProfile()
    if profile.components and len(images) != profile.components.count("-") + 1:
        raise InputError(f"--components {profile.components} needs a topic for each; give them with --topics")
    is_amplitude_first = first.role is Role.AMPLITUDE and images[-1].role in DEPTH_ROLES
    kinds = ["depth", "amplitude"][: len(images)]
    components = profile.components or "-".join(kinds[::-1] if is_amplitude_first else kinds)
    depth = images[components.split("-").index("depth")]
    assert depth.images is not None
    if (dtype := depth.images.dtype).itemsize == 1:
        raise InputError(f"{printable(depth.name)} has 8-bit pictures, too coarse for depth; give --topics")
    unit = None if dtype.kind == "f" else 0.001
    return SensorProfile(components=components, is_z=depth.role is not Role.RADIAL, depth_unit_m=unit)


def _states_raw(profile: SensorProfile) -> bool:
    return not has_depth(profile) and bool(profile.components or profile.steps_deg or profile.shape)


def _named(topics: Sequence[Topic], name: str) -> Topic:
    """A compressed topic also answers to its base name, as it does in ROS."""
    wanted = name.strip("/")
    found = [topic for topic in topics if topic.name.strip("/") == wanted]
    found += [topic for topic in _best_transports(topics) if topic.base.strip("/") == wanted]
    if not found:
        raise InputError(
            f"there are no images on {printable(name)}; choose --topics from:\n{listing(topics)}"
        )
    return found[0]


def _best_transports(topics: Sequence[Topic]) -> list[Topic]:
    """Of each image's readable forms: the plain one, or else the one meant for depth."""
    ranked = sorted(topics, key=lambda topic: (topic.name == topic.base, topic.name.endswith("Depth")))
    return list({topic.base: topic for topic in ranked if topic.images}.values())


def _evident_images(topics: Sequence[Topic], profile: SensorProfile) -> list[Topic]:
    readable = _best_transports(topics)
    roles: list[Role | None] = [Role.ESPROS_STEPS, None] if _states_raw(profile) else [*DEPTH_ROLES]
    roles += [] if has_depth(profile) else [Role.ESPROS_STEPS]
    mains = [t for t in readable if t.role in roles and t.images and t.images.dtype.itemsize > 1]
    amplitudes = []
    if len(mains) == 1 and mains[0].role in DEPTH_ROLES and profile.components != "depth":
        fit = (Role.AMPLITUDE, mains[0].size, mains[0].is_rectified)
        amplitudes = [t for t in readable if (t.role, t.size, t.is_rectified) == fit]
    if len(mains) != 1 or len(amplitudes) > 1:
        cause = "several topics may hold the " + ("amplitude" if amplitudes else "depth or the raw steps")
        raise InputError(
            f"{cause if mains else 'no topic is named as a depth image'}; choose with `tofrecon import "
            f"--topics DEPTH AMPLITUDE`, or with --topics DEPTH alone, from:\n{listing(topics)}"
        )
    return amplitudes + mains if profile.components == "amplitude-depth" else mains + amplitudes


def _nearest_lens(topics: Sequence[Topic], images: Sequence[Topic]) -> Topic | None:
    """ROS publishes a CameraInfo beside its image, in the image's frame."""

    def nearness(lens: Topic) -> tuple[bool, bool, int]:
        folder, parts = lens.name.strip("/").split("/")[:-1], images[0].base.strip("/").split("/")
        shared = sum(folder[:length] == parts[:length] for length in range(1, len(folder) + 1))
        is_beside = parts[:-1] == folder
        return is_beside, lens.frame_id == images[0].frame_id, shared

    lenses = sorted((topic for topic in topics if topic.is_lens), key=nearness, reverse=True)
    if not lenses or (len(lenses) > 1 and nearness(lenses[0]) == nearness(lenses[1])):
        return None
    is_only = len(lenses) == 1 and lenses[0].role is not Role.OTHER
    return lenses[0] if is_only or any(nearness(lenses[0])[:2]) else None
