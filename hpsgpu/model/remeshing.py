"""A problem and its states, on finer meshes than the one that it was stated on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..backend import host, to_host
from ..geometry import chebyshev
from ..geometry.domain import Domain
from ..geometry.layout import Sites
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
        for field in statement.fields():
            if field.is_point_mass:
                raise ValueError(
                    f"refine cannot take the point mass in {field.role}, since delta is as wide as "
                    "its leaves. Give a narrow function in its place, with a vertex at its centre."
                )

    @cached_property
    def _on_walls(self) -> set[Field]:
        return {field for wall in self.statement.walls() for field in wall.fields}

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
                    values if whole in self._on_walls else _mended(values, domain.ndim)
                )
            transfers[:] = transfers or [Transfer(self.base, forest)]
            return transfers[0](self._on_base[field])

        return _with_fields(replace(self.statement, domain=forest), moved)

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
        fields = [statement.stored] if statement.stored else statement.capacity * stored
        is_local = any(f.names - {"t", "u", "xp"} or f.on_grid(statement.domain) for f in fields)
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
        sites, sampler = Sites.at(forest, tuple(i.reshape(1, len(leaves), -1) for i in index)), None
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
        sites, each = Sites.at(forest, tuple(np.broadcast_arrays(*np.ix_(*inner)))), []
        for field in self.on(forest).capacity:
            each.append(own := weights.copy())
            if not (field.is_number or field.is_dynamic):
                own[sites.points] *= abs(sample_scalar(field, sites))
        return np.array(each) if self.statement.count else each[0]


def _weights(forest: Forest) -> np.ndarray:
    return calculus.weights(forest, np.pad(chebyshev.inner_weights(forest.p), 1))


def _mended(values: np.ndarray, ndim: int) -> np.ndarray:
    """A value on an edge that does not continue its leaf is the neighbour's, and is replaced."""
    p, values = values.shape[-1], np.array(values, np.result_type(values, float))
    last = chebyshev.last_coefficients(chebyshev.points(p)[1:-1])[2:].T
    for axis in range(-ndim, 0):
        lines = np.moveaxis(values, axis, -1)
        change, level = lines[..., 1:-1] - lines[..., 1:2], lines[..., 1:2]
        ends, given = level + change @ chebyshev.extrapolation(p).T, lines[..., :: p - 1]
        slack = 10 * p * abs(change @ last).max(axis=-1, keepdims=True)
        given[...] = np.where(abs(given - ends) > slack, ends, given)
    return values


def _with_fields(
    statement: Statement, moved: Callable[[Field, Field], np.ndarray | None]
) -> Statement:
    """With each array `moved`, which also gets the field that it is part of. Equal stay equal."""
    known: dict[Field, Field] = {}

    def new(field: Field) -> Field:
        if field not in known:
            known[field] = field.with_arrays(lambda part: moved(part, field))
        return known[field]

    def each(fields: dict) -> dict:
        return {key: new(field) for key, field in fields.items()}

    operators = tuple(
        {
            j: replace(
                f,
                second=each(f.second),
                drift=each(f.drift),
                first=each(f.first),
                zeroth=new(f.zeroth),
            )
            for j, f in forms.items()
        }
        for forms in statement.operators
    )
    walls = {
        wall: replace(
            wall,
            value=new(wall.value),
            robin=wall.robin and (new(wall.robin[0]), new(wall.robin[1])),
        )
        for wall in statement.walls()
    }
    terms = {
        name: getattr(statement, name) for name in ("initial", "source", "implicit", "nonlinear")
    }
    return replace(
        statement,
        operators=operators,
        sides=tuple(
            tuple(tuple(map(walls.__getitem__, own)) for own in sides) for sides in statement.sides
        ),
        capacity=tuple(map(new, statement.capacity)),
        **each({name: field for name, field in terms.items() if field}),
    )
