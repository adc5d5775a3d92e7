"""How boxes of leaves are cut in two, and which rank gets which."""

import math
from dataclasses import dataclass

Shape = tuple[int, ...]


def bisect(shape: Shape, ranks: range) -> tuple[int, int, range, range]:
    """Cut a box that `ranks` share: the axis, the leaves before the cut, and each part's ranks."""
    axis = shape.index(max(shape))
    length, count = shape[axis], len(ranks)
    if count == 1:
        return axis, length // 2, ranks, ranks
    cut = min(max(round(length * (count // 2) / count), 1), length - 1)
    layer = math.prod(shape) // length
    # Ranks in proportion to leaves, and at least one leaf for each rank.
    fewest, most = max(1, count - layer * (length - cut)), min(count - 1, layer * cut)
    first = min(max(round(count * cut / length), fewest), most)
    return axis, cut, ranks[:first], ranks[first:]


def replaced(values: Shape, axis: int, value: int) -> Shape:
    """`values` with another entry at `axis`."""
    return (*values[:axis], value, *values[axis + 1 :])


@dataclass(frozen=True)
class Lattice:
    """A box of a grid's leaves: the position of its first leaf, and its leaves along each axis."""

    start: Shape
    shape: Shape

    @property
    def slices(self) -> tuple[slice, ...]:
        """The box, as slices of the grid's leaves."""
        return tuple(slice(s, s + n) for s, n in zip(self.start, self.shape, strict=True))


def lattice_of(leaves: Shape, rank: int, size: int) -> Lattice:
    """The box that `rank` holds alone."""
    if size > math.prod(leaves):
        raise ValueError(
            f"comm has {size} ranks, but the grid has only {math.prod(leaves)} leaves. "
            "Use at most one rank per leaf."
        )
    start, shape, ranks = (0,) * len(leaves), leaves, range(size)
    while len(ranks) > 1:
        axis, cut, first, second = bisect(shape, ranks)
        if rank in first:
            shape, ranks = replaced(shape, axis, cut), first
        else:
            start = replaced(start, axis, start[axis] + cut)
            shape, ranks = replaced(shape, axis, shape[axis] - cut), second
    return Lattice(start, shape)
