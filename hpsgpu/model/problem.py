"""The statement of a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import instance, whole_number
from ..geometry.base import Geometry
from ..geometry.grid import Grid
from ..geometry.kinds import Space, geometry_of
from ..geometry.meshes.mesh import mesh_of
from .boundary import Condition, named_walls
from .contacts import read_interfaces, with_contacts
from .coupling import per_equation, read_boundary, read_operators
from .field import Field
from .function import COEFFICIENT, IMPLICIT, NONLINEAR, SOURCE, SPACE, STORED, Vocabulary
from .operator import Operator
from .points import split_source
from .scalars import Scalar, read_scalars
from .statement import Statement


class Problem:
    """`capacity * u_t = L u + source + implicit + nonlinear`. Only `nonlinear` is explicit.

    A state has the shape `([ensemble], [components], *grid.shape)`. With components, a function
    returns a list with one entry for each, or an array with that first axis. Coefficients,
    `initial`, `capacity`, `stored` and the three terms may each be a `ByRegion`. A function that
    may take `t` may take scalars by name.

    Args:
        grid: A `Grid` or a `Mesh`.
        operator: `L`. With components: one for all, or a list with an entry for each equation.
            That is an `Operator`, `None` for no diffusion, or a dict from components to the
            `Operator` that acts on each.
        initial: A number, a function of position, or a state.
        boundary: One condition for all sides, or a dict with the keys `"x-"`, `"x+"`, `"y-"`, ...,
            `"x"` (both sides), the names of holes or of a mesh's walls, and `"*"` (the rest). Its
            values are conditions, or lists of them for parts of a side. With components: one for
            all, or a list.
        source: A number, a function of `t, x, y, z, xp`, or an array on the grid; or a
            `PointSource`, or the sum of those and one of the others.
        nonlinear: A function of `t, x, y, z, u, ux, uy, uz, integral, xp`, stepped explicitly.
        components: Their number, or their names.
        ensemble: The number of independent members; `initial` is then an array with that
            leading axis.
        capacity: A coefficient, or a list with one per component. 0 makes a constraint.
        implicit: Like `nonlinear`, but stepped implicitly, and without `integral`.
        stored: A function of `x, y, z, u, xp`, such as an enthalpy or a water content. Its time
            derivative replaces `capacity * u_t`. It may be flat or very steep, but must not fall
            as its own component grows. `nonlinear` is then stepped implicitly too.
        interfaces: By a pair of regions' names, a `Contact`. With components: one for all, or a
            list in which `None` is perfect contact. Values may jump there, so `grid` becomes a
            `Mesh`. Arrays may have the shape of either.
        scalars: By name, a `Scalar`.

    Attributes:
        grid: The grid.
        components: The components' names (their numbers, if unnamed), or `None`.
        ensemble: The number of members, or `None`.
        shape: The shape of a state.

    Examples:
        >>> sides = {"x-": hps.Dirichlet(1), "x+": hps.Flux(0)}
        >>> rod = hps.Problem(grid, hps.Operator(0.1), initial=0, boundary=sides, source=2)
    """

    def __init__(
        self,
        grid: Space,
        operator: Operator | Sequence[Operator | Mapping[Any, Operator] | None] | None,
        *,
        initial: Any,
        boundary: Any = None,
        source: Any = None,
        nonlinear: Any = None,
        components: int | Sequence[str] | None = None,
        ensemble: int | None = None,
        capacity: Any = 1,
        implicit: Any = None,
        stored: Any = None,
        interfaces: Mapping[tuple[str, str], Any] | None = None,
        scalars: Mapping[str, Scalar] | None = None,
    ) -> None:
        domain = geometry_of(grid).cut_by(named_walls(boundary))
        self.grid, self._operator = grid, operator
        self.components = names = _component_names(components)
        self.ensemble = None if ensemble is None else whole_number(ensemble, "ensemble")

        if interfaces is not None:
            domain = with_contacts(domain, interfaces)
            self.grid = mesh_of(domain.plain) if isinstance(grid, Grid) else grid
        unknowns = read_scalars(scalars, domain, self.ensemble, has_contacts=bool(interfaces))
        known = unknowns.names if unknowns else ()
        operators = read_operators(operator, domain, names, known)
        if not any(operators) and isinstance(boundary, Condition | Mapping):
            raise TypeError("boundary is given, but operator is None. Pass an hpsgpu.Operator.")

        source, points = split_source(source, domain, names, known)

        def term(value: Any, role: str, vocabulary: Vocabulary) -> Field | None:
            field = Field(0 if value is None else value, role, vocabulary)
            field = field.checked(domain, names, scalars=known)
            return None if field.is_zero and not (points and role == "source") else field

        capacities, content = _capacities(capacity, domain, names, known), None
        if stored is not None:
            content, capacities = _stored(stored, capacities, domain, names)
        statement = Statement(
            domain,
            names,
            self.ensemble,
            operators,
            read_boundary(boundary, operators, domain, names, known),
            capacities,
            Field(initial, "initial", SPACE),
            term(source, "source", SOURCE),
            term(implicit, "implicit", IMPLICIT),
            term(nonlinear, "nonlinear", NONLINEAR),
            stored=content,
            interfaces=read_interfaces(interfaces, operators, domain, names, known)
            if interfaces
            else (),
            points=points,
            scalars=unknowns,
            keys=tuple(sorted(named_walls(boundary))),
        )
        self._statement = replace(statement, initial=statement.state(statement.initial))
        self.shape = statement.shape

    def __repr__(self) -> str:
        stated = self._statement
        named: dict[str, Any] = {"components": self.components, "ensemble": self.ensemble}
        if stated.stored:
            named["stored"] = stated.stored
        elif any(field.key != 1 for field in stated.capacity):
            named["capacity"] = list(stated.capacity) if self.components else stated.capacity[0]
        named |= {"source": stated.source, "implicit": stated.implicit}
        named |= {"nonlinear": stated.nonlinear, "scalars": stated.scalars and stated.scalars.names}
        shown = "".join(f", {name}={value}" for name, value in named.items() if value is not None)
        each = per_equation(self._operator, "operator", self.components)
        operator = each[0] if all(entry is each[0] for entry in each) else each
        return f"Problem({self.grid}, {operator}{shown})"


def statement_of(problem: Problem) -> Statement:
    """All that the package needs to know of `problem`, for one run."""
    instance(problem, "problem", Problem)
    return problem._statement.for_a_run()


def _capacities(
    capacity: Any, domain: Geometry, names: tuple[Any, ...] | None, scalars: tuple[str, ...]
) -> tuple[Field, ...]:
    field, count = Field(capacity, "capacity", COEFFICIENT), len(names or [0])

    def by_component(own: Field) -> dict[int, Field]:
        return dict(
            enumerate((own,) * count if own.is_single(domain) else own.entries(count) or ())
        )

    checked = field.checked(domain, names, shared=True, scalars=scalars)
    return tuple(checked.split(by_component).values())


def _stored(
    stored: Any, capacities: tuple[Field, ...], domain: Geometry, names: tuple[Any, ...] | None
) -> tuple[Field, tuple[Field, ...]]:
    """Its field, and the capacities that go with it: 0 for an entry that is a number, else 1."""
    if any(capacity.key != 1 for capacity in capacities):
        raise ValueError(
            "stored excludes capacity, since its derivative is the capacity. Put the capacity into "
            "it, as in `stored=lambda u: capacity * u + latent * fraction(u)`. With components, "
            "return `capacity * u[i]` for the others, or 0 for a constraint."
        )
    field = Field(stored, "stored", STORED).checked(domain, names)
    parts = field.parts or (field,) * len(capacities)
    if "u" not in field.names or any("u" not in p.names and not p.is_zero for p in field.singles()):
        raise TypeError(
            f"stored must be a function of u, such as `lambda u: 4.2e6 * u`; got {field}. Its "
            "argument must be named u, so wrap a table as `lambda u: table(u)`. With components, "
            "it may also be a list of such functions, with 0 for a constraint."
        )
    return field, tuple(Field(1 - p.is_zero, "capacity", COEFFICIENT) for p in parts)


def _component_names(components: Any) -> tuple[Any, ...] | None:
    if components is None:
        return None
    if not np.iterable(components):
        return tuple(range(whole_number(components, "components")))
    names = () if isinstance(components, str) else tuple(components)
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise ValueError(
            f"components must be a count or a list of distinct names, as in ['u', 'v']; "
            f"got {components!r}."
        )
    return tuple(map(str, names))
