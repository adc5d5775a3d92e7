"""Which condition holds on which wall face, and the values that they prescribe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.faces import tabulate
from ..geometry.walls import Walls
from ..model.boundary import Flux, Sides, Wall
from ..model.entries import Entry, is_complex, require_storable, store
from ..model.field import Field
from ..model.sampling import Sampler
from ..model.statement import Statement
from .probes import Probes


@dataclass(frozen=True, eq=False)
class Patch:
    """The wall faces on which one condition holds; all on one side or hole, called `name`."""

    wall: Wall
    faces: np.ndarray
    name: str


def patches(walls: Walls, sides: Sides) -> list[Patch]:
    """Share out this rank's wall faces among one equation's conditions."""
    layout, found = walls.layout, []
    for number, ((name, *_), conditions) in enumerate(
        zip(layout.domain.wall_names.keys, sides, strict=True)
    ):
        left = np.flatnonzero(walls.wall == number)
        for wall in conditions:
            covered = np.ones(len(left), bool)
            if wall.region and left.size:
                covered = wall.region.covers(partial(walls.coordinates, left), layout.ndim - 1)
            if covered.any():
                found.append(Patch(wall, left[covered], name))
            left = left[~covered]
        if conditions and left.size:
            raise ValueError(
                f"boundary has no condition for the part of {name!r} beside the leaf at "
                f"{walls.describe(left[0])}. End its list with one that has no where=."
            )
    return found


def contact_sources(given: Walls, statement: Statement) -> list[list[Patch]]:
    """For each equation, the contacts' sources as if they were values of a `Flux`."""
    contacts, found = given.layout.contacts, [list[Patch]() for _ in statement.capacity]
    assert contacts
    for number, laws in enumerate(statement.interfaces):
        faces = np.flatnonzero(contacts.contact == number) + given.count - len(contacts.sides)
        for i, law in enumerate(laws if faces.size else ()):
            if law and not law.source.is_zero:
                found[i].append(Patch(Wall(Flux, law.source, i, None, None, ""), faces, ""))
    return found


def selector(faces: np.ndarray, walls: Walls) -> Any:
    """What picks these ascending wall faces from a backend array: a slice, where one will do."""
    if faces[-1] - faces[0] == len(faces) - 1:
        return slice(int(faces[0]), int(faces[-1]) + 1)
    return walls.layout.backend.asarray(faces)


@dataclass(frozen=True)
class _Piece:
    sampler: Sampler
    faces: Any
    rows: list[tuple[int, int]]  # each equation that it serves, and the entry that this takes
    probes: Probes | None


