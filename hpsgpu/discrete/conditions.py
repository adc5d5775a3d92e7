"""Which condition holds on which wall face, and the values that they prescribe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.walls import Walls, tabulate
from ..model.boundary import Dirichlet, Sides, Wall, wall_names
from ..model.entries import Entry, is_complex, is_number, require_storable, store
from ..model.field import Field
from ..model.sampling import Sampler
from .survey import Survey


@dataclass(frozen=True, eq=False)
class Patch:
    """The wall faces on which one condition holds; all on one side or hole, called `name`."""

    wall: Wall
    faces: np.ndarray
    name: str


def patches(walls: Walls, sides: Sides) -> list[Patch]:
    """Share out this rank's wall faces among one equation's conditions."""
    layout, found = walls.layout, []
    for number, (name, conditions) in enumerate(zip(wall_names(layout.domain), sides, strict=True)):
        left = np.flatnonzero(walls.wall == number)
        for wall in conditions:
            covered = np.ones(len(left), bool)
            for side in np.unique(walls.side[left]) if wall.region else ():
                here = walls.side[left] == side
                assert wall.region
                covered[here] = wall.region.covers(
                    layout.positions[:, walls.leaf[left[here]]], side
                )
            if covered.any():
                found.append(Patch(wall, left[covered], name))
            left = left[~covered]
        if conditions and left.size:
            raise ValueError(
                f"boundary has no condition for the part of {name!r} beside the leaf at "
                f"{layout.describe(walls.leaf[left[0]])}. End its list with one that has no where=."
            )
    return found


def selector(faces: np.ndarray, walls: Walls) -> Any:
    """What picks these wall faces from a backend array: a slice, where one will do."""
    if (np.diff(faces) == 1).all():
        return slice(int(faces[0]), int(faces[-1]) + 1)
    return walls.layout.backend.asarray(faces)


@dataclass(frozen=True)
class _Piece:
    sampler: Sampler
    faces: Any
    rows: list[tuple[int, int]]  # each equation that it serves, and the entry that this takes
    survey: Survey | None


class WallValues:
    """The boundary values of all equations on the wall faces, `(equations, 1, faces, points)`.

    Values that depend on `u` are left out. With `rim`, these are the Dirichlet values on the rims
    of the faces, by the component that they speak of.
    """

    def __init__(
        self,
        walls: Walls,
        equations: Sequence[Sequence[Patch]],
        components: int | None,
        real: np.dtype,
        rim: bool = False,
    ) -> None:
        layout, self._backend = walls.layout, walls.layout.backend
        width = walls.rim_of_side.shape[1] if rim else layout.face_size
        self.shape = (len(equations), 1, walls.count, width)
        self.given = np.zeros((len(equations), walls.count), bool)
        # A function is called once for all the faces and equations that share it.
        users: dict[tuple[Field, bytes], list[tuple[int, int]]] = {}
        for equation, own in enumerate(equations):
            shares: dict[tuple[Field, int], list[np.ndarray]] = {}
            for patch in own:
                wall = patch.wall
                if "u" not in wall.value.names and (wall.kind is Dirichlet or not rim):
                    shares.setdefault((wall.value, wall.component), []).append(patch.faces)
            for (field, component), parts in shares.items():
                faces, row = np.sort(np.concatenate(parts)), component if rim else equation
                self.given[row, faces] = True
                users.setdefault((field, faces.tobytes()), []).append((row, component))
        self._pieces = []
        for (field, key), rows in users.items() if width else ():
            faces = np.frombuffer(key, np.intp)
            sites = walls.sites(faces, rim)
            survey = None if rim or field.is_number else Survey.of_walls(walls, faces, real)
            evaluate = survey.sample if survey else None
            sampler = Sampler(
                field, sites, layout.backend, real, components, True, evaluate=evaluate
            )
            self._pieces.append(_Piece(sampler, selector(faces, walls), rows, survey))
        flags = [any(not p.sampler.steady for p in self._pieces)]
        flags.append(any(not p.sampler.is_zero for p in self._pieces))
        self.steady, self.is_zero = (not flag for flag in layout.ranks.maximum(flags))

    def entries(self, t: float) -> list[tuple[str, Entry]]:
        """Each piece of the values at time `t`, with its name."""
        return [(p.sampler.field.role, entry) for p in self._pieces for entry in p.sampler(t)]

    def is_complex(self, t: float) -> bool:
        """Whether any value at time `t` is complex."""
        return any(is_complex(entry) for _, entry in self.entries(t))

    def moving(self) -> list[tuple[Survey, Sampler]]:
        """The pieces that vary in time, each with what can check its resolution."""
        return [(p.survey, p.sampler) for p in self._pieces if p.survey and not p.sampler.steady]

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
                    out[row, 0, piece.faces] = (
                        entry if is_number(entry) or not entry.ndim else entry[0]
                    )
        return out


class DirichletRim:
    """Puts Dirichlet values on the rim points of walls: their mean, where walls meet."""

    def __init__(self, walls: Walls, values: WallValues, real: np.dtype) -> None:
        layout, backend = walls.layout, walls.layout.backend
        self._backend, self._values = backend, values
        rim_size = layout.sorted_points[2].shape[1]
        point = walls.leaf[:, None] * rim_size + walls.rim_of_side[walls.side]
        number = np.arange(point.size).reshape(point.shape)
        self._maps = []
        for component, given in enumerate(values.given):
            if point[given].size:
                targets, sources = tabulate(point[given].ravel(), number[given].ravel())
                weights = (sources >= 0) / (sources >= 0).sum(axis=0)
                uploads = backend.asarray(targets), backend.asarray(np.maximum(sources, 0))
                self._maps.append((component, *uploads, backend.asarray(weights, real)))

    def values(self, t: float, dtype: np.dtype) -> Array:
        """The Dirichlet values at time `t`."""
        return self._values.write(t, self._backend.zeros(self._values.shape, dtype))

    def impose(self, values: Array, rim: Array) -> None:
        """Write `values` into `rim (components, ..., leaves, rim_size)`."""
        for component, targets, sources, weights in self._maps:
            found = self._backend.take(values[component].reshape(-1), sources)
            mean = self._backend.xp.sum(found * weights, axis=0)
            rim[component].reshape(*rim.shape[1:-2], -1)[..., targets] = mean
