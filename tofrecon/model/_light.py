"""Propagating a scene's light through a chain of effects, on NumPy's arrays or PyTorch's tensors."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from tofrecon.model.effects import Grid


class EffectLike(Protocol):
    """An `Effect`, or its counterpart on tensors."""

    @property
    def diffuse(self) -> bool: ...

    def __call__(self, light: Any, grid: Grid) -> Any: ...


def returned(xp: Any, wavenumbers: Any, depth: Any, amplitude: Any) -> tuple[Any, Any]:
    """The amplitude and the phase (..., F, h, w) of the light from each point. A depth of NaN sends none.

    `xp` is the arrays' library, and the `wavenumbers` are (F, 1, 1).
    """
    known = abs(depth) < math.inf
    depth, amplitude = xp.where(known, depth, 0), xp.where(known, amplitude, 0)
    if depth.ndim > 2:
        depth, amplitude = depth[..., None, :, :], amplitude[..., None, :, :]
    return amplitude, wavenumbers * depth


def propagated(effects: Sequence[EffectLike], light: Any, grid: Grid) -> tuple[list[Any], list[Any]]:
    """The light before each effect and after the last, and the same without what the diffuse ones add."""
    lights, directs = [light], [light]
    for effect in effects:
        same = directs[-1] is lights[-1]
        lights.append(effect(lights[-1], grid))
        directs.append(directs[-1] if effect.diffuse else lights[-1] if same else effect(directs[-1], grid))
    return lights, directs
