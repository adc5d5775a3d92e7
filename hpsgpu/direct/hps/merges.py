"""Joining boxes: the Schur complement of their Dirichlet-to-Neumann (DtN) operators."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from ...backend import Array, Backend, Step
from ...backend.kernels import Chain, Gather, Kernel, Sum, Term, Together
from ...discrete.system import LinearSystem
from .build import Build
from .precision import Dtypes, in_precision, plan_keep
from .tree import Group, ScatteredChild

_NOWHERE = -(1 << 60)
_KEPT_INDICES = 200_000  # from one build to the next; more would outgrow the operators


@dataclass(frozen=True)
class Merge:
    """One group's merges. The first axis counts batches: 1 where all boxes are alike."""

    jump_to_flux: Array  # (batches, interface, exterior): the way up
    to_interface: Array  # (batches, interface + exterior, interface): from jump and exterior, down


class WallTerms:
    """A system's wall rows, for operators that are `built` in one dtype and `working` in another.

    Attributes:
        robin: `(wall faces + 2, width)`: what the wall's condition adds to the diagonal. The first
            row is for faces that are not on a wall, and the last for padding, which is as if fixed.
        free: In the same shape, 0 on a fixed face and 1 elsewhere.
        of_data: `(wall faces, components, face_size)`. A fixed value is used as it is; any other
            is this share of the flux on its face.
    """

    def __init__(self, system: LinearSystem, built: np.dtype, working: np.dtype) -> None:
        rows, upload = system.wall_rows, system.layout.backend.asarray
        robin = np.zeros((2 + system.walls.count, *rows.robin.shape[::2]), built)
        robin[1:-1] = rows.robin.swapaxes(0, 1)
        self.robin = upload(robin.reshape(len(robin), -1))
        free = np.concatenate([[True], ~rows.fixed, [False]])
        self.free = upload(free[:, None].repeat(robin[0].size, 1), built)
        self.of_data = upload(
            np.where(rows.fixed[:, None], 1, -rows.weight).swapaxes(0, 1), working
        )


def merge(
    build: Build, group: Group, children: list[Array], dtn: Array, walls: WallTerms, dtypes: Dtypes
) -> Merge:
    """The merges of `group`. Its boxes' DtN operators go to `dtn`, from those of the `children`.

    Let `T` be the sum of the children's operators, split into interface `i` and exterior `e`. The
    flux on the interface must vanish: `u_i T_ii + u_e T_ei + jump = 0`. So the parent's operator is
    `T_ee - T_ei inv(T_ii) T_ie`.
    """
    count, dtype, width = group.batches.count, children[0].dtype, walls.robin.shape[1]
    backend, (stored, working) = build.backend, dtypes
    i, e = group.interface.shape[1] * width, group.exterior.shape[1] * width
    result = Merge(backend.empty((count, i, e), stored), backend.empty((count, i + e, i), stored))

    def plan(part: slice) -> Iterator[Step]:
        blocks = _Blocks(backend, group, part, width, dtype)
        yield from blocks.plan_children(children)
        if i:
            up, down = (in_precision(backend, a[part], dtype) for a in vars(result).values())
            inverse, from_exterior = down[:, :i], down[:, i:]
            ii = yield from blocks.plan("interface", "interface", (i, i), -1.0)
            numbers = None if group.walls is None else backend.asarray(group.walls[part] + 1)
            yield from _plan_inverse(backend, ii, walls, numbers, inverse)
            del ii
        if i and e:
            ei = yield from blocks.plan("exterior", "interface", (e, i))
            ie = yield from blocks.plan("interface", "exterior", (i, e))
            yield backend.plan_apply(ei, inverse, from_exterior)
            yield backend.plan_apply(inverse, ie, up)
            yield backend.plan_apply(ei, up, dtn[part])
        else:
            yield backend.plan_clear(dtn[part])
        yield from blocks.plan_adding("exterior", "exterior", dtn[part], 1.0)
        if i:
            yield from plan_keep(up, result.jump_to_flux[part], working)
            yield from plan_keep(down, result.to_interface[part], working)

    build.merge(plan, group, max(1, (i + e) ** 2) * dtype.itemsize)
    return result


def _plan_inverse(
    backend: Backend, negated: Array, walls: WallTerms, numbers: Array, out: Array
) -> Iterator[Step]:
    """From `-T_ii` to its inverse, with zero in the rows and columns of fixed faces."""
    if numbers is None:
        yield backend.plan_invert(negated, out)
        return
    count, size, _ = negated.shape
    robin, free = (backend.take(a, numbers).reshape(count, -1) for a in (walls.robin, walls.free))
    yield Sum([Term(negated, factors=(free[:, None], free[:, :, None]))], negated[None])
    yield Sum([Term(free - 1 - robin)], negated.reshape(1, count, -1)[..., :: size + 1], add=True)
    yield backend.plan_invert(negated, out)
    yield Sum([Term(out, factors=(free[:, None],))], out[None])


