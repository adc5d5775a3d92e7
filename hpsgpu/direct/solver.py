"""One factorization: the build, the upward pass and the downward pass."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..backend import Array, to_host
from .leaves import DenseLeaves, DiagonalizedLeaves, Leaves, is_diagonalized
from .merges import Merge, merge
from .tree import Group
from .workspace import Station, Workspace

if TYPE_CHECKING:
    from .system import System


class Solver:
    """The inverse of `scale * L + shift` under a system's boundary conditions."""

    def __init__(self, system: System, scale: float, shift: float) -> None:
        self._system = system
        layout, backend, ranks = system.layout, system.layout.backend, system.layout.ranks
        groups = system.tree.groups
        batches = groups[0].batches
        dtn = {groups[0]: backend.empty((batches.count, *(layout.faces_size,) * 2), system.dtype)}
        kind = DiagonalizedLeaves if is_diagonalized(system.equations, batches) else DenseLeaves
        self._leaves: Leaves = kind(system.equations, batches, scale, shift, dtn[groups[0]])
        # Leaves at a Dirichlet wall turn its values into flux, so that no merge needs them.
        lifted = batches.of[np.unique(system.walls.leaf[system.closure.fixed])]
        lifted = lifted if lifted.any() else lifted[:1]
        self._lift = backend.take(dtn[groups[0]], backend.asarray(lifted))

        self._merges: dict[Group, Merge] = {}
        readers = Counter(child.group for group in groups for child in group.children)
        for group in groups:
            if group.sender is not None:
                dtn[group] = backend.asarray(ranks.receive(group.sender))
            elif group.children:
                children = [dtn[child.group] for child in group.children]
                self._merges[group], dtn[group] = merge(
                    backend, group, children, system.wall_loss, layout.face_size
                )
                del children
                readers.subtract(child.group for child in group.children)
            if group.receiver is not None:
                ranks.send(to_host(dtn[group]), group.receiver)
            dtn = {group: operators for group, operators in dtn.items() if readers[group]}

    @property
    def stored(self) -> list[Array]:
        """The operators that this rank keeps."""
        merges = [operators for each in self._merges.values() for operators in vars(each).values()]
        return [*self._leaves.stored, self._lift, *merges]

    @property
    def nbytes(self) -> int:
        """Their size."""
        return sum(int(operators.nbytes) for operators in self.stored)

    def solve(self, rhs: Array, data: Array, out: Array, offset: Array = None) -> Array:
        """Write the solution's interior to `out`, and return its faces until the next solve.

        Args:
            rhs: `(..., leaves, interior_size)`, contiguous.
            data: Boundary values that broadcast to `(..., wall faces, face_size)`; `None` for 0.
            out: Like `rhs`, and apart from it.
            offset: Added to each leaf's flux, `(..., leaves, faces_size)`.
        """
        system, layout = self._system, self._system.layout
        if rhs.dtype != system.dtype:  # a real operator stays real: two right-hand sides for one
            return self._solve_by_parts(rhs, data, out, offset)
        lead, shape = rhs.shape[:-2], (-1, layout.count, layout.interior_size)
        rhs, out = rhs.reshape(shape), out.reshape(shape)
        space = system.workspace(len(rhs))
        leaves = space.leaves
        spare = layout.backend.empty(rhs.shape, rhs.dtype)

        self._leaves.upward(rhs, out, spare, leaves.flux)
        leaves.flux *= system.equations.normal
        if offset is not None:
            leaves.flux += offset.reshape(leaves.flux.shape)
        self._impose(space, data, lead)
        layout.backend.side_by_side(partial(self._upward, space), space.lanes)
        self._upward(space, space.trunk)
        self._downward(space, space.trunk)
        layout.backend.side_by_side(partial(self._downward, space), space.lanes)
        assert leaves.known
        faces = space.fetch(leaves.known).reshape(len(rhs), layout.count, -1)
        self._leaves.downward(faces, out, spare)
        return faces.reshape(*lead, layout.count, -1)

    def _impose(self, space: Workspace, data: Array, lead: tuple[int, ...]) -> None:
        backend = self._system.layout.backend
        if not space.data.size:
            return
        if data is None:
            space.data[...] = 0
            return
        backend.xp.multiply(
            data, self._system.wall_factor, out=space.data.reshape(*lead, *space.data.shape[1:])
        )
        if space.lift:
            values = space.fetch(space.lift).reshape(len(self._lift), -1, self._lift.shape[1])
            flux = backend.take(space.buffer, space.lift_rows)
            backend.apply(values, self._lift, flux.reshape(values.shape), add=True)
            space.buffer[space.lift_rows] = flux

    def _upward(self, space: Workspace, stations: list[Station]) -> None:
        backend, ranks = self._system.layout.backend, self._system.layout.ranks
        for station in stations:
            group = station.group
            if group.sender is not None:
                station.flux[...] = backend.asarray(ranks.receive(group.sender))
            if station.shares:
                backend.total(space.fetch(station.shares), station.jump)
                if group.exterior.size:
                    backend.apply(station.jump, self._merges[group].jump_to_flux, station.flux)
            if station.report and group.receiver is not None:
                flux = backend.xp.sum(space.fetch(station.report), axis=0)
                ranks.send(to_host(flux), group.receiver)

    def _downward(self, space: Workspace, stations: list[Station]) -> None:
        backend, ranks = self._system.layout.backend, self._system.layout.ranks
        for station in reversed(stations):
            group = station.group
            if group.receiver is not None:
                station.given[...] = backend.asarray(ranks.receive(group.receiver))
            if station.known and station.shares:
                matrices = self._merges[group].to_interface
                backend.apply(space.fetch(station.known), matrices, station.solved)
            if station.known and group.sender is not None:
                ranks.send(to_host(space.fetch(station.known)), group.sender)

    def _solve_by_parts(self, rhs: Array, data: Array, out: Array, offset: Array) -> Array:
        backend = self._system.layout.backend

        def parts(values: Array) -> Array:
            if values is None:
                return None
            pair = backend.empty((2, *values.shape), self._system.dtype)
            pair[0], pair[1] = values.real, values.imag
            return pair.reshape(2, *(1,) * (rhs.ndim - values.ndim), *values.shape)

        interior = backend.empty((2, *rhs.shape), self._system.dtype)
        faces = self.solve(parts(rhs), parts(data), interior, parts(offset))
        joined = backend.empty(faces.shape[1:], out.dtype)
        for whole, pair in ((out, interior), (joined, faces)):
            whole.real[...], whole.imag[...] = pair[0], pair[1]
        return joined
