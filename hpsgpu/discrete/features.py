"""Features of the data that a mesh does not see, and that the solution therefore cannot show.

Each function of position is sampled more finely than the leaves, and up to their edges: a narrow
spot at a vertex lies between all interior points.
"""

import contextlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..backend import host
from ..geometry import chebyshev
from ..geometry.meshes.forest import Forest
from ..geometry.regions import Region
from ..model.field import Field
from ..model.function import Function
from ..model.statement import Statement

_SAMPLES = 20_000  # at least, of a function; a tenth of that on walls
_SEEN = 1e-4  # of its largest value: from here on, the solution shows what else is missing
_ROUGHER = 4  # the growth of a tail above that, which is worth a look
_JUMP = 3e-3  # a tail above this share of a leaf's range does not fall as the leaf is halved
_FEW = 64  # leaves with a jump; so few are round a point, and cheap to split much further
_CLOSEST = 1e-8  # the least doubt worth a split; beyond it, rounding spoils the smallest leaves
_MOST_ESCAPES = 6  # after which a jump is taken to move
_CHASED = 0.1  # and this doubt must do; its errors mostly cancel, as it passes the points
_INSET = 1e-9  # of a leaf, so that a jump on its edge does not count

_Key = tuple[Function, int]  # and the number of an entry in its result


class _Cells(NamedTuple):
    """Leaves, or their sides on some walls, with `n` samples along each of their `axes`.

    Attributes:
        point: The coordinates of those, `(names, cells, samples)`.
        tails: `(cells, axes)` for each function, the least since it last had something new.
    """

    leaves: np.ndarray
    axes: np.ndarray
    volumes: np.ndarray
    n: int
    point: np.ndarray
    tails: dict[_Key, np.ndarray]


def _inside(forest: Forest) -> _Cells:
    count = len(forest.boxes)
    n, axes = _samples(forest.p, _SAMPLES / count, forest.ndim), np.indices((count, forest.ndim))[1]
    return _Cells(np.arange(count), axes, forest.volumes, n, forest.on_cubes(_line(n)), {})


