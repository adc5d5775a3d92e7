"""The lists `operator` and `boundary` of a system, read equation by equation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._checks import instance
from ..geometry.base import Geometry
from .boundary import BoundaryReader, Flux, Regular, Sides, Wall, component_number
from .operator import Form, Operator, form_of

Names = Sequence[Any] | None
Operators = tuple[dict[int, Form], ...]


def per_equation(value: Any, name: str, components: Names) -> list[Any]:
    """An argument that is one for all equations, or a list."""
    count = None if components is None else len(components)
    if not isinstance(value, list | tuple):
        return [value] * (count or 1)
    if len(value) != count:
        raise ValueError(
            f"{name} is a list of {len(value)}, but components is {count}. "
            "Give one for all, or one per component."
        )
    return list(value)


def read_operators(
    operator: Any, domain: Geometry, components: Names, scalars: Collection[str]
) -> Operators:
    """Per equation, the form that acts on each component."""
    forms: dict[Operator, Form] = {}
    equations = []
    for i, entry in enumerate(per_equation(operator, "operator", components)):
        is_dict = isinstance(entry, Mapping) and entry is not operator
        given = entry if is_dict else {} if entry is None else {i: entry}
        row = {}
        for key, each in given.items():
            instance(each, "operator", Operator)
            j = component_number(key, components, f"The operator of {_equation(i, components)}")
            if j in row:
                raise ValueError(
                    f"The operator of {_equation(i, components)} names component {key!r} twice."
                )
            if each not in forms:
                forms[each] = form_of(each, domain, scalars)
            row[j] = forms[each]
            if not (is_dict or row[j].diffuses):
                raise ValueError(
                    "diffusion must be positive, but is negative or zero everywhere. For a "
                    "component that does not diffuse, give the operator None."
                )
        equations.append(row)
    _require_balance(equations, components)
    return tuple(equations)


def with_flux(operators: Sequence[Mapping[int, Form]]) -> list[int]:
    """The equations that have a second derivative, and so a flux and a condition on each wall."""
    return [i for i, forms in enumerate(operators) if any(f.diffuses for f in forms.values())]


def diffusing(operators: Sequence[Mapping[int, Form]]) -> list[int]:
    """The components of which some equation takes a second derivative."""
    return sorted({j for forms in operators for j, form in forms.items() if form.diffuses})


def _require_balance(operators: Sequence[Mapping[int, Form]], components: Names) -> None:
    """Each flux that is continuous between leaves fixes one component's values there."""
    equations, unknowns = with_flux(operators), diffusing(operators)
    names = list(components or [0])
    if len(equations) != len(unknowns):
        raise ValueError(
            f"The equations of {[names[i] for i in equations]} have second derivatives, of the "
            f"components {[names[j] for j in unknowns]}; there must be as many of each. Give "
            "every one of those components some diffusion, or make a repeated term a component "
            "of its own, with capacity 0."
        )
    for i, forms in enumerate(operators):
        for j, form in forms.items():
            if (form.first or form.drift) and j not in unknowns:
                raise ValueError(
                    f"{_equation(i, components).capitalize()} transports component {names[j]!r}, "
                    "which diffuses in no equation. Give it some diffusion."
                )


def read_boundary(
    boundary: Any,
    operators: Operators,
    domain: Geometry,
    components: Names,
    scalars: Collection[str],
) -> tuple[Sides, ...]:
    """Per equation, its conditions. Only those with a flux have any."""
    reader, equations = BoundaryReader(domain, components, scalars), with_flux(operators)
    rows = []
    for i, entry in enumerate(per_equation(boundary, "boundary", components)):
        if i not in equations and entry is boundary:  # one for all means all that diffuse
            entry = None
        if entry is not None and i not in (*equations, *diffusing(operators)):
            raise ValueError(
                f"boundary[{i}] is {entry}, but that component has no diffusion and so takes no "
                "condition. Its boundary must be None."
            )
        rows.append(list(reader.sides(entry, i)))
    for number, name in enumerate(domain.wall_names.labels):
        for i in set(range(len(rows))) - set(equations):
            spare, rows[i][number] = rows[i][number], ()
            if spare and number in domain.wall_names.open:
                _hand_over(spare, i, [rows[k] for k in equations], number, name, components)
        _require_independent([rows[i][number] for i in equations], name, operators, components)
    for i in equations:
        reader.complete(tuple(rows[i]), f" in {_equation(i, components)}" if components else "")
    return tuple(_smooth_for_partner(tuple(row), i, operators) for i, row in enumerate(rows))


def _hand_over(
    walls: tuple[Wall, ...], i: int, rows: list[list[Any]], number: int, name: str, names: Names
) -> None:
    """Give the condition of an equation without a flux to one that has a flux but no condition."""
    free = [row for row in rows if not row[number]]
    if not free or any(wall.kind is Flux for wall in walls):
        raise ValueError(
            f"boundary has too many conditions on {name}: {_equation(i, names)} has no "
            "second derivative, and so no flux. Its boundary must be None."
        )
    free[0][number] = walls


def _require_independent(
    given: list[tuple[Wall, ...]], name: str, operators: Operators, components: Names
) -> None:
    whole = [w[0] for w in given if len(w) == 1 and w[0].kind not in (Flux, Regular)]
    stated = [(wall.key, wall.component) for wall in whole]
    for wall in whole:
        component = f"component {list(components or [0])[wall.component]!r}"
        if stated.count((wall.key, wall.component)) > 1:
            raise ValueError(
                f"On {name}, {component} has too many conditions of one kind, "
                f"{wall.label}, and so another has too few. Change one of them, or its of=."
            )
        if wall.component not in diffusing(operators):
            raise ValueError(
                f"On {name}, {wall.label} applies to {component}, which diffuses in no "
                "equation. Name one that does with of=."
            )


def _smooth_for_partner(sides: Sides, equation: int, operators: Operators) -> Sides:
    """`Regular` applies to the component whose faces this equation's flux fixes."""
    partner = face_partners(operators)[equation]
    return tuple(
        tuple(replace(w, component=partner) if w.kind is Regular else w for w in walls)
        for walls in sides
    )


def face_partners(operators: Sequence[Mapping[int, Form]]) -> list[int]:
    """For each equation, a component whose faces its face equations fix: its own, if it can be."""
    equations, unknowns = set(with_flux(operators)), set(diffusing(operators))
    only_equation, only_unknown = sorted(equations - unknowns), sorted(unknowns - equations)
    swaps = dict(zip(only_equation + only_unknown, only_unknown + only_equation, strict=True))
    return [swaps.get(i, i) for i in range(len(operators))]


def _equation(number: int, components: Names) -> str:
    return f"the equation of component {components[number]!r}" if components else "the equation"
