"""The benchmark's random places, as plain data. Lengths are metres, z is up, and the floor is z = 0."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

TEXTURE_PX = 128


@dataclass(frozen=True)
class Surface:
    """`albedo` is an image that repeats every two metres. With a `roughness`, it has a glossy coat."""

    albedo: np.ndarray
    roughness: float | None = None


@dataclass(frozen=True)
class Solid:
    """A cube, a sphere or an upright cylinder that fills a box of `size`, turned about the vertical."""

    form: str
    centre: ArrayLike
    size: ArrayLike
    surface: Surface
    turn_deg: float = 0


@dataclass(frozen=True)
class Place:
    """Solids, and a camera at `eye` with a point source in its lens.

    The source dims as cos^`falloff` of the angle from the axis. Its beam is `beam` times as wide and as high
    as the view.
    """

    solids: list[Solid]
    eye: ArrayLike
    target: ArrayLike
    view_deg: float
    falloff: float
    beam: float


Layout = tuple[list[Solid], ArrayLike, ArrayLike]


def random_surface(rng: np.random.Generator, darkest: float, brightest: float, glossy: float) -> Surface:
    """Glossy with the chance `glossy`. Otherwise matte, and plain, mottled or tiled."""
    albedo = rng.uniform(darkest, brightest)
    if rng.random() < glossy:
        return Surface(np.full((2, 2), albedo), rng.uniform(0.1, 0.35))
    look = rng.choice(["plain", "mottled", "tiled"], p=[0.5, 0.25, 0.25])
    pattern: np.ndarray = np.zeros((TEXTURE_PX, TEXTURE_PX))
    if look == "mottled":
        pattern = ndimage.gaussian_filter(rng.normal(size=pattern.shape), rng.uniform(1, 6), mode="wrap")
        pattern /= pattern.std()
    elif look == "tiled":
        tiles = rng.choice([2, 4, 8, 16], 2)
        pattern = np.kron(rng.normal(size=tiles), np.ones(TEXTURE_PX // tiles))
    return Surface((albedo * np.exp(rng.uniform(0.1, 0.5) * pattern)).clip(0.02, 0.9))


def shell(rng: np.random.Generator, width: float, length: float, height: float) -> list[Solid]:
    """The floor, ceiling and walls around |x| < width / 2 and 0 < y < length."""
    paint, floor = random_surface(rng, 0.45, 0.85, 0.05), random_surface(rng, 0.1, 0.55, 0.35)
    return [
        Solid("cube", (0, length / 2, -0.05), (width, length, 0.1), floor),
        Solid("cube", (0, length / 2, height + 0.05), (width, length, 0.1), paint),
        *(
            Solid("cube", (side * (width / 2 + 0.05), length / 2, height / 2), (0.1, length, height), paint)
            for side in (-1, 1)
        ),
        *(Solid("cube", (0, y, height / 2), (width, 0.1, height), paint) for y in (-0.05, length + 0.05)),
    ]


def clutter(
    rng: np.random.Generator, counts: range, low: ArrayLike, high: ArrayLike, size_m: float
) -> list[Solid]:
    """Boxes, balls and posts of up to about `size_m`, which stand on points between `low` and `high`."""
    solids = []
    for form in rng.choice(["cube", "sphere", "cylinder"], rng.choice(counts), p=[0.55, 0.2, 0.25]):
        x, y, z = size_m * rng.uniform(0.25, 1, 3)
        size = {"cube": (x, y, 1.3 * z), "sphere": (0.7 * x,) * 3, "cylinder": (x / 3, x / 3, 2 * z)}[form]
        centre = rng.uniform(np.array(low), np.array(high)) + np.array([0, 0, size[2] / 2])
        solids.append(
            Solid(str(form), centre, size, random_surface(rng, 0.06, 0.85, 0.25), rng.uniform(0, 90))
        )
    return solids


def table(rng: np.random.Generator, x: float, y: float, width: float, length: float) -> list[Solid]:
    """Its top is 0.75 m high."""
    surface = random_surface(rng, 0.15, 0.75, 0.35)
    corners = [(x + i * (width / 2 - 0.05), y + j * (length / 2 - 0.05)) for i in (-1, 1) for j in (-1, 1)]
    legs = [Solid("cylinder", (*corner, 0.36), (0.06, 0.06, 0.72), surface) for corner in corners]
    return [Solid("cube", (x, y, 0.735), (width, length, 0.03), surface), *legs]


def room(rng: np.random.Generator) -> Layout:
    width, length, height = rng.uniform([2.8, 3.4, 2.4], [5.0, 5.5, 3.0])
    solids = shell(rng, width, length, height)
    solids += table(rng, rng.uniform(-0.8, 0.8), rng.uniform(2.2, length - 0.6), 1.2, 0.7)
    solids += clutter(rng, range(3, 9), (-width / 2, 1.9, 0), (width / 2, length, 0), 1.0)
    eye = rng.uniform([-width / 4, 0.3, 0.8], [width / 4, 0.7, 1.8])
    return solids, eye, rng.uniform([-width / 2, length, 0], [width / 2, length, 1.2])


def corridor(rng: np.random.Generator) -> Layout:
    width, length, height = rng.uniform([1.3, 5.5, 2.3], [2.4, 7.2, 2.9])
    solids = shell(rng, width, length, height)
    solids += clutter(rng, range(1, 5), (-width / 2, 2, 0), (width / 2, length, 0), 0.7)
    eye = rng.uniform([-0.25, 0.4, 0.4], [0.25, 0.8, 1.6])
    return solids, eye, rng.uniform([-1, length, 0], [1, length, 1.4])


def desk(rng: np.random.Generator) -> Layout:
    """Small things on a table, at arm's length. A wall stands at most a metre behind it."""
    solids = shell(rng, 3.5, rng.uniform(2.45, 3.4), 2.6) + table(rng, 0, 2, 1.7, 0.9)
    solids += clutter(rng, range(4, 11), (-0.65, 1.75, 0.75), (0.65, 2.3, 0.75), 0.25)
    eye = rng.uniform([-0.5, 0.9, 1.1], [0.5, 1.3, 1.6])
    return solids, eye, rng.uniform([-0.2, 1.9, 0.75], [0.2, 2.2, 0.9])


def open_ground(rng: np.random.Generator) -> Layout:
    """No wall returns any light, and the ground runs on past every camera's range."""
    solids = [Solid("cube", (0, 10, -0.05), (40, 40, 0.1), random_surface(rng, 0.1, 0.45, 0.1))]
    solids += clutter(rng, range(3, 10), (-2, 1.6, 0), (2, 5, 0), 1.0)
    return solids, (0, 0, rng.uniform(0.8, 2.0)), (0, rng.uniform(1.8, 3.2), 0)


KINDS: tuple[Callable[[np.random.Generator], Layout], ...] = room, corridor, desk, open_ground


def random_place(seed: int) -> Place:
    """Consecutive seeds take the `KINDS` in turn."""
    rng = np.random.default_rng([seed, 0])
    layout = KINDS[seed % len(KINDS)](rng)
    return Place(
        *layout, view_deg=rng.uniform(55, 80), falloff=rng.uniform(0, 3), beam=rng.uniform(1.05, 1.4)
    )
