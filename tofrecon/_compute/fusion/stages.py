"""Cutting a graph into kernels. A value that its pixel's neighbours read is stored by the kernel before."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from tofrecon._compute.fusion.graph import Node

# The pixels that the CPU computes at once.
LANES = 8
# An operation, the indices of the earlier steps that it takes, and its constant.
Step = tuple[str, tuple[int, ...], Any]


class Store(NamedTuple):
    """One value, or the two parts of a complex one, for a plane of an array."""

    array: int
    plane: int
    values: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Stage:
    """A kernel of uniform numbers, and of arrays that each come with their `layout`.

    Attributes:
        dtypes: the arrays' NumPy codes.
        steps: "pixel" reads (array, plane, part, down, right), and "lookup" (array, plane, part) at a row
            and a column. Both repeat the border.
    """

    name: str
    dtypes: str
    steps: tuple[Step, ...]
    stores: tuple[Store, ...]
    lanes_on_gpu = 1

    @cached_property
    def codes(self) -> tuple[str, ...]:
        """The `entries.Codes` of the height and the width, each array and its layout, and the uniforms."""
        uniforms = max((data + 1 for op, _, data in self.steps if op == "uniform"), default=0)
        arrays = (code for dtype in self.dtypes for code in ("P" + dtype, *"qqqq"))
        return "q", "q", *arrays, *"f" * uniforms

    @cached_property
    def reach(self) -> int:
        """How many columns to either side it reads."""
        return max((abs(data[-1]) for op, _, data in self.steps if op == "pixel"), default=0)


def layout(array: Any) -> tuple[int, int, int, int] | None:
    """The height, the width, and the elements from plane to plane and row to row; None if they vary."""
    height, width = array.shape[-2:]
    if array.flags.c_contiguous:
        return height, width, height * width, width
    *planes, row, column = (stride // array.itemsize for stride in array.strides)
    if column != 1 or len(planes) > 1 or min([*planes, row]) < 0:
        return None
    return height, width, sum(planes), row


def staged(name: str, dtypes: str, outputs: Sequence[Store]) -> tuple[list[Stage], int]:
    """The kernels in order, and how many planes they need in a further float32 array, which comes last."""
    steps, index = _distinct_steps(value for store in outputs for value in store.values)
    levels: list[int] = []
    kept: dict[int, int] = {}
    for at, (op, args, data) in enumerate(steps):
        if op == "neighbour" and (source := steps[args[0]])[0] == "pixel" and source[2][3:] == (0, 0):
            steps[at] = op, args, _ = "pixel", (), (*source[2][:3], *data)
        levels.append(max((levels[arg] for arg in args), default=0) + (op == "neighbour"))
        if op == "neighbour":
            kept.setdefault(args[0], len(kept))
    stores = [store._replace(values=tuple(index[id(value)] for value in store.values)) for store in outputs]
    stores += [Store(len(dtypes), plane, (at,)) for at, plane in kept.items()]

    stages = []
    for level in range(max(levels) + 1):
        own = list(steps)
        for at, (op, args, data) in enumerate(steps):
            if at in kept and levels[at] < level:
                own[at] = "pixel", (), (len(dtypes), kept[at], 0, 0, 0)
            elif op == "neighbour":
                own[at] = "pixel", (), (len(dtypes), kept[args[0]], 0, *data)
        due = [store for store in stores if max(levels[at] for at in store.values) == level]
        stages.append(Stage(f"{name}_{level}", dtypes + "f" * bool(kept), *_needed(own, due)))
    return stages, len(kept)


def _needed(steps: list[Step], stores: list[Store]) -> tuple[tuple[Step, ...], tuple[Store, ...]]:
    """Only the steps that these stores depend on, and the stores with their new indices."""
    needed = {at for store in stores for at in store.values}
    for at in reversed(range(len(steps))):
        if at in needed:
            needed.update(steps[at][1])
    place = {at: index for index, at in enumerate(sorted(needed))}
    return (
        tuple((steps[at][0], tuple([place[arg] for arg in steps[at][1]]), steps[at][2]) for at in place),
        tuple(store._replace(values=tuple(place[at] for at in store.values)) for store in stores),
    )


def _distinct_steps(roots: Iterable[Node]) -> tuple[list[Step], dict[int, int]]:
    """Each computation once, and the step of each node's id. Depth first, few values are alive at once."""
    steps: dict[Step, int] = {}
    index: dict[int, int] = {}
    stack = list(roots)[::-1]
    while stack:
        node = stack[-1]
        if id(node) in index:
            stack.pop()
        elif waiting := [arg for arg in node.args if id(arg) not in index]:
            stack += waiting[::-1]
        else:
            step = node.op, tuple([index[id(arg)] for arg in node.args]), node.data
            index[id(stack.pop())] = steps.setdefault(step, len(steps))
    return list(steps), index