class _Blocks:
    """The sum of the children's operators, block by block, for some batches of a group."""

    def __init__(
        self, backend: Backend, group: Group, part: slice, width: int, dtype: np.dtype
    ) -> None:
        self._backend, self._group, self._part = backend, group, part
        self._width, self._dtype = width, dtype
        self._count = len(range(group.batches.count)[part])
        self._operators: list[Array] = []
        self._known: Array = None  # the `_index` of a scattered child

    def plan_children(self, stacks: list[Array]) -> Iterator[Step]:
        """Take each child's operators out of those of its group; as a view, where they lie so."""
        for child, stack in zip(self._group.children, stacks, strict=True):
            if isinstance(child, ScatteredChild):
                self._operators.append(stack.reshape(-1, self._width))
                continue
            index = child.batch[self._part]
            if (index == index[0]).all() or (index[1:] == index[:-1] + 1).all():
                self._operators.append(stack[int(index[0]) : int(index[-1]) + 1])
            else:
                own = self._backend.empty((len(index), *stack.shape[1:]), self._dtype)
                self._operators.append(own)
                yield partial(self._backend.gather, stack, self._backend.asarray(index), own)

    def plan(
        self, rows: str, columns: str, shape: tuple[int, int], weight: float = 1.0
    ) -> Generator[Step, None, Array]:
        """Make and return the block from the values on `rows` to the flux on `columns`."""
        block = self._backend.empty((self._count, *shape), self._dtype)
        if isinstance(child := self._group.children[0], ScatteredChild):
            yield from self._plan_scattered(child, rows, columns, block)
            yield from [Sum([Term(block, weight)], block[None])] * (weight != 1)
        else:
            yield self._backend.plan_clear(block)
            yield from self.plan_adding(rows, columns, block, weight)
        return block

    def plan_adding(self, rows: str, columns: str, target: Array, weight: float) -> Iterator[Step]:
        """Add that block to `target`."""
        target, children = target[None], list[Kernel]()
        for child, operators in zip(self._group.children, self._operators, strict=True):
            if isinstance(child, ScatteredChild):
                block = yield from self.plan(rows, columns, target.shape[2:])
                children += [Sum([Term(block, weight)], target, add=True)] * bool(block.size)
                continue
            sums = [
                Sum([Term(operators[:, a, b], weight)], target[..., to_a, to_b], add=True)
                for (a, to_a), (b, to_b) in product(child.runs[rows], child.runs[columns])
            ]
            children.append(Together(sums))
        yield Chain(children)

    def _plan_scattered(
        self, child: ScatteredChild, rows: str, columns: str, out: Array
    ) -> Iterator[Step]:
        if not out.size:
            return
        key = self._part.start, self._part.stop
        if (known := child.known.get(key, self._known)) is None:
            known = self._known = self._backend.asarray(self._index(child))
            if known.size < _KEPT_INDICES:
                child.known[key] = known
        inner = self._group.interface.shape[1]
        down, across = (
            slice(inner * unit) if name == "interface" else slice(inner * unit, None)
            for name, unit in ((rows, self._width), (columns, 1))
        )
        index = known[:, :, down, across]
        yield Gather(self._operators[0], index, out.reshape(*index.shape[1:], self._width))

    def _index(self, child: ScatteredChild) -> np.ndarray:
        """`(terms, boxes, rows, faces)`: where to find the part of a row that belongs to a face."""
        width, groups = self._width, child.groups
        box, place = np.divmod(child.sources[:, self._part], child.stride)
        which, offsets = child.which[box], np.cumsum([0, *(group.pairs for group in groups)])
        faces = np.array([group.exterior.shape[1] for group in groups])[which]
        first = (offsets[which] + (child.batch[box] * faces + place) * faces) * width
        rows = first[..., None] + faces[..., None] * np.arange(width)
        # A row's term takes those columns that its child has. Round a periodic axis, a leaf can
        # have a face twice, and the second copy makes a term of its own.
        copy = np.tril(box.T[..., None] == box.T[..., None, :], -1).sum(axis=-1).T * (box >= 0)
        columns = np.full((1 + copy.max(), *box.shape, box.shape[2]), _NOWHERE)
        for own, places, copies in zip(np.where(box < 0, -2, box), place, copy, strict=True):
            is_found = (box[..., None] == own[:, None]) & (
                copies[:, None] == np.arange(len(columns)).reshape(-1, 1, 1, 1, 1)
            )
            np.copyto(columns, places[:, None], where=is_found)
        index = rows[..., None] + columns[..., None, :]
        return np.asarray(
            np.maximum(index, -1, out=index).reshape(-1, self._count, rows[0, 0].size, box.shape[2])
        )
