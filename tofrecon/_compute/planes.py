"""The padded image layout that all kernels share."""

from dataclasses import dataclass
from typing import Any

from tofrecon._compute.backend import Backend
from tofrecon._compute.layout import BORDER, pitch_of


@dataclass(frozen=True)
class Planes:
    """Stacks of float32 images of one `shape`, stored as (height + 2 BORDER, count, pitch).

    A row holds that row of every plane, so a kernel that sweeps the rows reads memory in order.
    """

    backend: Backend
    shape: tuple[int, int]

    def zeros(self, count: int = 1) -> Any:
        return self.backend.zeros((self.shape[0] + 2 * BORDER, count, pitch_of(self.shape[1])))

    def empty(self, count: int) -> Any:
        """Planes that are uninitialized, padding included. No stencil may read them."""
        return self.backend.empty((self.shape[0] + 2 * BORDER, count, pitch_of(self.shape[1])))

    def view(self, planes: Any) -> Any:
        """The images without their padding, (count, height, width), sharing memory with `planes`."""
        return planes[BORDER:-BORDER, :, : self.shape[1]].transpose(1, 0, 2)

    def pack(self, *stacks: Any) -> Any:
        """Planes that hold these host or device images, or stacks of images, in order."""
        stacks = tuple(stack.reshape(-1, *self.shape) for stack in self.backend.to_device_together(*stacks))
        planes, start = self.zeros(sum(len(stack) for stack in stacks)), 0
        for stack in stacks:
            self.view(planes)[start : start + len(stack)] = stack
            start += len(stack)
        return planes

    def total(self, planes: Any, index: int = 0) -> float:
        """The sum of one image."""
        return float(self.total_on_device(planes, index))

    def total_on_device(self, planes: Any, index: int = 0) -> Any:
        """The sum of one image as a number on the device, which spares a transfer."""
        return self.view(planes)[index].sum(dtype="float64")