class WallValues:
    """The boundary values on the wall faces, `(equations, columns, faces, points)`.

    Values that depend on `u` are left out. With `corners`, these are the Dirichlet values at the
    corners round the faces, by the component that they apply to.
    """

    def __init__(
        self,
        walls: Walls,
        equations: Sequence[Sequence[Patch]],
        components: int | None,
        real: np.dtype,
        *,
        corners: bool = False,
        columns: int = 1,
    ) -> None:
        layout, self._backend = walls.layout, walls.layout.backend
        width = walls.corners_of_side.shape[1] if corners else layout.face_size
        self.shape = (len(equations), columns, walls.count, width)
        self.given = np.zeros((len(equations), walls.count), bool)
        # A function is called once for all the faces and equations that share it.
        users: dict[tuple[Field, bytes], list[tuple[int, int]]] = {}
        for equation, own in enumerate(equations):
            shares: dict[tuple[Field, int], list[np.ndarray]] = {}
            for patch in own:
                wall = patch.wall
                if "u" not in wall.value.names and (wall.gives_value or not corners):
                    shares.setdefault((wall.value, wall.component), []).append(patch.faces)
            for (field, component), parts in shares.items():
                faces, row = np.sort(np.concatenate(parts)), component if corners else equation
                self.given[row, faces] = True
                users.setdefault((field, faces.tobytes()), []).append((row, component))
        self._pieces = []
        for (field, key), rows in users.items() if width else ():
            faces = np.frombuffer(key, np.intp)
            sites = walls.sites(faces, corners=corners)
            probes = None if corners or field.is_number else Probes.of_walls(walls, faces, real)
            evaluate = probes.sample if probes else None
            place = sites, layout.backend, real, components
            sampler = Sampler(field, *place, shared=True, evaluate=evaluate)
            self._pieces.append(_Piece(sampler, selector(faces, walls), rows, probes))
        flags = [any(not p.sampler.steady for p in self._pieces)]
        flags.append(any(not p.sampler.is_zero for p in self._pieces))
        self.steady, self.is_zero = (not flag for flag in layout.ranks.maximum(flags))

    def entries(self, t: float) -> list[tuple[str, Entry]]:
        """Each piece of the values at time `t`, with its name."""
        return [(p.sampler.field.role, entry) for p in self._pieces for entry in p.sampler(t)]

    def try_out(self, t: float) -> None:
        """Find out whether the functions behave."""
        for piece in self._pieces:
            piece.sampler.try_out(t, on_walls=True)

    def is_complex(self, t: float) -> bool:
        """Whether any value at time `t` is complex."""
        return any(is_complex(entry) for _, entry in self.entries(t))

    def moving(self) -> list[tuple[Probes, Sampler]]:
        """The pieces that vary in time, each with what can check its resolution."""
        return [(p.probes, p.sampler) for p in self._pieces if p.probes and not p.sampler.steady]

    def at(self, t: float, dtype: np.dtype) -> Array:
        """The values at time `t`, as a new array."""
        return self.write(t, self._backend.zeros(self.shape, dtype))

    def write(self, t: float, out: Array) -> Array:
        """Fill in the values at time `t`. Faces that have none keep what `out` held."""
        for piece in self._pieces:
            entries, role = piece.sampler(t), piece.sampler.field.role
            for row, component in piece.rows:
                entry = entries[component]
                if isinstance(piece.faces, slice):
                    store(self._backend, entry, out[row, :, piece.faces], role)
                else:
                    require_storable(entry, out.dtype, role)
                    out[row][:, piece.faces] = entry
        return out


class DirichletCorners:
    """Puts Dirichlet `values` on the corner points of walls: their mean, where walls meet."""

    def __init__(
        self,
        walls: Walls,
        equations: Sequence[Sequence[Patch]],
        count: int | None,
        real: np.dtype,
        columns: int = 1,
    ) -> None:
        layout, backend = walls.layout, walls.layout.backend
        self._backend = backend
        self.values = WallValues(walls, equations, count, real, corners=True, columns=columns)
        per_leaf = layout.sorted_points[2].shape[1]
        point = walls.leaf[:, None] * per_leaf + walls.corners_of_side[walls.side]
        number = np.arange(point.size).reshape(point.shape)
        self._maps = []
        for component, given in enumerate(self.values.given):
            if point[given].size:
                targets, sources = tabulate(point[given].ravel(), number[given].ravel())
                weights = (sources >= 0) / (sources >= 0).sum(axis=0)
                uploads = backend.asarray(targets), backend.asarray(np.maximum(sources, 0))
                self._maps.append((component, *uploads, backend.asarray(weights, real)))

    def means(self, values: Array) -> list[Array]:
        """What `impose` takes, from the result of `values.at`."""
        take, total = self._backend.take, self._backend.xp.sum
        return [
            total(
                take(values[component].reshape(values.shape[1], -1), sources, 1) * weights, axis=1
            )
            for component, _, sources, weights in self._maps
        ]

    def impose(self, means: list[Array], corners: Array) -> None:
        """Write them into `corners (components, ..., leaves, points)`."""
        for (component, targets, *_), mean in zip(self._maps, means, strict=True):
            corners[component].reshape(math.prod(corners.shape[1:-2]), -1)[:, targets] = mean
