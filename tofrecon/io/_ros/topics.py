"""Which topics hold a camera's depth, amplitude, lens and points, and which driver published them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.roles import DEPTH_ROLES, ImageRole, role_of, words_of
from tofrecon.io._foreign.settings.profile import SensorProfile, has_depth
from tofrecon.io._ros.drivers import Driver, driver_named, known_drivers
from tofrecon.io._ros.images import encoding_of, is_cloud, pixels
from tofrecon.io._text import printable

_MOST_LISTED = 40


@dataclass(frozen=True)
class Topic:
    """An image, cloud or CameraInfo topic, as one of its messages shows it.

    Attributes:
        remark: the images' encoding, or why they cannot be read.
        channels, size, dtype: of the images; no channels if they cannot be read.
    """

    name: str
    count: int
    frame_id: str
    remark: str
    sample: Any = field(default=None, repr=False, compare=False)
    channels: int = 0
    size: tuple[int, ...] = ()
    dtype: np.dtype = field(default_factory=lambda: np.dtype(np.uint8))

    @classmethod
    def of(cls, name: str, message: Any, count: int = 1) -> "Topic":
        frame_id = str(message.header.frame_id)
        if hasattr(message, "distortion_model"):
            return cls(name, count, frame_id, "CameraInfo", message)
        try:
            images = pixels(message)
        except InputError as error:
            return cls(name, count, frame_id, str(error))
        return cls(
            name, count, frame_id, encoding_of(message), message, len(images), images.shape[1:], images.dtype
        )

    @property
    def base(self) -> str:
        """The name without image_transport's ending."""
        return re.sub("/compressed(Depth)?$", "", self.name)

    @property
    def path(self) -> list[str]:
        return self.base.strip("/").split("/")

    @property
    def role(self) -> ImageRole | None:
        return role_of(self.base) or (ImageRole.Z if self.name.endswith("/compressedDepth") else None)

    @property
    def is_lens(self) -> bool:
        return hasattr(self.sample, "distortion_model")

    @property
    def is_rectified(self) -> bool:
        return bool({"rect", "rectified", "undistorted"} & set(words_of(self.base)))

    @property
    def has_points(self) -> bool:
        """Whether the topic is a cloud, or an image with x, y and z as its first channels."""
        is_image = (
            self.channels in (3, 4)
            and self.dtype.itemsize > 1
            and self.role not in (ImageRole.OTHER, ImageRole.RAYS)
        )
        return is_image or is_cloud(self.sample)


@dataclass(frozen=True)
class Choice:
    """The topics of one camera.

    Attributes:
        images, channels: those that make a frame, and how many of each one's channels it has.
        components: what these channels are, as in a sensor profile; None for raw steps.
        depth: the one of them with the depth or the points; None for raw steps.
        cloud, rays: the driver's points and unit vectors, which show what the depth means.
        lookalike: a driver that has the depth's name, though nothing else points to it.
        has_lenses: whether there is any CameraInfo, be it another camera's.
    """

    images: Sequence[Topic]
    channels: Sequence[int]
    lens: Topic | None
    has_lenses: bool
    components: str | None = None
    depth: Topic | None = None
    cloud: Topic | None = None
    rays: Topic | None = None
    driver: Driver | None = None
    lookalike: Driver | None = None

    @property
    def frame_id(self) -> str:
        """The name of the optical frame. Points may be in another frame than the camera's images."""
        own = self.depth or self.images[0]
        beside = [*self.images[1:], self.lens] if own.has_points else []
        return next((topic.frame_id for topic in beside if topic and topic.frame_id), own.frame_id)


def listing(topics: Sequence[Topic]) -> str:
    """One indented line for each topic."""
    width = max((len(printable(topic.name)) for topic in topics[:_MOST_LISTED]), default=0)
    lines = [
        f"  {printable(topic.name):{width}}  {topic.count} message{'s' * (topic.count != 1)}, "
        + (f"{topic.size[1]}×{topic.size[0]} " if topic.size else "")
        + printable(topic.remark)
        for topic in topics[:_MOST_LISTED]
    ]
    lines += [f"  and {len(topics) - _MOST_LISTED} more"] * (len(topics) > _MOST_LISTED)
    return "\n".join(lines) or "  no image topics"


