"""A path tracer that keeps each path's length. Mitsuba 3 finds the hits and evaluates the materials."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .light import RAYS, Light, wavenumber
from .places import Place, Solid, Surface, random_place

OLDEST_LLVM = 19
PATHS_PER_RAY = 16
# A path's detour is rounded to this, which is under 0.01 rad at 200 MHz.
DETOUR_STEP_M = 0.002


class Hits(NamedTuple):
    """What rays meet, with the rays along the last axis. A miss has an infinite distance and no light.

    `light` comes straight from the source and leaves along the ray. A path that goes on starts at `origin`,
    in the direction `onward`, and its light counts `weight` times.
    """

    distance: np.ndarray
    normal: np.ndarray
    albedo: np.ndarray
    light: np.ndarray
    origin: np.ndarray
    onward: np.ndarray
    weight: np.ndarray


@cache
def mitsuba() -> Any:
    """The module, set up for many rays at once on the CPU."""
    try:
        import drjit as dr
        import mitsuba as mi
    except ImportError:
        raise SystemExit('rendering needs Mitsuba 3: pip install ".[benchmark]"') from None
    # LLVM 15 and 16 load, and then abort the process in the first render.
    if not dr.has_backend(dr.JitBackend.LLVM) or dr.detail.llvm_version()[0] < OLDEST_LLVM:
        raise SystemExit(
            f"Mitsuba needs LLVM {OLDEST_LLVM} or later, as from `apt install libllvm19` or "
            "`brew install llvm`. If it is installed, set DRJIT_LIBLLVM_PATH to the library's file."
        )
    mi.set_variant("llvm_ad_mono")
    # Small kernels, one for each material, serve all places. A single large one is compiled for each bounce.
    dr.set_flag(dr.JitFlag.SymbolicCalls, False)
    return mi


def _material(surface: Surface, size: np.ndarray) -> dict[str, Any]:
    mi = mitsuba()
    if surface.roughness:
        albedo = float(surface.albedo.mean())
        return {"type": "roughplastic", "diffuse_reflectance": albedo, "alpha": surface.roughness}
    repeats = float(size.max() / 2)
    texture = {
        "type": "bitmap",
        "bitmap": mi.Bitmap(surface.albedo.astype(np.float32)),
        "raw": True,
        "to_uv": mi.ScalarTransform3f().scale([repeats, repeats]),
    }
    return {"type": "diffuse", "reflectance": texture}


def _shapes(solid: Solid) -> Iterator[dict[str, Any]]:
    mi, size = mitsuba(), np.array(solid.size, float)
    frame = mi.ScalarTransform4f().translate(np.array(solid.centre, float).tolist())
    frame = frame.rotate([0, 0, 1], solid.turn_deg).scale((size / 2).tolist())
    bsdf = mi.load_dict(_material(solid.surface, size))
    if solid.form == "cylinder":
        # Mitsuba's is an open tube from z = 0 to 1.
        yield {"type": "cylinder", "to_world": frame.translate([0, 0, -1]).scale([1, 1, 2]), "bsdf": bsdf}
        yield {"type": "disk", "to_world": frame.translate([0, 0, 1]), "bsdf": bsdf}
    else:
        yield {"type": solid.form, "to_world": frame, "bsdf": bsdf}


class Tracer:
    """A place in Mitsuba, and its camera's `rays` (3, rows × columns)."""

    def __init__(self, place: Place, shape: tuple[int, int]) -> None:
        self.place, self.eye = place, np.array(place.eye, np.float32)[:, None]
        shapes = [shape for solid in place.solids for shape in _shapes(solid)]
        # Otherwise, a ray can slip between the two triangles of a face.
        scene = {"type": "scene", "embree_use_robust_intersections": True}
        self.scene = mitsuba().load_dict(scene | {f"shape{index}": each for index, each in enumerate(shapes)})
        ahead = np.subtract(place.target, place.eye)
        right = np.cross(ahead, [0, 0, 1])
        axes = np.array([right, np.cross(ahead, right), ahead])
        self.axes = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).astype(np.float32)
        self.focal_px = shape[1] / 2 / np.tan(np.radians(place.view_deg / 2))
        self.beam = place.beam * np.array(shape[::-1])[:, None] / 2 / self.focal_px
        y, x = ((np.arange(RAYS * side) + 0.5) / RAYS - side / 2 for side in shape)
        rays = self.axes.T @ np.reshape(np.broadcast_arrays(x, y[:, None], self.focal_px), (3, -1))
        self.rays = (rays / np.linalg.norm(rays, axis=0)).astype(np.float32)

    def _irradiance(self, points: np.ndarray) -> np.ndarray:
        """On a surface that faces the source, whose intensity is 1 on its axis."""
        local = self.axes @ (points - self.eye)
        inside = (abs(local[:2]) < self.beam * local[2]).all(axis=0)
        distance = np.linalg.norm(local, axis=0).clip(1e-3)
        return inside * (local[2].clip(0) / distance) ** self.place.falloff / distance**2

    def trace(self, origins: np.ndarray, directions: np.ndarray, chance: np.ndarray) -> Hits:
        """`chance` (3, rays) is uniform in [0, 1), and chooses the onward direction."""
        mi = mitsuba()
        import drjit as dr

        def floats(rows: np.ndarray) -> list[Any]:
            return [mi.Float(np.ascontiguousarray(row, np.float32)) for row in rows]

        hit = self.scene.ray_intersect(
            mi.Ray3f(mi.Point3f(*floats(origins)), mi.Vector3f(*floats(directions)))
        )
        found, bsdf, context = hit.is_valid(), hit.bsdf(), mi.BSDFContext()
        to_source = hit.spawn_ray_to(mi.Point3f(*floats(self.eye)))
        lit = found & ~self.scene.ray_test(to_source, found)
        reflected = bsdf.eval(context, hit, hit.to_local(to_source.d), lit)
        lobe, *square = floats(chance)
        sample, weight = bsdf.sample(context, hit, lobe, mi.Point2f(*square), found)
        onward = hit.spawn_ray(hit.to_world(sample.wo))
        albedo = bsdf.eval_diffuse_reflectance(hit, found)
        parts = hit.t, hit.n, albedo[0], reflected[0], onward.o, onward.d, weight[0]
        dr.eval(parts)
        hits = Hits(*(np.nan_to_num(np.array(part), posinf=np.inf) for part in parts))
        points = origins + np.where(np.isfinite(hits.distance), hits.distance, 0) * directions
        return hits._replace(light=hits.light * self._irradiance(points))


