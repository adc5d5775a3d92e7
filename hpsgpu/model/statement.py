"""A problem as plain data: what the rest of the package knows of a `Problem`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from ..geometry.base import Geometry
from ..geometry.meshes.forest import Forest
from .boundary import Sides, Wall
from .contacts import Interfaces, Law
from .coupling import diffusing
from .field import Field
from .operator import Form
from .points import Point
from .present import Present
from .scalars import Scalars


@dataclass(frozen=True, eq=False)
class Statement:
    """`capacity * u_t = L u + source + implicit + nonlinear`, checked against its grid.

    Attributes:
        components: Their names, or `None` for a scalar.
        operators: Per equation, the form that acts on each component.
        sides: Per equation, its conditions.
        capacity: Per equation.
        is_probed: Whether to check that the leaves resolve its functions, as `refine` sees to.
        stored: If given, its time derivative stands for `u_t`, and each capacity is 1 or 0.
        points: The point sources. With them comes a `source`, if only 0.
        present: The values of the `scalars` that its functions get.
        keys: Those of the argument `boundary`.
    """

    domain: Geometry
    components: tuple[Any, ...] | None
    ensemble: int | None
    operators: tuple[dict[int, Form], ...]
    sides: tuple[Sides, ...]
    capacity: tuple[Field, ...]
    initial: Field
    source: Field | None = None
    implicit: Field | None = None
    nonlinear: Field | None = None
    is_probed: bool = True
    stored: Field | None = None
    interfaces: Interfaces = ()
    points: tuple[Point, ...] = ()
    scalars: Scalars | None = None
    present: Present | None = None
    keys: tuple[str, ...] = ()

    @property
    def count(self) -> int | None:
        """The number of components; `None` for a scalar."""
        return None if self.components is None else len(self.components)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a state, as users see it."""
        return *(n for n in (self.ensemble, self.count) if n is not None), *self.domain.shape

    @cached_property
    def constraints(self) -> list[int]:
        """The equations without a time derivative."""
        return [i for i, capacity in enumerate(self.capacity) if capacity.is_zero]

    @cached_property
    def stepwise(self) -> list[int]:
        """The components that do not diffuse, and so may jump between leaves."""
        return sorted(set(range(len(self.operators))) - set(diffusing(self.operators)))

    @cached_property
    def is_coupled(self) -> bool:
        """Whether any equation is more than one component's own diffusion."""
        for i, (forms, sides) in enumerate(zip(self.operators, self.sides, strict=True)):
            if set(forms) - {i} or any(w.component != i for walls in sides for w in walls):
                return True
        every = [form for forms in self.operators for form in forms.values()]
        return bool(self.constraints) or not all(form.diffuses for form in every)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the implicit part is linear, with coefficients that do not vary in time."""
        return not (self.implicit or self.stored) and self.has_linear_operator

    @property
    def has_linear_operator(self) -> bool:
        """The same for the coefficients, the walls and the contacts alone."""
        parts: list[Field | Wall] = [*self.coefficients(), *self.walls(), *self.contact_laws()]
        return not any(part.is_dynamic for part in parts)

    @cached_property
    def has_nonlinear_wall(self) -> bool:
        """Whether the value of any wall takes `u`."""
        return any("u" in wall.value.names for wall in self.walls())

    @property
    def is_divergence(self) -> list[bool]:
        """For each equation, whether its operators are the divergence of a flux alone."""
        return [
            all(f.conserves and f.zeroth.is_zero and not f.first for f in own.values())
            for own in self.operators
        ]

    @property
    def takes_time(self) -> bool:
        """Whether any function does."""
        return self.terms_take_time or any("t" in given.names for given in self.on_faces())

    @cached_property
    def takes_scalars(self) -> bool:
        """Whether any function does, other than their rates."""
        return any(given.takes_scalars for given in self.fields())

    @cached_property
    def terms_take_time(self) -> bool:
        """Whether any does in the equations themselves."""
        fields = *self.coefficients(), *self.sources(), self.implicit, self.nonlinear
        return any(given and "t" in given.names for given in fields)

    @property
    def jacobian_takes_time(self) -> bool:
        """Whether any does that has a part in the derivative by `u`."""
        walls = list(self.walls())
        fields = [*self.coefficients(), self.implicit, *(f for w in walls for f in w.robin or ())]
        fields += [wall.value for wall in walls if "u" in wall.value.names]
        fields += self.contact_laws()
        return any(given and "t" in given.names for given in fields)

    def coefficients(self) -> Iterator[Field]:
        """Those of all operators, and the capacities."""
        for forms in self.operators:
            for form in forms.values():
                yield from form.fields
        yield from self.capacity

    def fields(self) -> Iterator[Field]:
        """All that it is given by."""
        yield from self.coefficients()
        yield from (*self.on_faces(), *self.sources())
        yield from filter(None, (self.initial, self.implicit, self.nonlinear, self.stored))

    def sources(self) -> list[Field]:
        """The `source`, and the strength of each of the `points`."""
        return [self.source, *(point.strength for point in self.points)] if self.source else []

    def on_faces(self) -> Iterator[Field]:
        """All that the walls and the contacts are given by."""
        yield from (given for wall in self.walls() for given in wall.fields)
        yield from (given for law in self.laws() for given in law.fields.values())

    @property
    def contact_names(self) -> tuple[tuple[str, str], ...]:
        """The regions of each of the `interfaces`."""
        return self.domain.contacts if isinstance(self.domain, Forest) else ()

    def laws(self) -> Iterator[Law]:
        """Those of all contacts."""
        return (law for laws in self.interfaces for law in laws if law)

    def contact_laws(self) -> list[Field]:
        """Their coefficients."""
        return [given for law in self.laws() for given in law.coefficients.values()]

    def with_fields(self, change: Callable[[Field], Field]) -> "Statement":
        """With each field changed. Those that were one and the same stay so."""
        new = cache(change)

        def each(fields: Mapping[Any, Field | None]) -> dict[Any, Any]:
            return {key: field and new(field) for key, field in fields.items()}

        def form(old: Form) -> Form:
            second, drift, first = each(old.second), each(old.drift), each(old.first)
            return replace(old, second=second, drift=drift, first=first, zeroth=new(old.zeroth))

        @cache
        def wall(old: Wall) -> Wall:
            robin = old.robin and (new(old.robin[0]), new(old.robin[1]))
            return replace(old, value=new(old.value), robin=robin)

        names = "initial", "source", "implicit", "nonlinear", "stored"
        return replace(
            self,
            operators=tuple({j: form(f) for j, f in forms.items()} for forms in self.operators),
            sides=tuple(tuple(tuple(map(wall, own)) for own in sides) for sides in self.sides),
            capacity=tuple(map(new, self.capacity)),
            interfaces=tuple(
                tuple(law and Law(**each(law.fields)) for law in laws) for laws in self.interfaces
            ),
            points=tuple(replace(point, strength=new(point.strength)) for point in self.points),
            **each({name: getattr(self, name) for name in names}),
        )

    def for_a_run(self) -> "Statement":
        """With a `present` of its own, at the initial values. Other runs may share the problem."""
        if not (scalars := self.scalars):
            return self
        present = Present(scalars.names, scalars.initial, is_ensemble=self.ensemble is not None)
        bound = self.with_fields(lambda given: given.with_scalars(present))
        rates = tuple(rate.with_scalars(present) for rate in scalars.rates)
        return replace(bound, scalars=replace(scalars, rates=rates), present=present)

    def moving_coefficients(self) -> list[Field]:
        """Those that take both time and position."""
        offered, every = self.domain.coordinates.offered, dict.fromkeys(self.coefficients())
        return [given for given in every if "t" in given.names and given.names & {*offered}]

    def walls(self) -> Iterator[Wall]:
        """Every condition."""
        return (wall for sides in self.sides for walls in sides for wall in walls)

    def name(self, component: int) -> str:
        """A component, for messages."""
        return "u" if self.components is None else f"component {self.components[component]!r}"

    def equation(self, number: int) -> str:
        """An equation, for messages."""
        return "the equation" if self.components is None else f"the equation of {self.name(number)}"

    def state(self, field: Field) -> Field:
        """`field`, if it can be a state."""
        if self.ensemble is None:
            return field.checked(self.domain, self.components)
        field = field.on(self.domain, self.components or ())
        if field.parts and all(part.array is not None for part in field.parts):
            field = field.stacked()
        if self.scalars and (field.array is None or field.array.ndim < len(self.shape)):
            return field.checked(self.domain, self.components)  # the scalars tell members apart
        if field.array is None or field.array.shape != self.shape:
            raise ValueError(
                f"With ensemble={self.ensemble}, {field.role} must be an array of shape "
                f"{self.shape}; got {field}."
            )
        return field
