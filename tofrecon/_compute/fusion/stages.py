"""Cutting a graph into kernels. A value that its pixel's neighbours read is stored by the kernel before."""

from collections.abc import Iterable, Iterator, Sequence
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
    """A kernel of (height, width, uniforms, *arrays, *sides): each array's height and width come last.

    Attributes:
        dtypes: the arrays' NumPy codes.
        steps: "pixel" reads (array, plane, part, down, right), and "lookup" (array, plane, part) at a row
            and a column. Both repeat the border.
    """

    name: str
    dtypes: str
    steps: tuple[Step, ...]
    stores: tuple[Store, ...]

    @cached_property
    def reach(self) -> int:
        """How many columns to either side it reads."""
        return max((abs(data[-1]) for op, _, data in self.steps if op == "pixel"), default=0)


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
        nodes: list[Node] = []
        for at, (op, args, data) in enumerate(steps):
            if at in kept and levels[at] < level:
                nodes.append(Node("pixel", data=(len(dtypes), kept[at], 0, 0, 0)))
            elif op == "neighbour":
                nodes.append(Node("pixel", data=(len(dtypes), kept[args[0]], 0, *data)))
            else:
                nodes.append(Node(op, *(nodes[arg] for arg in args), data=data))
        due = [store for store in stores if max(levels[at] for at in store.values) == level]
        own, place = _distinct_steps(nodes[at] for store in due for at in store.values)
        due = [store._replace(values=tuple(place[id(nodes[at])] for at in store.values)) for store in due]
        stages.append(Stage(f"{name}_{level}", f"{dtypes}f", tuple(own), tuple(due)))
    return stages, len(kept)


def _distinct_steps(roots: Iterable[Node]) -> tuple[list[Step], dict[int, int]]:
    """Each computation once, and the step of each node's id."""
    steps: dict[Step, int] = {}
    index: dict[int, int] = {}
    for node in _depth_first(roots):
        step = node.op, tuple([index[id(arg)] for arg in node.args]), node.data
        index[id(node)] = steps.setdefault(step, len(steps))
    return list(steps), index


def _depth_first(roots: Iterable[Node]) -> Iterator[Node]:
    """Each node after its arguments. In this order few values are alive at once."""
    seen: set[int] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack += [(arg, False) for arg in node.args[::-1]]
