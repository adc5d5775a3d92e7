"""A problem on a finer mesh than the one that it was stated on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..backend import to_host
from ..geometry import chebyshev
from ..geometry.domain import Domain
from ..geometry.meshes.building import from_grid
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.transfer import Transfer
from .field import Field
from .statement import Statement


class Remeshing:
    """Functions serve on any mesh. An array stands for its polynomial on each leaf.

    Attributes:
        base: The leaves that the problem was stated on.
    """

    def __init__(self, statement: Statement) -> None:
        domain, self.statement = statement.domain, statement
        assert isinstance(domain, Domain | Forest)
        self.base = from_grid(domain) if isinstance(domain, Domain) else domain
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
