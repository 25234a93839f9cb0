"""One bounce of radiosity (Goral et al., 1984) with phasors: the light that visible patches send each other.

The camera sees each patch's light with all earlier bounces included, so one bounce suffices. Light from
outside the view is extrapolated. The simulator and the fit of the effects both use this.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from tofrecon._compute import Backend, Planes
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.multipath import _layout as layout
from tofrecon.model.multipath._patches import Patches
from tofrecon.model.multipath._radiosity import radiosity_step

# The source lights a cone up to this much wider than the view's diagonal, fading towards its rim.
_OUTER_CONE = 1.25
# The planes at the view's border go on for these shares of its side: near it, and in so many coarse rings.
_MARGIN, _FAR_MARGIN, _FAR_RINGS = 0.25, 1.0, 4
# Light that has crossed the room again is delayed by this share of the scene's distance, and spread as much.
_ROOM_DELAY, _ROOM_SPREAD = 0.3, 1.4
# The source lights little of a room, so the rest is usually this much darker than the view.
ROOM_SHARE = 0.1
# The share of its surroundings that a patch of a room sees in the image, at least.
_ENCLOSED = 0.05


@dataclass(frozen=True, eq=False)
class IndirectLight:
    """Phasors (F, ...) that indirect light adds to a patch x, with the phase of its own distance taken out.

        matte = Σ_y F_xy z(y) exp(i k (r_xy − d_x − d_y) / 2),   F_xy = A_y cos α_x cos α_y / (π r_xy² + A_y)

    z(y) is what the camera sees of patch y, all earlier bounces included. r is the distance between two
    patches, α their angles to the line between them, and A a patch's area.

    Attributes:
        matte: for a white patch, from the visible ones.
        beyond: the same from just outside the view, if the planes at its border go on.
        room: the same from all other directions, if they are as bright as the view, and later.
        glossy: from the first two, by way of a dielectric coat, which is as strong on any albedo.
        unseen: (...), the share of a patch's surroundings that lies in those other directions.
        enclosed: from 0, where no surface faces another, to 1 in a room. `room` is scaled by it.
        far_beyond: from those planes far outside the view, if the source lights all that lies before it.
    """

    matte: np.ndarray
    beyond: np.ndarray
    room: np.ndarray
    glossy: np.ndarray
    unseen: np.ndarray
    enclosed: float
    far_beyond: np.ndarray = field(default_factory=lambda: np.zeros((), np.complex64))


def indirect_light(
    backend: Backend,
    patches: Patches,
    seen: np.ndarray,
    wavenumbers: np.ndarray,
    receivers: Patches | None = None,
    senders: int = 550,
) -> IndirectLight:
    """Compute the indirect light that arrives at `receivers`, by default the `patches` themselves.

    Args:
        seen: (F, H, W), the patches' phasors, with the phase of their own distance taken out.
        receivers: another image of the same view, with places in the grid of `patches`.
        senders: so many blocks of patches send, and only the nearest are split up. A dark patch is no
            surface.
    """
    receivers = patches if receivers is None else receivers
    height, width = patches.distance_m.shape
    k, stride = wavenumbers.astype(np.float32), max(2, round(math.sqrt(height * width / senders)))
    planes = Planes(backend, (receivers.distance_m.shape[0], receivers.distance_m.shape[1]))
    leaving = seen * unit_phasor(0.5 * k[:, None, None] * patches.distance_m)
    widest = math.acos(min(float(patches.rays[2].min()), 0.9999))

    def outside(spacing: int, margin: float, is_far: bool) -> np.ndarray:
        rows, columns = _grid(height, width, spacing, math.ceil(margin * max(height, width) / spacing))
        is_outside = (rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)
        outer, border = patches.continued(rows[is_outside], columns[is_outside])
        lit = np.clip(
            (_OUTER_CONE - np.arccos(outer.rays[2].clip(-1, 1)) / widest) / (2 * _OUTER_CONE - 2), 0, 1
        )
        light = seen[:, border[0], border[1]] * (
            (1 - lit if is_far else lit) * outer.shading / patches.shading[border]
        )
        return _records(outer, light * unit_phasor(0.5 * k[:, None] * outer.distance_m), spacing**2)

    # The senders in view, just beyond it, and far beyond it.
    points, normals, place, nearness, rates, *groups = backend.to_device_together(
        *(receivers.points, receivers.normals, receivers.place, 1 / patches.points[2], k / (4 * np.pi)),
        _blocks(_records(patches, leaving, 1), stride),
        outside(stride + 1, _MARGIN, False),
        outside(round(_FAR_MARGIN * max(height, width) / _FAR_RINGS) + 1, _FAR_MARGIN, True),
    )
    packed = planes.pack(points, normals, place)
    outs = [planes.zeros(layout.SUMS + layout.SUM_FIELDS * len(k)) for _ in groups]
    for records, side, out in zip(groups, (stride, 1, 1), outs, strict=True):
        arguments = records, len(records), side, nearness, height, width, rates, len(k)
        backend.launch(radiosity_step, planes.shape, packed, *arguments, out)
    images = np.array([backend.to_host(planes.view(out)) for out in outs])
    sums = images[:, layout.SUMS :].reshape(len(groups), len(k), layout.SUM_FIELDS, *planes.shape)
    way_back = unit_phasor(-0.5 * k[:, None, None] * receivers.distance_m)
    (matte, beyond, far_beyond), (glossy, outer_glossy, _) = (
        way_back * (sums[:, :, at] + 1j * sums[:, :, at + 1]) for at in (layout.MATTE, layout.GLOSSY)
    )
    covered, outer_covered, _ = images[:, layout.COVERED]

    unseen, area = np.maximum(1 - covered - outer_covered, 0), patches.area * seen.any(axis=0) + 1e-20
    enclosed = min(
        float(1 - np.average(unseen, weights=seen.any(axis=0) + 1e-9 if receivers is patches else None))
        / _ENCLOSED,
        1,
    )
    path = 0.5 * k * np.average(patches.distance_m, weights=area)
    delay = np.exp(1j * _ROOM_DELAY * path) / (1 - 1j * _ROOM_SPREAD * path)
    room = ((leaving * area).sum(axis=(1, 2)) / area.sum() * delay * enclosed).astype(np.complex64)
    return IndirectLight(
        matte,
        beyond,
        room[:, None, None] * unseen * way_back,
        glossy + outer_glossy,
        unseen,
        enclosed,
        far_beyond,
    )


def _records(senders: Patches, leaving: np.ndarray, pixels: int) -> np.ndarray:
    """Pack the senders' records (..., fields) for the kernel. Each sender stands for so many pixels."""
    light = np.stack([leaving.real, leaving.imag], axis=1).reshape(2 * len(leaving), *leaving.shape[1:])
    fields = (
        senders.points,
        senders.normals,
        senders.place,
        (pixels * senders.area * leaving.any(axis=0))[None],
        light,
    )
    return np.moveaxis(np.concatenate(fields), 0, -1)


def _blocks(records: np.ndarray, side: int) -> np.ndarray:
    """(blocks, 1 + side², fields): the middle pixel for all of a square block, then each one for itself."""
    height, width, fields = records.shape
    if side == 1:
        return records.reshape(-1, fields)
    padded = np.pad(records, [(0, -height % side), (0, -width % side), (0, 0)], mode="edge")
    inside = np.zeros(padded.shape[:2], np.float32)
    inside[:height, :width] = 1
    parts, inside = (
        image.reshape(-1, side, padded.shape[1] // side, side, *image.shape[2:])
        .swapaxes(1, 2)
        .reshape(-1, side**2, *image.shape[2:])
        for image in (padded, inside)
    )
    blocks = np.concatenate([parts[:, [side // 2 * (side + 1)]], parts], axis=1)
    blocks[..., layout.AREA] *= np.column_stack([inside.sum(axis=1), inside])
    return blocks


def _grid(height: int, width: int, stride: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat rows and columns, `stride` apart and centred on the image, with `margin` more on each side."""
    rows, columns = (
        np.arange((side - 1) % stride // 2 - margin * stride, side + margin * stride, stride)
        for side in (height, width)
    )
    return rows.repeat(len(columns)), np.tile(columns, len(rows))