def choose_topics(topics: Sequence[Topic], profile: SensorProfile) -> Choice:
    """The topics that the profile states, or else the only ones that fit, and those that go with them."""
    stated = [_named(topics, name) for name in profile.topics or ()]
    images = [topic for topic in stated if not topic.is_lens] or _evident_images(topics, profile)
    # Points that are stated beside a depth image explain it.
    has_image = any(topic.role in DEPTH_ROLES and topic.channels == 1 for topic in images)
    witnesses = [
        topic for topic in images if has_image and (topic.has_points or topic.role is ImageRole.RAYS)
    ]
    images = [topic for topic in images if topic not in witnesses]
    for topic in images:
        if not topic.channels:
            raise InputError(f"{printable(topic.name)} cannot be read, as {printable(topic.remark)}")
    depth = _depth_among(images, profile)
    driver, lookalike = _drivers_of(depth, topics, profile) if depth else (None, None)
    lens = next((topic for topic in stated if topic.is_lens), None)
    lens = lens or _nearest_lens(topics, depth or images[0], driver)
    has_lenses = any(topic.is_lens for topic in topics)
    if depth is None:
        return Choice(images, [topic.channels for topic in images], lens, has_lenses)
    images, channels, components = _laid_out(images, depth, profile)
    choice = Choice(images, channels, lens, has_lenses, components, depth, driver=driver, lookalike=lookalike)
    # The pixels of a rectified image are not those of the camera's own points.
    if depth.has_points or (depth.is_rectified and lens):
        return choice
    own = [
        t for t in topics if t.channels > 2 and np.prod(t.size) == np.prod(depth.size) and _belongs(t, depth)
    ]
    own.sort(key=lambda topic: (_nearness(topic, depth), is_cloud(topic.sample)), reverse=True)
    own = [topic for topic in witnesses if np.prod(topic.size) == np.prod(depth.size)] + own
    cloud = next((topic for topic in own if topic.has_points), None)
    rays = next((topic for topic in own if topic.role is ImageRole.RAYS), None)
    return replace(choice, cloud=cloud, rays=rays)


def _laid_out(
    images: list[Topic], depth: Topic, profile: SensorProfile
) -> tuple[list[Topic], list[int], str]:
    """The images, channels and components of a `Choice`. Points may carry their own amplitude."""
    amplitudes = [topic for topic in images if topic is not depth][:1]
    is_wanted = "amplitude" in (profile.components or "amplitude")
    has_own = depth.has_points and depth.channels > 3 and is_wanted and not amplitudes
    if profile.components and is_wanted != bool(amplitudes or has_own):
        raise InputError(f"--components {profile.components} needs a topic for each; give them with --topics")
    kind, channels = ("xyz", 3 + has_own) if depth.has_points else ("depth", 1)
    return (
        [depth, *amplitudes],
        [channels, *[1] * len(amplitudes)],
        kind + "-amplitude" * bool(amplitudes or has_own),
    )


def _states_raw(profile: SensorProfile) -> bool:
    return not has_depth(profile) and bool(profile.components or profile.steps_deg or profile.shape)


def _named(topics: Sequence[Topic], name: str) -> Topic:
    """The topic of this name. A compressed topic also answers to its base name, as in ROS."""
    wanted = name.strip("/")
    found = [topic for topic in topics if topic.name.strip("/") == wanted]
    found += [topic for topic in _best_transports(topics) if topic.base.strip("/") == wanted]
    if not found:
        raise InputError(
            f"there are no images on {printable(name)}; choose --topics from:\n{listing(topics)}"
        )
    return found[0]


