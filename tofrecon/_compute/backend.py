"""The interface that the CPU and CUDA back ends implement: arrays, transfers and kernel launches."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tofrecon._compute.fusion.stages import Stage
from tofrecon._compute.lanes import Kernel
from tofrecon.errors import InputError


class Backend(ABC):
    """Arrays and kernel launches on one device.

    A kernel covers a grid of `shape` = (height, width) and receives these two numbers before its own
    arguments. Those are C-contiguous device arrays, passed as pointers; Python ints and bools, passed
    as integers; Python floats, passed as float32; and `Scratch`. No grid point may read what another writes.
    """

    name: str
    xp: Any

    @abstractmethod
    def zeros(self, shape: tuple[int, ...]) -> Any:
        """A float32 array, aligned for vector loads."""

    @abstractmethod
    def empty(self, shape: tuple[int, ...]) -> Any:
        """A float32 array like that of `zeros`, but uninitialized."""

    @abstractmethod
    def to_device(self, array: Any, dtype: Any = np.float32) -> Any:
        """A C-contiguous device array with the values of a host or device array; it may be the same one."""

    @abstractmethod
    def to_host(self, array: Any) -> np.ndarray: ...

    def to_device_together(self, *arrays: Any) -> list[Any]:
        """Bring several arrays to the device in one transfer."""
        return [self.to_device(array) for array in arrays]

    def to_host_together(self, *arrays: Any) -> list[np.ndarray]:
        """Contiguous host arrays from device arrays of one type, in one transfer."""
        return [np.asarray(array, order="C") for array in arrays]

    @abstractmethod
    def resident(self, array: Any) -> np.ndarray:
        """A host or device array that will not change, as a read-only image for NumPy and kernels alike."""

    @abstractmethod
    def operand(self, image: Any) -> Any:
        """A host, device or resident image on the device, in its own type. It need not be contiguous."""

    @abstractmethod
    def launch(self, kernel: Kernel | Stage, shape: tuple[int, int], *args: Any) -> None:
        """Run a kernel. A `Stage` takes a list of its uniform numbers, and then arrays with a `layout`."""

    def launch_stages(
        self,
        stages: list[Stage],
        kept_planes: int,
        shape: tuple[int, int],
        uniforms: list[float],
        *arrays: Any,
    ) -> None:
        """Launch a fused function's kernels in order, with the planes that they pass on to each other."""
        kept = [self.xp.empty((kept_planes, *shape), np.float32)] if kept_planes else []
        for stage in stages:
            self.launch(stage, shape, uniforms, *arrays, *kept)

    def alternate(
        self, first: Kernel, second: Kernel, count: int, shape: tuple[int, int], *args: Any
    ) -> None:
        """Launch `first` then `second`, `count` times over.

        A row of `first` may read what `second` wrote in that row and the one above, and a row of
        `second` what `first` wrote in that row and the one below. The CPU reorders rows within that rule.
        """
        for _ in range(count):
            self.launch(first, shape, *args)
            self.launch(second, shape, *args)

    @abstractmethod
    def free_bytes(self) -> int: ...

    def require_memory(self, needed_bytes: float, remedy: str) -> None:
        """Refuse a job that would not fit."""
        free = self.free_bytes()
        if needed_bytes > free:
            raise InputError(
                f"this job needs about {needed_bytes / 1e9:.1f} GB of {self.name} memory, "
                f"but {free / 1e9:.1f} GB are free; {remedy}"
            )