def _indirect(
    tracer: Tracer, frequencies_mhz: Sequence[int], rng: np.random.Generator, most_bounces: int
) -> np.ndarray:
    """(rays, F): the phasors of all light that has bounced more than once, relative to the direct phase.

    A path ends by Russian roulette, which leaves the sum unbiased.
    """
    count = tracer.rays.shape[1]
    ray = np.repeat(np.arange(count), PATHS_PER_RAY)
    # A ray's paths leave on a randomly shifted lattice, which covers the directions more evenly than chance.
    lattice = np.arange(PATHS_PER_RAY) * np.array([[np.sqrt(2)], [1 / PATHS_PER_RAY], [(np.sqrt(5) - 1) / 2]])
    chance = (rng.random((3, count, 1)) + lattice[:, None]).reshape(3, -1) % 1
    hits = tracer.trace(tracer.eye, tracer.rays[:, ray], chance)
    weight, length, found = hits.weight, -hits.distance, []
    for bounce in range(2, most_bounces + 1):
        survival = (weight > 0) if bounce == 2 else np.minimum(2 * weight, 0.9)
        alive = np.flatnonzero(rng.random(len(ray)) < survival)
        if len(alive) < 2:
            break
        ray, weight, length = ray[alive], weight[alive] / survival[alive], length[alive]
        hits = tracer.trace(
            hits.origin[:, alive], hits.onward[:, alive], rng.random((3, len(ray)), np.float32)
        )
        length, lit = length + hits.distance, hits.light > 0
        detour = (length[lit] + np.linalg.norm(hits.origin[:, lit] - tracer.eye, axis=0)) / 2
        found.append(
            ((weight * hits.light)[lit], ray[lit], np.rint(detour.clip(0) / DETOUR_STEP_M).astype(int))
        )
        weight = weight * hits.weight
    if not found:
        return np.zeros((count, len(frequencies_mhz)), complex)
    light, ray, step = map(np.concatenate, zip(*found, strict=True))
    detours = DETOUR_STEP_M * np.arange(step.max(initial=0) + 1)
    histogram = sparse.csr_array((light / PATHS_PER_RAY, (ray, step)), shape=(count, len(detours)))
    return histogram @ np.exp(1j * np.outer(detours, [wavenumber(mhz) for mhz in frequencies_mhz]))


