"""Features of the data that a mesh does not see, and that the solution therefore cannot show.

Each function of position is sampled more finely than the leaves, and up to their edges: a narrow
spot at a vertex lies between all interior points.
"""

import contextlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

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
_JUMP = 3e-3  # a tail above this share of a leaf's range does not fall as the leaf is halved
_FEW = 64  # leaves with a jump; so few are round a point, and cheap to split much further
_CLOSEST = 1e-8  # the least doubt worth a split; beyond it, rounding spoils the smallest leaves
_MOST_ESCAPES = 6  # after which a jump is taken to move
_CHASED = 0.1  # and this doubt must do; its errors mostly cancel, as it passes the points
_INSET = 1e-9  # of a leaf, so that a jump on its edge does not count


class Features:
    """Finds those of one problem's functions, on any of its meshes.

    Attributes:
        tolerance: How closely initial data, and the integrals of jumps, must be met.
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
        self._sizes: dict[tuple[Function, int], np.ndarray] = {}  # the largest so far
        self._escapes: dict[tuple[Function, int], set[float]] = {}  # when a jump was elsewhere
        self._places: tuple[Forest | None, dict[Any, np.ndarray]] = None, {}

    def _of_position(self, *fields: Field) -> list[Function]:
        every = dict.fromkeys(function for field in fields for function in field.functions())
        return [function for function in every if function.names & self._names]

    @property
    def move(self) -> bool:
        """Whether any takes the time."""
        return any("t" in f.names for f in (*self._inside, *(f for f, _ in self._on_walls)))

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
        marks, count = np.zeros((len(forest.boxes), forest.ndim), bool), len(forest.boxes)
        n = _samples(forest.p, _SAMPLES / count, forest.ndim)
        self.missed = self.missed * moving
        starts = self._of_position(self._statement.initial) if initial else []
        for function in (f for f in (*starts, *self._inside) if "t" in f.names or not moving):
            point, limit = self._at(forest, n), self.tolerance if function in starts else _SEEN
            for key, values in self._values(function, forest, point, t, u):
                cubes = values.reshape(count, *(n,) * forest.ndim)
                marks |= self._judge(
                    key, cubes, forest.p, forest.volumes, limit, t if moving else None
                )
        for function, region in self._on_walls:
            if "t" in function.names or not moving:
                self._mark_wall(marks, forest, (function, region), t, u, moving)
        return marks

    def _at(self, forest: Forest, n: int, walls: tuple[int, ...] = ()) -> np.ndarray:
        """The coordinates of `n` points an axis, in all leaves or on the sides along some walls."""
        if self._places[0] is not forest:
            self._places = forest, {}
        if (n, walls) not in (known := self._places[1]):
            line = chebyshev.points(n) * (1 - _INSET)
            if not walls:
                known[n, walls] = forest.on_cubes(line)
            else:
                leaves, side = np.isin(forest.side_walls, walls).nonzero()
                along = line[np.indices((n,) * (forest.ndim - 1)).reshape(forest.ndim - 1, -1)]
                by_side = [
                    np.insert(along, s // 2, s % 2 * 2 - 1, 0) for s in range(2 * forest.ndim)
                ]
                known[n, walls] = forest.place(np.array(by_side)[side].swapaxes(0, 1), leaves)
        return known[n, walls]

    def _mark_wall(
        self,
        marks: np.ndarray,
        forest: Forest,
        which: tuple[Function, Region | None],
        t: float,
        u: np.ndarray,
        moving: bool,
    ) -> None:
        (function, region), walls = which, tuple(self._on_walls[which])
        leaves, side = np.isin(forest.side_walls, walls).nonzero()
        n = _samples(2 * forest.p, _SAMPLES / 10 / max(len(leaves), 1), forest.ndim - 1)
        point = self._at(forest, n, walls)
        if region and leaves.size:
            is_own = region.holds(list(point[..., [point.shape[-1] // 2]]))[:, 0]
            leaves, side, point = leaves[is_own], side[is_own], point[:, is_own]
        areas = forest.volumes[leaves] * forest.scales[leaves, side // 2]
        for key, values in self._values(function, forest, point, t, u) if leaves.size else ():
            cubes = values.reshape(len(leaves), *(n,) * (forest.ndim - 1))
            face, along = np.nonzero(
                self._judge(key, cubes, forest.p, areas, _SEEN, t if moving else None)
            )
            marks[leaves[face], along + (along >= side[face] // 2)] = True

    def _values(
        self, function: Function, forest: Forest, point: np.ndarray, t: float, u: np.ndarray
    ) -> Iterator[tuple[tuple[Function, int], np.ndarray]]:
        """Each entry of its result at these points, with a key."""
        shape = 1, *point.shape[1:]
        offered: dict[str, Any] = {"t": t, "xp": host().xp, "integral": np.mean}
        offered |= {
            n: c.copy() for n, c in forest.named(list(point[:, None]), function.names).items()
        }
        state = u if self._statement.count else u[0]
        offered |= {
            n: np.multiply.outer(state, np.ones(shape))
            for n in function.names
            if n[0] == "u" and n not in offered
        }
        entries: Any = ()
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
            found = function(offered)
            is_listed = isinstance(found, list | tuple) or np.ndim(found) > len(shape)
            entries = [np.broadcast_to(each, shape) for each in (found if is_listed else [found])]
        for number, values in enumerate(entries):
            yield (function, number), np.where(np.isfinite(values), values, 0.0)

    def _judge(
        self,
        key: tuple[Function, int],
        cubes: np.ndarray,
        p: int,
        volumes: np.ndarray,
        limit: float,
        when: float | None,
    ) -> np.ndarray:
        """The marks for samples `(cells, n, ...)`, on cells with these `volumes`.

        `when` is the time, if the mesh has seen the function before.
        """
        flat, to_tail = cubes.reshape(len(cubes), -1), _beyond(cubes.shape[1], p)
        lines = (
            np.moveaxis(cubes, axis, -1).reshape(-1, len(to_tail)) for axis in range(1, cubes.ndim)
        )
        tails = np.array(
            [abs(each @ to_tail).reshape(len(flat), -1).max(axis=1) for each in lines]
        ).T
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


def _samples(least: int, each: float, ndim: int) -> int:
    """The points an axis, for about so many in `each` cell."""
    return max(least, min(200, int(each ** (1 / ndim))))


@lru_cache(maxsize=32)
def _beyond(n: int, p: int) -> np.ndarray:
    """From `n` Chebyshev points to the coefficients that a leaf of `p` has last, or lacks."""
    return np.asarray(2 * chebyshev.to_coefficients(chebyshev.points(n))[max(p - 2, 2) :].T)
