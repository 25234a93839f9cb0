"""Cutting a graph into kernels. A value that its pixel's neighbours read is stored by the kernel before."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from tofrecon._compute.fusion.graph import MASKS, Node

# Storing a value and loading it again takes about as long as so many steps.
_WORTH_KEEPING = 30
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

    @cached_property
    def rows_reached(self) -> int:
        """How many rows above or below it reads of its last array, which holds the kept planes if any."""
        reads = (data for op, _, data in self.steps if op == "pixel" and data[0] == len(self.dtypes) - 1)
        return max((abs(data[-2]) for data in reads), default=0)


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
    for at, (op, args, data) in enumerate(steps):
        if op == "neighbour" and (source := steps[args[0]])[0] == "pixel" and source[2][3:] == (0, 0):
            steps[at] = op, args, _ = "pixel", (), (*source[2][:3], *data)
        levels.append(max((levels[arg] for arg in args), default=0) + (op == "neighbour"))
    stores = [store._replace(values=tuple(index[id(value)] for value in store.values)) for store in outputs]
    due = [(max(levels[at] for at in store.values), store) for store in stores]
    kept = _kept(steps, levels, due)
    planes = {at: plane for plane, at in enumerate(kept)}
    due += [(level, Store(len(dtypes), planes[at], (at,))) for at, level in kept.items()]

    stages = []
    for level in range(max(levels) + 1):
        own = list(steps)
        for at, (op, args, data) in enumerate(steps):
            if kept.get(at, level) < level:
                own[at] = "pixel", (), (len(dtypes), planes[at], 0, 0, 0)
            elif op == "neighbour":
                own[at] = "pixel", (), (len(dtypes), planes[args[0]], 0, *data)
        its_stores = [store for when, store in due if when == level]
        stages.append(Stage(f"{name}_{level}", dtypes + "f" * bool(kept), *_needed(own, its_stores)))
    return stages, len(kept)


def _kept(steps: list[Step], levels: list[int], due: list[tuple[int, Store]]) -> dict[int, int]:
    """The steps whose values a kernel stores for later ones, and that kernel's number.

    Those are the values that neighbours read, and costly ones that several kernels would each compute.
    """
    costs: list[int] = []
    users: list[set[int]] = [set() for _ in steps]
    kept = {args[0]: levels[args[0]] for op, args, _ in steps if op == "neighbour"}
    for _, args, _ in steps:
        costs.append(1 + sum(1 if arg in kept else costs[arg] for arg in args))
    for level, store in due:
        for at in store.values:
            users[at].add(level)
    for at in reversed(range(len(steps))):
        op, args, _ = steps[at]
        if at not in kept and len(users[at]) > 1 and costs[at] > _WORTH_KEEPING and op not in MASKS:
            kept[at] = min(users[at])
        for arg in () if op == "neighbour" else args:
            users[arg] |= {kept[at]} if at in kept else users[at]
    return kept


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