def _denoised(
    indirect: np.ndarray, albedo: np.ndarray, points: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Average the arriving light along each surface, over about 1.6 pixels, and keep the albedo's texture.

    The images are (rows, columns, channels). Left in, the paths' noise would pass for a flaw of the camera.
    """
    sums = np.concatenate([indirect, albedo], axis=-1).astype(np.complex64)
    for stride in 1, 2, 4:
        for ahead, behind in (np.s_[stride:], np.s_[:-stride]), (np.s_[:, stride:], np.s_[:, :-stride]):
            step, normal = points[ahead] - points[behind], normals[ahead]
            on_plane = abs((step * normal).sum(axis=-1)) < 0.2 * np.linalg.norm(step, axis=-1)
            share = (on_plane & ((normal * normals[behind]).sum(axis=-1) > 0.9))[..., None] / np.float32(4)
            flow = share * (sums[ahead] - sums[behind])
            sums[ahead] -= flow
            sums[behind] += flow
    return sums[..., :-1] * albedo / sums[..., -1:].real.clip(1e-6)


def render(
    place: Place, shape: tuple[int, int], frequencies_mhz: Sequence[int], most_bounces: int = 100
) -> Light:
    """The light on a sensor of `shape`."""
    tracer = Tracer(place, shape)

    def image(values: np.ndarray) -> np.ndarray:
        return values.T.reshape(RAYS * shape[0], RAYS * shape[1], -1)

    first = tracer.trace(tracer.eye, tracer.rays, np.zeros_like(tracer.rays))
    found = np.isfinite(first.distance)
    depth, direct = image(np.where(found, first.distance, 0)), image(first.light)
    indirect = image(_indirect(tracer, frequencies_mhz, np.random.default_rng(0), most_bounces).T)
    total = direct + _denoised(indirect, image(first.albedo), depth * image(tracer.rays), image(first.normal))
    phasors = {
        mhz: (total[..., index] * np.exp(1j * wavenumber(mhz) * depth[..., 0])).astype(np.complex64)
        for index, mhz in enumerate(frequencies_mhz)
    }
    return Light(np.where(image(found), depth, np.nan)[..., 0], direct[..., 0], phasors, tracer.focal_px)


def rendered_place(seed: int, shape: tuple[int, int], frequencies_mhz: Sequence[int], folder: Path) -> Light:
    """Read from `folder`, unless the arguments or the rendering code have changed."""
    sources = [Path(__file__).with_name(f"{name}.py") for name in ("light", "places", "render")]
    recipe = repr((shape, list(frequencies_mhz), [source.read_text("utf-8") for source in sources]))
    path = folder / f"place-{seed}-{hashlib.sha256(recipe.encode()).hexdigest()[:8]}.npz"
    if not path.exists():
        light = render(random_place(seed), shape, frequencies_mhz)
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        stack = np.array(list(light.phasors.values()))
        np.savez(partial, depth=light.depth, direct=light.direct, phasors=stack, focal_px=light.focal_px)
        partial.replace(path)
    with np.load(path) as file:
        phasors = dict(zip(frequencies_mhz, file["phasors"], strict=True))
        return Light(file["depth"], file["direct"], phasors, float(file["focal_px"]))
