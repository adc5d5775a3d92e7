"""A problem and its states, on finer meshes than the one that it was stated on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..backend import host, to_host
from ..geometry import chebyshev
from ..geometry.domain import Domain
from ..geometry.layout import Sites
from ..geometry.limiting import mended
from ..geometry.meshes import calculus
from ..geometry.meshes.building import from_grid
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.transfer import Transfer
from .field import Field
from .restoring import inside, restored
from .sampling import Sampler, sample_scalar
from .statement import Statement


class Remeshing:
    """Functions serve on any mesh. An array stands for its polynomial on each leaf.

    Attributes:
        base: The leaves that the problem was stated on.
        has_fronts: Whether states may have some, beside which they must not swing.
    """

    def __init__(self, statement: Statement) -> None:
        domain, self.statement = statement.domain, statement
        assert isinstance(domain, Domain | Forest)
        self.base = from_grid(domain) if isinstance(domain, Domain) else domain
        self.has_fronts = False
        self._on_base: dict[Field, np.ndarray] = {}
        if statement.points:
            raise ValueError(
                "refine cannot be combined with a PointSource, which is as wide as its leaves. "
                "Put a vertex at its point, and use Mesh.graded; or give a narrow function."
            )
        for field in statement.fields():
            if field.is_point_mass:
                raise ValueError(
                    f"refine cannot take the point mass in {field.role}, since delta is as wide as "
                    "its leaves. Give a narrow function in its place, with a vertex at its centre."
                )

    @cached_property
    def _on_walls(self) -> set[Field]:
        walls = (field for wall in self.statement.walls() for field in wall.fields)
        return {*walls, *(field for law in self.statement.laws() for field in law.fields.values())}

    def on(self, forest: Forest) -> Statement:
        """The problem on these leaves."""
        domain, transfers = self.statement.domain, list[Transfer]()

        def moved(field: Field, whole: Field) -> np.ndarray | None:
            if field.array is None or field.array.shape[-domain.rank :] != domain.shape:
                return None
            if field not in self._on_base:
                values = to_host(field.array)
                if isinstance(domain, Domain):
                    values = domain.nodes(values, np.argwhere(domain.present).T)
                self._on_base[field] = (
                    values if whole in self._on_walls else mended(values, domain.ndim)
                )
            transfers[:] = transfers or [Transfer(self.base, forest)]
            return transfers[0](self._on_base[field])

        on_forest = replace(self.statement, domain=forest)
        return on_forest.with_fields(lambda whole: whole.with_arrays(partial(moved, whole=whole)))

    def state(
        self, values: np.ndarray, old: Forest, new: Forest, *, stored: bool = True
    ) -> np.ndarray:
        """A state on other leaves, with the same total; of `capacity * u`, if it is `stored`."""
        transfer, axes = Transfer(old, new), tuple(range(-old.ndim, 0))
        found = transfer(values, is_limited=self.has_fronts)
        if self.has_fronts or self.statement.stored:
            return self._restored(values, found, transfer, (old, new), stored=stored)
        before, after = map(_weights, (old, new))
        totals = (values * before).sum(axes), (found * after).sum(axes), after.sum(axes)
        inside = np.pad(np.ones((old.p - 2,) * old.ndim), 1)
        found += np.multiply.outer(transfer.conserve(*totals), inside)
        if stored and not all(f.is_number or f.is_dynamic for f in self.statement.capacity):
            # Where the capacity jumps inside a leaf, that leaf alone would change by too much.
            before, after, axes = self._stored(old), self._stored(new), (-old.rank, *axes)
            have, kept, size = (
                each.sum(axes, keepdims=True)
                for each in (values * before, found * after, abs(found) * after)
            )
            found += (have - kept) / (size + 1e-300) * abs(found) * inside
        return np.asarray(found, values.dtype)

    def _restored(
        self,
        values: np.ndarray,
        found: np.ndarray,
        transfer: Transfer,
        forests: tuple[Forest, Forest],
        *,
        stored: bool,
    ) -> np.ndarray:
        statement, shape = self.statement, found.shape
        lead = statement.ensemble or 1, statement.count or 1
        values, found = (
            values.reshape(*lead, *forests[0].shape),
            found.reshape(*lead, *forests[1].shape),
        )
        old, new = (partial(self._totals, each, stored=stored) for each in forests)
        fields = [statement.stored] if statement.stored else [*statement.capacity * stored]
        fields += [part for field in fields for part in field.parts]
        is_local = any(f.names - {"t", "u", "xp"} or f.has_arrays or f.pieces for f in fields)
        before = old(np.arange(values.shape[2]))(values)
        return restored(found, transfer, before, new, is_local=is_local).reshape(shape)

    def _totals(
        self, forest: Forest, leaves: np.ndarray, *, stored: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        """See `restoring.Totals`."""
        statement, inner = self.statement, inside(forest.ndim)
        weights = self._stored(forest) if stored and not statement.stored else _weights(forest)
        weights = weights.take(leaves, -forest.rank)[inner]
        weights = weights.reshape(*weights.shape[: -forest.ndim], -1)
        index = np.broadcast_arrays(*np.ix_(leaves, *[np.arange(1, forest.p - 1)] * forest.ndim))
        points = tuple(i.reshape(1, len(leaves), -1) for i in index)
        sites, sampler = Sites.at(forest, points, points[0]), None
        if statement.stored:
            how = host(), np.dtype(float), statement.count
            sampler = Sampler(statement.stored, sites, *how, dynamic=True)

        def totals(values: np.ndarray) -> np.ndarray:
            held = values[inner].reshape(*values.shape[:3], -1).copy()
            if sampler:
                u = held.swapaxes(0, 1).copy()
                for i, entry in enumerate(sampler(0, {"u": u if statement.count else u[0]})):
                    held[:, i] = held[:, i] if i in statement.constraints else entry
            return np.asarray((held * weights).sum(axis=-1))

        return totals

    def _stored(self, forest: Forest) -> np.ndarray:
        """The weights of the points in the total of `capacity * u`."""
        weights = _weights(forest)
        inner = np.arange(len(weights)), *[np.arange(1, forest.p - 1)] * forest.ndim
        points = tuple(np.broadcast_arrays(*np.ix_(*inner)))
        sites, each = Sites.at(forest, points, points[0]), []
        for field in self.on(forest).capacity:
            each.append(own := weights.copy())
            if not (field.is_number or field.is_dynamic):
                own[sites.points] *= abs(sample_scalar(field, sites))
        return np.array(each) if self.statement.count else each[0]


def _weights(forest: Forest) -> np.ndarray:
    return calculus.weights(forest, np.pad(chebyshev.inner_weights(forest.p), 1))