def _best_transports(topics: Sequence[Topic]) -> list[Topic]:
    """One readable topic for each image: the plain one, or else the transport meant for depth."""
    ranked = sorted(topics, key=lambda topic: (topic.name == topic.base, topic.name.endswith("Depth")))
    return list({topic.base: topic for topic in ranked if topic.channels}.values())


def _depth_among(images: Sequence[Topic], profile: SensorProfile) -> Topic | None:
    """The depth's topic; None if the images are raw steps, or if the profile lays out their channels."""
    first, last = images[0], images[-1]
    if _states_raw(profile) or profile.images or len(images) > 2 or first.role is ImageRole.ESPROS_STEPS:
        return None
    if profile.components and not last.has_points:
        depth = last if profile.components == "amplitude-depth" else first
    else:
        is_reversed = last.has_points or (first.role is ImageRole.AMPLITUDE and last.role in DEPTH_ROLES)
        depth = last if is_reversed else first
    if not depth.has_points and any(topic.channels > 1 for topic in images):
        return None
    if depth.has_points and min(depth.size) < 2:
        raise InputError(
            f"the cloud {printable(depth.name)} is not organized in rows and columns; record the "
            "camera's depth image, or set its driver to publish an organized cloud"
        )
    return depth


def _drivers_of(
    depth: Topic, topics: Sequence[Topic], profile: SensorProfile
) -> tuple[Driver | None, Driver | None]:
    """The driver that published this depth, or else one that may have."""
    if profile.driver:
        return driver_named(profile.driver), None
    kind = f"{depth.channels} × " * (depth.channels > 1) + depth.dtype.name
    named = [
        d for d in known_drivers() if d.namespace(depth.base) is not None and kind in (d.types or [kind])
    ]
    names = {topic.base for topic in topics}
    certain = next((driver for driver in named if driver.is_certain(depth.base, depth.frame_id, names)), None)
    return certain, None if certain else next(iter(named), None)


def _evident_images(topics: Sequence[Topic], profile: SensorProfile) -> list[Topic]:
    readable = _best_transports(topics)
    # Eight bits are a picture for people, unless their unit is stated.
    fine = [topic for topic in readable if topic.dtype.itemsize > 1 or profile.depth_unit_m]
    if _states_raw(profile):
        mains = [
            topic
            for topic in fine
            if topic.role in (ImageRole.ESPROS_STEPS, None) and not is_cloud(topic.sample)
        ]
    else:
        mains = [topic for topic in fine if topic.role is ImageRole.ESPROS_STEPS and not has_depth(profile)]
        mains += _depths(fine, topics, profile)
    amplitudes = []
    if len(mains) == 1 and _depth_among(mains, profile) and profile.components not in ("depth", "xyz"):
        amplitudes = _amplitudes(readable, mains[0], _drivers_of(mains[0], topics, profile)[0])
    if len(mains) != 1 or len(amplitudes) > 1:
        cause = "several topics may hold the " + ("amplitude" if amplitudes else "depth or the raw steps")
        if not mains:
            is_coarse = any(topic.role in DEPTH_ROLES and topic.channels == 1 for topic in readable)
            cause = (
                "no topic is named as a depth image"
                + ", but for 8-bit ones that need --depth-unit" * is_coarse
            )
        raise InputError(
            f"{cause}; choose with `tofrecon import --topics DEPTH AMPLITUDE`, or with --topics DEPTH alone, "
            f"from:\n{listing(topics)}"
        )
    return amplitudes + mains if profile.components == "amplitude-depth" else mains + amplitudes


