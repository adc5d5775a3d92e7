"""Boundary conditions. The normal `n` points outward on every side."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..geometry.base import Geometry
from ..geometry.regions import Region
from .field import Field
from .function import ROBIN, WALL_VALUE


class Condition:
    """What all kinds of boundary condition share.

    Args:
        value: A number, an array on the grid, or a function of `t`, position, `u` and `xp`.
        where: A function of position that is true on the part of a side where this holds.
        of: The name or number of the component that it applies to, if not its own.
    """

    # Its equation is `sum(coefficient * quantity) = value`. `discrete.rows` defines the quantities.
    quantities: tuple[str, ...] = ()

    def __init__(self, value: Any, *, where: Any = None, of: int | str | None = None) -> None:
        self._value = Field(value, f"the {type(self).__name__} boundary value", WALL_VALUE)
        self._where, self._of = where, of

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._value})"


class Dirichlet(Condition):
    """`u = value`.

    Examples:
        >>> warming = hps.Dirichlet(lambda t: 300 + 5 * t)
    """

    quantities = ("u",)


class Neumann(Condition):
    """`du/dn = value`, with the normal `n` pointing outward.

    Examples:
        >>> outlet = hps.Neumann(0)
    """

    quantities = ("du/dn",)


class Flux(Condition):
    """`n . (diffusion grad u - drift u) = value`. `Flux(0)` closes a wall; more than 0 heats.

    Examples:
        >>> radiating = hps.Flux(lambda u: 5.67e-8 * (300**4 - u**4))
    """

    quantities = ("flux",)

    def __init__(self, value: Any, *, where: Any = None) -> None:
        super().__init__(value, where=where)


class Robin(Condition):
    """`alpha u + beta du/dn = value`. `alpha` and `beta` may depend on position and `t`.

    Examples:
        Steel of conductivity 50 in air at 293, with a film coefficient of 25:

        >>> cooled = hps.Robin(25, 50, 25 * 293)
    """

    quantities = ("u", "du/dn")

    def __init__(
        self, alpha: Any, beta: Any, value: Any, *, where: Any = None, of: int | str | None = None
    ) -> None:
        super().__init__(value, where=where, of=of)
        self._alpha = Field(alpha, "Robin's alpha", ROBIN)
        self._beta = Field(beta, "Robin's beta", ROBIN)

    def __repr__(self) -> str:
        return f"Robin({self._alpha}, {self._beta}, {self._value})"


class Regular(Condition):
    """`u` is smooth up to the wall. It is for a side where the diffusion across it vanishes.

    Examples:
        >>> sides = {"x-": hps.Regular(), "x+": hps.Dirichlet(0)}  # for Operator(lambda x: x)
    """

    quantities = ("regular",)

    def __init__(self, *, where: Any = None) -> None:
        super().__init__(0, where=where)

    def __repr__(self) -> str:
        return "Regular()"


@dataclass(frozen=True, eq=False)
class Wall:
    """A condition, checked against its grid.

    Attributes:
        kind: Its class.
        component: The one that it applies to.
        region: The part of a side that it covers; `None` for all that is left.
        robin: `alpha` and `beta`.
        label: What to call it in messages.
    """

    kind: type[Condition]
    value: Field
    component: int
    region: Region | None
    robin: tuple[Field, Field] | None
    label: str

    @property
    def row(self) -> dict[str, Field | None]:
        """The coefficient of each quantity in its equation; `None` stands for 1."""
        return dict(zip(self.kind.quantities, self.robin or (None,), strict=True))

    @property
    def fields(self) -> tuple[Field, ...]:
        """Its value, and its coefficients."""
        return self.value, *(self.robin or ())

    @property
    def gives_value(self) -> bool:
        """Whether it is `u = value`, with a value that does not depend on `u`."""
        return self.row == {"u": None} and not self.is_dynamic

    @property
    def key(self) -> Hashable:
        """All that a factorization depends on, but for the component."""
        return self.kind.__name__, self.region, tuple(field.key for field in self.robin or ())

    @property
    def is_dynamic(self) -> bool:
        """Whether its equation is nonlinear, or has coefficients that vary in time."""
        return "u" in self.value.names or any(field.is_dynamic for field in self.robin or ())


# The conditions on each of the geometry's walls. The first that applies wins.
Sides = tuple[tuple[Wall, ...], ...]


class BoundaryReader:
    """Reads the argument `boundary`. A condition that serves several sides is checked once."""

    def __init__(
        self,
        domain: Geometry,
        components: Sequence[Any] | None = None,
        scalars: Collection[str] = (),
    ) -> None:
        self._scalars = scalars
        self._domain, self._walls, self._components = domain, domain.wall_names, components
        self._checked: dict[Condition, tuple[Field, Region | None]] = {}

    def sides(self, boundary: Any, equation: int = 0) -> Sides:
        """The conditions for one equation. A side that was given none has none."""
        walls, given, sides = self._walls, self._by_key(boundary), []
        for number in range(len(walls.keys)):
            conditions = self._nearest(given, number) if number in walls.open else []
            if number in walls.collapsed:
                conditions = [_SMOOTH]
            sides.append(tuple(self._wall(condition, equation) for condition in conditions))
        return tuple(sides)

    def _nearest(self, given: dict[str, list[Condition]], number: int) -> list[Condition]:
        """Those for a wall. Of several names that it has, one that lies within the others wins."""
        walls = self._walls
        keys = [key for key in walls.keys[number] if key in given]
        for key in keys[1:]:
            is_wider = key == "*" or walls.called(keys[0]) < walls.called(key)
            if not is_wider and given[key] != given[keys[0]]:
                raise ValueError(
                    f"boundary has conditions for both {keys[0]!r} and {key!r}, which share edges, "
                    "and neither lies within the other. Leave one out, or part them with where=."
                )
        return given[keys[0]] if keys else []

    def complete(self, sides: Sides, whose: str = "") -> Sides:
        """`sides`, unless one that needs a condition has none."""
        for number, label in enumerate(self._walls.labels):
            if number in self._walls.open and not sides[number]:
                remedy = ", or cover the remaining sides with '*': Dirichlet(0)."
                if number in self._walls.inner:
                    remedy = " by its name: it lies inside, and cuts the domain for all components."
                raise ValueError(f"boundary has no condition for {label}{whose}. Give one{remedy}")
        return sides

    def _by_key(self, boundary: Any) -> dict[str, list[Condition]]:
        if isinstance(boundary, Condition):
            if not (self._walls.open or self._walls.collapsed):
                why = "every axis is periodic" if self._walls.periodic else "the surface is closed"
                raise ValueError(
                    f"boundary is {boundary}, but {why} and takes no condition. Leave boundary out."
                )
            boundary = {"*": boundary}
        elif boundary is None:
            boundary = {}
        elif not isinstance(boundary, Mapping):
            raise TypeError(
                f"boundary must be a condition such as Dirichlet(0), or a dict of them by side; "
                f"got {boundary!r}."
            )
        given = {}
        for key, entry in boundary.items():
            given[key] = list(entry) if isinstance(entry, list | tuple) else [entry]
            if not given[key] or not all(isinstance(c, Condition) for c in given[key]):
                raise TypeError(
                    f"boundary[{key!r}] must be Dirichlet, Neumann, Flux, Robin or Regular, as in "
                    f"Dirichlet(0), or a list of them for parts of the side; got {entry!r}."
                )
            if any(condition._where is None for condition in given[key][:-1]):
                raise ValueError(
                    f"boundary[{key!r}] has too many conditions: all but the last need where=, "
                    "since the first that applies wins. A system has a list with one entry per "
                    "equation."
                )
            self._require_side(key, given[key])
        return given

    def _require_side(self, key: Any, conditions: list[Condition]) -> None:
        domain, walls = self._domain, self._walls
        if key == "*":
            return
        if not (meant := walls.called(key)):
            raise ValueError(
                f"boundary has the unknown side {key!r}. On this {domain.ndim}D {domain.noun} the "
                f"valid keys are {', '.join(map(repr, walls.valid))}."
            )
        if meant <= walls.periodic:
            raise ValueError(
                f"boundary has a condition for {key!r}, but the {key.rstrip('+-')} axis is "
                "periodic and takes none. Remove it, or make the axis not periodic."
            )
        if meant <= walls.collapsed and not all(isinstance(c, Regular) for c in conditions):
            raise ValueError(
                f"boundary has a condition for {key!r}, but that side collapses to a point or a "
                "line, and takes none. Remove it."
            )

    def _wall(self, condition: Condition, equation: int) -> Wall:
        domain = self._domain
        if condition not in self._checked:
            value = condition._value.checked(
                domain, self._components, shared=True, scalars=self._scalars
            )
            label, where = f"where= of {condition}", condition._where
            region = None if where is None else Region(where, label, domain)
            self._checked[condition] = value, region
        value, region = self._checked[condition]
        robin = None
        if isinstance(condition, Robin):
            alpha, beta = condition._alpha, condition._beta
            robin = (
                alpha.checked(domain, scalars=self._scalars),
                beta.checked(domain, scalars=self._scalars),
            )
        component = equation
        if condition._of is not None:
            component = component_number(condition._of, self._components, f"of= of {condition}")
        kind = next(kind for kind in _KINDS if isinstance(condition, kind))
        return Wall(kind, value, component, region, robin, repr(condition))


_KINDS = Dirichlet, Neumann, Flux, Robin, Regular
_SMOOTH = Regular()


def named_walls(boundary: Any) -> set[str]:
    """The keys of the argument `boundary`, which may be a list with an entry for each equation."""
    entries = boundary if isinstance(boundary, list | tuple) else [boundary]
    return {key for entry in entries if isinstance(entry, Mapping) for key in entry}


def component_number(name: Any, components: Sequence[Any] | None, whose: str) -> int:
    """The number of a component that is given by name or number."""
    names = list(components or [0])
    if name in names:
        return names.index(name)
    if name in range(len(names)):
        return int(name)
    raise ValueError(f"{whose} names the unknown component {name!r}. The components are {names}.")