def _on_walls(forest: Forest, walls: tuple[int, ...], region: Region | None) -> _Cells:
    (leaves, side), rank = np.isin(forest.side_walls, walls).nonzero(), forest.ndim - 1
    n = _samples(2 * forest.p, _SAMPLES / 10 / max(len(leaves), 1), rank)
    along = _line(n)[np.indices((n,) * rank).reshape(rank, -1)]
    by_side = [np.insert(along, s // 2, s % 2 * 2 - 1, 0) for s in range(2 * forest.ndim)]
    point = forest.place(np.array(by_side)[side].swapaxes(0, 1), leaves)
    if region and leaves.size:
        is_own = region.holds(list(point[..., [point.shape[-1] // 2]]))[:, 0]
        leaves, side, point = leaves[is_own], side[is_own], point[:, is_own]
    axes = np.arange(rank) + (np.arange(rank) >= side[:, None] // 2)
    areas = forest.volumes[leaves] * forest.scales[leaves, side // 2]
    return _Cells(leaves, axes, areas, n, point, {})


class Features:
    """Finds those of one problem's functions, on any of its meshes.

    Attributes:
        tolerance: How closely initial data, and the integrals of jumps, must be met.
        move: Whether any takes the time.
        missed: The share of their integral that jumps leave in doubt, as of the latest look.
    """

    def __init__(self, statement: Statement, tolerance: float) -> None:
        self._statement, self.tolerance, self.missed = statement, tolerance, 0.0
        self._names = set(statement.domain.coordinates.offered)
        inside = (
            *statement.coefficients(),
            statement.source,
            statement.implicit,
            statement.nonlinear,
        )
        self._inside = self._of_position(*filter(None, inside))
        self._on_walls: dict[tuple[Function, Region | None], set[int]] = {}  # their numbers
        for sides in statement.sides if statement.domain.ndim > 1 else ():
            for number, wall in ((n, wall) for n, walls in enumerate(sides) for wall in walls):
                for function in self._of_position(*wall.fields):
                    self._on_walls.setdefault((function, wall.region), set()).add(number)
        self._sizes: dict[_Key, np.ndarray] = {}  # the largest so far
        self._escapes: dict[_Key, set[float]] = {}  # when a jump was elsewhere
        self._cells: tuple[Forest | None, dict[Any, _Cells]] = None, {}
        self.move = any("t" in f.names for f in (*self._inside, *(f for f, _ in self._on_walls)))

    def _of_position(self, *fields: Field) -> list[Function]:
        every = dict.fromkeys(function for field in fields for function in field.functions())
        return [function for function in every if function.names & self._names]

    def marks(
        self,
        forest: Forest,
        t: float,
        u: np.ndarray,
        *,
        initial: bool = False,
        moving: bool = False,
    ) -> np.ndarray:
        """`(leaves, axes)`: where to split.

        Args:
            u: A typical value of each component, for functions that take the state.
            initial: Whether the initial data count. They must meet the tolerance itself.
            moving: Whether only functions of time do.
        """
        marks, self.missed = np.zeros((len(forest.boxes), forest.ndim), bool), self.missed * moving
        starts = self._of_position(self._statement.initial) if initial else []
        for key, cubes, cells in self._sampled(forest, t, u, starts, moving):
            limit = self.tolerance if key[0] in starts else _SEEN
            found = self._judge(key, cubes, forest.p, cells.volumes, limit, t if moving else None)
            marks[cells.leaves[found.nonzero()[0]], cells.axes[found]] = True
        return marks

    def has_new(self, forest: Forest, t: float, u: np.ndarray) -> bool:
        """Whether a function of time has become far rougher in some cell than it was."""
        is_new = False
        for key, cubes, cells in self._sampled(forest, t, u, [], moving=True):
            size = max(self._sizes.get(key, (0, 0))[0], abs(cubes).max())
            tails = _tails(cubes, _beyond(cubes.shape[1], forest.p)[:, :4])
            least = np.minimum(cells.tails.get(key, 0), tails)
            has_grown = bool((tails > np.maximum(_SEEN * size, _ROUGHER * least)).any())
            cells.tails[key], is_new = tails if has_grown else least, is_new or has_grown
        return is_new

    def _sampled(
        self, forest: Forest, t: float, u: np.ndarray, more: list[Function], moving: bool
    ) -> Iterator[tuple[_Key, np.ndarray, _Cells]]:
        """Each entry of each function, as `(cells, n, ...)`; perhaps only of those in time."""
        if self._cells[0] is not forest:
            self._cells = forest, {}
        known, every = self._cells[1], dict.fromkeys((f, None) for f in (*more, *self._inside))
        places: list[tuple[Function, Any]] = [*every]
        places += [(f, (tuple(walls), region)) for (f, region), walls in self._on_walls.items()]
        for function, where in (pair for pair in places if "t" in pair[0].names or not moving):
            if where not in known:
                known[where] = _on_walls(forest, *where) if where else _inside(forest)
            if (cells := known[where]).leaves.size:
                for key, values in self._values(function, forest, cells.point, t, u):
                    yield key, values.reshape(-1, *(cells.n,) * cells.axes.shape[1]), cells

    def _values(
        self, function: Function, forest: Forest, point: np.ndarray, t: float, u: np.ndarray
    ) -> Iterator[tuple[_Key, np.ndarray]]:
        """Each entry of its result at these points, with a key."""
        shape = 1, *point.shape[1:]
        offered: dict[str, Any] = {"t": t, "xp": host().xp, "integral": np.mean}
        offered |= {
            n: c.copy() for n, c in forest.named(list(point[:, None]), function.names).items()
        }
        for name in (n for n in function.names - offered.keys() if n[0] == "u"):
            offered[name] = np.multiply.outer(u if self._statement.count else u[0], np.ones(shape))
        entries: Any = ()
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
            found = function(offered)
            is_listed = isinstance(found, list | tuple) or np.ndim(found) > len(shape)
            entries = [np.broadcast_to(each, shape) for each in (found if is_listed else [found])]
        for number, values in enumerate(entries):
            yield (function, number), np.where(np.isfinite(values), values, 0.0)

    def _judge(
        self,
        key: _Key,
        cubes: np.ndarray,
        p: int,
        volumes: np.ndarray,
        limit: float,
        when: float | None,
    ) -> np.ndarray:
        """The marks for samples `(cells, n, ...)`, on cells with these `volumes`.

        `when` is the time, if the mesh has seen the function before.
        """
        flat, tails = cubes.reshape(len(cubes), -1), _tails(cubes, _beyond(cubes.shape[1], p))
        # A level adds nothing to the integral that a feature is measured against.
        means = flat.mean(axis=1)
        order = means.real.argsort()
        level = means[order[volumes[order].cumsum().searchsorted(volumes.sum() / 2)]]
        sizes = abs(flat).max(), abs(flat - level).mean(axis=1) @ volumes + 1e-300
        size, integral = self._sizes[key] = np.maximum(self._sizes.get(key, 0), sizes)
        is_rough = tails > max(limit, 1e-14) * size
        is_jump = is_rough & (tails > _JUMP * abs(flat - means[:, None]).max(axis=1, keepdims=True))
        doubts = is_jump * tails * volumes[:, None] / integral
        self.missed = max(self.missed, float(np.linalg.norm(doubts)) / p)
        enough = self.tolerance * (1e-4 if is_jump.any(axis=1).sum() <= _FEW else 1)
        escapes = self._escapes.setdefault(key, set())
        enough = _CHASED if len(escapes) > _MOST_ESCAPES else max(enough, _CLOSEST)
        if when is not None and (doubts > enough).any():
            escapes.add(when)
        return np.asarray(np.where(is_jump, doubts > enough, is_rough))


def _tails(cubes: np.ndarray, to_tail: np.ndarray) -> np.ndarray:
    """`(cells, axes)`: the largest of those coefficients."""
    lines = (cubes.swapaxes(a, -1).reshape(-1, len(to_tail)) for a in range(1, cubes.ndim))
    return np.array([abs(each @ to_tail).reshape(len(cubes), -1).max(axis=1) for each in lines]).T


def _line(n: int) -> np.ndarray:
    return chebyshev.points(n) * (1 - _INSET)


def _samples(least: int, each: float, ndim: int) -> int:
    """The points an axis, for about so many in `each` cell."""
    return max(least, min(200, int(each ** (1 / ndim))))


@lru_cache(maxsize=32)
def _beyond(n: int, p: int) -> np.ndarray:
    """From `n` Chebyshev points to the coefficients that a leaf of `p` has last, or lacks."""
    return np.asarray(2 * chebyshev.to_coefficients(chebyshev.points(n))[max(p - 2, 2) :].T)