def _depths(readable: Sequence[Topic], topics: Sequence[Topic], profile: SensorProfile) -> list[Topic]:
    """One topic for each camera: its driver's, or else those named as depth, or else its points."""
    by_namespace: dict[str, Topic] = {}
    ranks = {}
    for topic in readable:
        driver = _drivers_of(topic, topics, profile)[0]
        if driver and (namespace := driver.namespace(topic.base)) is not None:
            ranks[topic.name] = driver.depth.index(topic.base.removeprefix(namespace))
            rival = by_namespace.get(namespace, topic)
            by_namespace[namespace] = min(rival, topic, key=lambda one: ranks[one.name])
    others = [topic for topic in readable if not topic.base.startswith(tuple(by_namespace))]
    found = list(by_namespace.values())
    found += [topic for topic in others if topic.role in DEPTH_ROLES and topic.channels == 1]
    if not found:
        points = [topic for topic in others if topic.has_points]
        found = _best(points, lambda topic: min(topic.size) > 1)
    # The same camera's rectified or converted copies add nothing.
    return [
        topic
        for topic in found
        if not any(
            _is_one_camera(topic, other) and _directness(other) > _directness(topic) for other in found
        )
    ]


def _is_one_camera(first: Topic, second: Topic) -> bool:
    return (first.path[:-1], first.frame_id, first.size) == (second.path[:-1], second.frame_id, second.size)


def _directness(topic: Topic) -> tuple[bool, ...]:
    return not topic.is_rectified, "raw" in words_of(topic.base), not is_cloud(topic.sample)


def _amplitudes(readable: Sequence[Topic], depth: Topic, driver: Driver | None) -> list[Topic]:
    """The topics most likely to hold the amplitude, among the images with the depth's pixels."""
    fit = 1, depth.size, depth.is_rectified
    alike = [t for t in readable if t is not depth and (t.channels, t.size, t.is_rectified) == fit]
    by_name = {topic.base: topic for topic in alike}
    for end in driver.amplitude if driver else ():
        if driver and (own := by_name.get(f"{driver.namespace(depth.base)}{end}")):
            return [own]
    if named := [topic for topic in alike if topic.role is ImageRole.AMPLITUDE]:
        # A raw amplitude shows the noise better than a normalized one.
        return _best(named, lambda t: (_nearness(t, depth), "raw" in words_of(t.base), t.dtype.itemsize))
    # Beside points, an image without a telling name may as well be their depth.
    alike = [] if depth.has_points else alike
    unnamed = [t for t in alike if t.role is None and t.dtype.itemsize > 1 and _is_one_camera(t, depth)]
    return (
        unnamed if len(unnamed) == 1 and abs(unnamed[0].count - depth.count) <= 1 + depth.count // 10 else []
    )


def _nearest_lens(topics: Sequence[Topic], image: Topic, driver: Driver | None) -> Topic | None:
    """The image's CameraInfo topic, which ROS publishes beside the image and in the image's frame."""
    lenses = [topic for topic in topics if topic.is_lens]
    own = driver and f"{driver.namespace(image.base)}{driver.lens}"

    def signs(lens: Topic) -> tuple[bool, bool, bool]:
        return lens.name == own, lens.path[:-1] == image.path[:-1], lens.frame_id == image.frame_id

    best = _best(lenses, lambda lens: (signs(lens), _nearness(lens, image)))
    is_only = len(lenses) == 1 and lenses[0].role is not ImageRole.OTHER
    return best[0] if is_only or (len(best) == 1 and any(signs(best[0]))) else None


def _belongs(topic: Topic, depth: Topic) -> bool:
    """Whether the topic is in the depth's frame, or one of the two lies within the other's namespace."""
    shared, is_same_frame = _nearness(topic, depth)
    return is_same_frame or shared >= min(len(topic.path), len(depth.path)) - 1


def _nearness(topic: Topic, other: Topic) -> tuple[int, bool]:
    """The number of namespaces that two topics share, and whether they share their frame."""
    own, others = topic.path[:-1], other.path[:-1]
    shared = sum(own[:length] == others[:length] for length in range(1, len(own) + 1))
    return shared, topic.frame_id == other.frame_id


def _best(topics: Sequence[Topic], merit: Callable[[Topic], Any]) -> list[Topic]:
    """All topics that share the highest merit."""
    return [topic for topic in topics if merit(topic) == max(map(merit, topics))]
