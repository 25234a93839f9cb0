"""The options of a reconstruction, as one frozen and checked dataclass."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array
from tofrecon.model.effects import Effect

METHODS = ("auto", "paper", "closed-form", "matched", "filtered")
PENALTIES = ("tv", "quadratic", "huber", "charbonnier")


@dataclass(frozen=True)
class Settings:
    """The options of `reconstruct`, which describes them."""

    method: str = "auto"
    upsample: int | None = None
    depth_range_m: tuple[float, float] | None = None
    alpha: float | None = None
    smoothness: float = 1.0
    multipath: str = "auto"
    self_calibrate: str = "auto"
    motion: str = "auto"
    exposure_times: tuple[float, ...] | None = None
    temporal: bool = False
    fast: bool = False
    penalty: str = "tv"
    effects: tuple[Effect, ...] = ()

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Pick the settings out of a function's or a command's arguments, which hold other things too."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def __post_init__(self) -> None:
        if self.exposure_times is not None:
            times = tuple(finite_array("exposure_times", self.exposure_times).ravel().tolist())
            object.__setattr__(self, "exposure_times", times)
        if not isinstance(self.effects, list | tuple) or not all(
            isinstance(each, Effect) for each in self.effects
        ):
            raise InputError("effects must be a list of tofrecon.model.effects.Effect objects")
        object.__setattr__(self, "effects", tuple(self.effects))
        if self.effects and self.method != "auto":
            raise InputError(f"only the method 'auto' fits effects, and {self.method!r} leaves them in")
        method, alpha = self.method, self.alpha
        if method not in METHODS:
            raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
        if method != "paper" and alpha is not None:
            raise InputError(
                f"alpha belongs to the method 'paper'; choose that, or use smoothness with {method!r}"
            )
        if alpha is not None and not 0 <= alpha < math.inf:
            raise InputError(f"alpha is {alpha}; give 0 or a positive number, such as 0.4")
        if not 1e-3 <= self.smoothness <= 1e3:
            raise InputError(
                f"the smoothness is {self.smoothness}; give a factor from 0.001 to 1000, such as 2"
            )
        if self.multipath not in ("auto", "on", "off"):
            raise InputError(f"multipath is {self.multipath!r}; choose 'auto', 'on' or 'off'")
        if self.multipath == "on" and method != "auto":
            raise InputError(f"only the method 'auto' removes multipath, and {method!r} leaves it in")
        if self.self_calibrate not in ("auto", "off"):
            raise InputError(f"self_calibrate is {self.self_calibrate!r}; choose 'auto' or 'off'")
        if self.motion not in ("auto", "off"):
            raise InputError(f"motion is {self.motion!r}; choose 'auto' or 'off'")
        if self.temporal not in (False, True):
            raise InputError(f"temporal is {self.temporal!r}; give True or False")
        if self.fast not in (False, True):
            raise InputError(f"fast is {self.fast!r}; give True or False")
        if self.fast and method != "auto":
            raise InputError(f"fast belongs to the method 'auto'; choose that, or run {method!r} without it")
        if self.penalty not in PENALTIES:
            raise InputError(f"there is no penalty {self.penalty!r}; choose from {', '.join(PENALTIES)}")
        if self.penalty != "tv" and method != "paper":
            raise InputError(
                f"the penalty belongs to the method 'paper'; choose that, or run {method!r} without it"
            )
