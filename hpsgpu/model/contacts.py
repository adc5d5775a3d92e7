"""What holds where two regions meet."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..backend import to_host
from ..geometry.base import Geometry
from ..geometry.domain import Domain
from ..geometry.meshes.building import from_grid
from ..geometry.meshes.contacts import require_touching
from ..geometry.meshes.forest import Forest
from .coupling import Operators, per_equation, with_flux
from .field import Field
from .function import AT_CONTACT, CONTACT_LAW

NEGATIVE = {
    "resistance": "is negative. It must be 0 or more; for a conductance h, give 1 / h.",
    "ratio": "is not positive. It is the second region's value over the first's, at rest.",
}


class Contact:
    """The condition between two regions: `u - v / ratio = resistance * q`, or else `q = flux`.

    `u` is the value in the first region, `v` that in the second, and `q` the flux from the first
    into the second. Each argument is a number, or a function of `t`, position, scalars and `xp`.
    All but `source` may take `u` and `v` too, and the steps then iterate.

    Args:
        resistance: The inverse of a conductance per area.
        ratio: `v / u` at rest, as a partition coefficient or a ratio of solubilities is.
        source: What is released there per area, half on each side.
        flux: Any law for `q`. It excludes the others.

    Examples:
        >>> paste = hps.Contact(resistance=2e-5)
        >>> gap = hps.Contact(flux=lambda u, v: 5.67e-8 * (u**4 - v**4))
    """

    def __init__(
        self, resistance: Any = 0, ratio: Any = 1, source: Any = 0, *, flux: Any = None
    ) -> None:
        if isinstance(resistance, float) and resistance == math.inf:
            raise ValueError("The resistance of a Contact is inf. For a barrier, give flux=0.")
        self._fields = {
            "resistance": Field(resistance, "The resistance of a Contact", CONTACT_LAW),
            "ratio": Field(ratio, "The ratio of a Contact", CONTACT_LAW),
            "source": Field(source, "The source of a Contact", AT_CONTACT),
        }
        for name, complaint in NEGATIVE.items():
            for each in (own for own in self._fields[name].singles() if own.array is not None):
                values = to_host(each.array).real
                if (values < 0).any() or (name == "ratio" and (to_host(each.array) == 0).any()):
                    raise ValueError(f"{each.role} {complaint}")
        if flux is not None:
            if [each.key for each in self._fields.values()] != [0, 1, 0]:
                raise ValueError(
                    "Contact takes either flux, or resistance, ratio and source. With a source, "
                    "give the law as a resistance, which may take u and v."
                )
            self._fields["flux"] = Field(flux, "The flux of a Contact", CONTACT_LAW)

    def __repr__(self) -> str:
        shown = (f"{n}={f}" for n, f in self._fields.items() if f.key != _DEFAULTS.get(n))
        return f"Contact({', '.join(shown)})"


_DEFAULTS = {"resistance": 0, "ratio": 1, "source": 0}


@dataclass(frozen=True, eq=False)
class Law:
    """A `Contact`, checked against its mesh."""

    resistance: Field
    ratio: Field
    source: Field
    flux: Field | None = None

    @property
    def fields(self) -> dict[str, Field]:
        """All that it has, by name."""
        return {name: each for name, each in vars(self).items() if each}

    @property
    def coefficients(self) -> dict[str, Field]:
        """Those that the derivative of its equation depends on."""
        return {name: each for name, each in self.fields.items() if name != "source"}

    @property
    def key(self) -> Hashable:
        """All that a factorization depends on."""
        return tuple(each.key for each in self.coefficients.values())

    @property
    def is_uniform(self) -> bool:
        """Whether those are numbers, and so the same for each component."""
        return all(each.is_number for each in self.coefficients.values())


# For each pair in `Forest.contacts`, each equation's law; `None` if that equation has no flux.
Interfaces = tuple[tuple[Law | None, ...], ...]


def with_contacts(domain: Geometry, interfaces: Any) -> Forest:
    """The mesh on which values may jump at these `interfaces`."""
    example = "{('steel', 'foam'): Contact(resistance=1e-4)}"
    if not isinstance(interfaces, Mapping):
        raise TypeError(f"interfaces must be a dict such as {example}; got {interfaces!r}.")
    for pair in interfaces:
        if not (isinstance(pair, tuple) and list(map(type, pair)) == [str, str]):
            raise TypeError(
                f"interfaces has the key {pair!r}. Give the names of two regions, as in {example}."
            )
        if pair[::-1] in interfaces:
            both = f"both {pair} and {pair[::-1]}" if pair[0] != pair[1] else pair
            raise ValueError(
                f"interfaces has {both}. A contact is between two different regions, and is given "
                "once."
            )
    if isinstance(domain, Domain):
        domain = replace(from_grid(domain), grid=domain)
    assert isinstance(domain, Forest)
    return require_touching(replace(domain, contacts=tuple(interfaces)))


def read_interfaces(
    interfaces: Mapping[Any, Any],
    operators: Operators,
    domain: Geometry,
    components: Sequence[Any] | None,
    scalars: Collection[str],
) -> Interfaces:
    """The laws of that argument."""
    laws: dict[Contact, Law] = {}
    perfect, equations, found = Contact(), with_flux(operators), []
    if not all(form.conserves for forms in operators for form in forms.values()):
        raise ValueError(
            "interfaces cannot be combined with Operator.from_coefficients whose second "
            "derivatives vary in space, since that has no flux. Use Operator(diffusion, velocity)."
        )
    for pair, given in interfaces.items():
        name, row = f"interfaces[{pair}]", list[Law | None]()
        for i, entry in enumerate(per_equation(given, name, components)):
            contact = perfect if entry is None else entry
            if not isinstance(contact, Contact):
                raise TypeError(
                    f"{name} must be a Contact, as in Contact(resistance=1e-4); or with "
                    f"components, a list of them. Got {entry!r}."
                )
            if i not in equations and entry is not None and entry is not given:
                raise ValueError(
                    f"{name}[{i}] is {entry}, but that component has no diffusion and so no flux. "
                    "Its entry must be None."
                )
            if contact not in laws:
                each = contact._fields.items()
                how: dict[str, Any] = {"shared": True, "scalars": scalars}
                laws[contact] = Law(**{n: f.checked(domain, components, **how) for n, f in each})
                _require_no_regions(laws[contact])
            row.append(laws[contact] if i in equations else None)
        found.append(tuple(row))
    return tuple(found)


def _require_no_regions(law: Law) -> None:
    for each in law.fields.values():
        if each.pieces or any(part.pieces for part in each.parts):
            raise TypeError(
                f"{each.role} cannot be a ByRegion, since it lies between regions. Give each pair "
                "a Contact of its own."
            )
