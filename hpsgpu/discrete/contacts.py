"""The laws of the contacts, as the factors of `jumps`.

Let `F` be a side's outward flux per area, `U` and `V` the values in the first and second region,
and `sign` 1 in the first and -1 in the second. The flux between them is `q = -sign F`, so

    sign (U - V / ratio) + resistance F = 0,        or        F + sign flux(U, V) = 0.

An equation that has no flux extrapolates on both sides, and its `F` is what that misses.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from ..backend import Array, Step, run, to_host
from ..backend.kernels import Term, variable
from ..model.contacts import NEGATIVE, Law
from ..model.coupling import face_partners
from ..model.entries import Entry, is_complex, require_storable
from ..model.field import Field
from ..model.sampling import Sampler
from .differences import Function, Slopes
from .equation import Equation
from .jumps import Jumps, areas
from .system import ContactRows

# Like `Differences.forward`: from a function, the values that it takes, and a component.
Derivative = Callable[[Function, Array, int], Slopes]


@dataclass(frozen=True)
class _Interface:
    """The sides of one contact, and the equations that have one law there."""

    sides: slice
    equations: list[int]
    samplers: dict[str, Sampler]
    is_first: Array
    per_area: Array
    name: str

    @property
    def takes_state(self) -> bool:
        return any("u" in sampler.field.names for sampler in self.samplers.values())

    @property
    def is_steady(self) -> bool:
        return all(sampler.steady for sampler in self.samplers.values())


class Contacts:
    """Those on this rank.

    Attributes:
        takes_flux: Whether the derivative of any law does, as that of a resistance in `u`.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._layout, self._backend = equation, equation.layout, equation.backend
        self._partners = face_partners(equation.statement.operators)
        self._interfaces = list(self._find_interfaces())
        statement = equation.statement
        self.is_steady = not any(given.is_dynamic for given in statement.contact_laws())
        self.takes_flux = any(
            "u" in law.resistance.names or (_multiplies(law.ratio) and not law.resistance.is_zero)
            for law in statement.laws()
        )

    def _find_interfaces(self) -> Iterator[_Interface]:
        equation, layout, upload = self._equation, self._layout, self._backend.asarray
        assert layout.contacts
        for number, laws in enumerate(equation.statement.interfaces):
            if not (own := np.flatnonzero(layout.contacts.contact == number)).size:
                continue
            sites = equation.given.sites(equation.walls.count + own)
            place = sites, self._backend, equation.real, equation.statement.count
            for law in filter(None, dict.fromkeys(laws)):
                yield _Interface(
                    slice(int(own[0]), int(own[-1]) + 1),
                    [i for i, each in enumerate(laws) if each is law],
                    {n: Sampler(f, *place, shared=True) for n, f in _in_use(law).items()},
                    upload(layout.contacts.is_first[own, None]),
                    upload(1 / areas(layout)[own], equation.real),
                    f" between {' and '.join(map(repr, equation.statement.contact_names[number]))}",
                )

    @property
    def samplers(self) -> list[Sampler]:
        """All of its laws'."""
        return [sampler for each in self._interfaces for sampler in each.samplers.values()]

    def _state(self, interface: _Interface, u: Array, v: Array) -> dict[str, Array]:
        """What its functions take, from the values on its sides and on their faces."""
        where, first = self._backend.xp.where, interface.is_first
        both = {"u": where(first, u, v), "v": where(first, v, u)}
        return both if self._equation.statement.count else {n: each[0] for n, each in both.items()}

    def _entries(
        self, interface: _Interface, t: float, u: Array, v: Array
    ) -> dict[str, list[Entry]]:
        return {
            name: sampler(t, None if sampler.steady else self._state(interface, u, v))
            for name, sampler in interface.samplers.items()
        }

    def _factors(
        self, interface: _Interface, t: float, u: Array, v: Array
    ) -> dict[int, list[Entry]]:
        """By equation: `own`, `other`, `flux` and `value`."""
        entries, first, found = self._entries(interface, t, u, v), 1 * interface.is_first, {}
        for i in interface.equations:
            if "flux" in entries:
                found[i] = [0, 0, interface.per_area, (2 * first - 1) * entries["flux"][i]]
            else:
                inverse, resistance = 1 / entries["ratio"][i], entries["resistance"][i]
                own, other = first + (1 - first) * inverse, 1 - first + first * inverse
                found[i] = [own, -other, resistance * interface.per_area, 0]
                if _multiplies(interface.samplers["ratio"].field):
                    found[i] = [entries["ratio"][i] * factor for factor in found[i]]
        return found

    def _values(self, x: Array) -> Jumps:
        jumps = Jumps(self._layout, x.shape[:2], x.dtype)
        run(self._backend, *jumps.plan_values(self._backend.asarray(x)))
        return jumps

    def try_out(self, t: float, x: Array = None) -> list[tuple[str, Entry]]:
        """Refuse a negative resistance or ratio, and return all values with their names."""
        jumps, found = None if x is None else self._values(x), []
        for interface in self._interfaces:
            u, v = _on(interface, jumps)
            for name, entries in self._entries(interface, t, u, v).items():
                sampler = interface.samplers[name]
                role = sampler.field.role + interface.name
                sampler.try_out(
                    t, None if sampler.steady else self._state(interface, u, v), on_walls=True
                )
                found += [(role, entries[i]) for i in interface.equations]
                _require_sign(name, [entries[i] for i in interface.equations], role, t)
        return found

    def plan(self, time: np.ndarray, x: Array, data: Array, rows: Array) -> list[Step]:
        """Turn the faces' `rows` from fluxes into the rows of `jumps`, at the state `x`."""
        jumps, walls = Jumps(self._layout, x.shape[:2], x.dtype), self._equation.walls
        shape = len(x), 1 if self.is_steady else x.shape[1], *jumps.u.shape[2:]
        factors = self._backend.zeros((4, *shape), x.dtype)
        factors[2] = 1
        steady = [interface for interface in self._interfaces if interface.is_steady]
        moving = [interface for interface in self._interfaces if not interface.is_steady]
        self._write(steady, variable(), jumps, factors)
        source = data[:, :, walls.count :] if self._equation.has_contact_sources else None
        terms = [
            [Term(each, factors=(f,)) for each, f in zip(values, factors[:3, i], strict=True)]
            + [Term(factors[3, i])]
            for i, j in enumerate(self._partners)
            for values in [(jumps.u[j], jumps.v[j], jumps.flux[i])]
        ]
        return [
            *jumps.plan_values(x),
            *jumps.plan_flux(rows, source),
            *[partial(self._write, moving, time, jumps, factors)] * bool(moving),
            *jumps.plan_rows(terms, rows),
        ]

    def _write(
        self, interfaces: list[_Interface], time: np.ndarray, jumps: Jumps, out: Array
    ) -> None:
        for interface in interfaces:
            found = self._factors(interface, float(time), *_on(interface, jumps))
            for i, factors in found.items():
                for factor, own in zip(factors, out[:, i, :, interface.sides], strict=True):
                    own[...] = require_storable(factor, out.dtype, f"The contact{interface.name}")

    def matrix(
        self, t: float, x: Array = None, flux: Array = None, derivative: Derivative | None = None
    ) -> list[ContactRows]:
        """The derivative of their rows, for all members or for each.

        A law that takes the state needs `x`, the outward `flux` there, and a `derivative`.
        """
        layout, (count, members) = self._layout, self._equation.shape[:2]
        assert layout.contacts
        members = 1 if self.is_steady else members
        jumps = None if self.is_steady else self._values(x)
        shape = members, len(layout.contacts.sides), layout.face_size
        own, other = np.zeros((2, count, count, *shape), complex)
        on_flux = np.ones((count, *shape), complex)
        for interface in self._interfaces:
            u, v = _on(interface, jumps)
            for i, factors in self._factors(interface, t, u, v).items():
                j, at = self._partners[i], np.s_[:, interface.sides]
                own[i, j][at], other[i, j][at], on_flux[i][at] = map(_on_host, factors[:3])
            if not interface.takes_state:
                for name, entries in self._entries(interface, t, u, v).items():
                    role = interface.samplers[name].field.role + interface.name
                    _require_sign(name, [entries[i] for i in interface.equations], role, t)
                continue
            assert derivative
            held = u, v, 0 * u
            if flux is not None:
                sides = self._backend.asarray(layout.contacts.sides[interface.sides])
                held = u, v, flux.reshape(*flux.shape[:2], -1, layout.face_size).take(sides, 2)
            for which, k in product(range(2), range(count)):
                rows = partial(self._varied, interface, t, held, which)
                for i, slope in derivative(rows, held[which], k).items():
                    slope = np.nan_to_num(to_host(slope), posinf=0, neginf=0)
                    (own, other)[which][i, k, :, interface.sides] += slope
        found = [ContactRows(own[:, :, k], other[:, :, k], on_flux[:, k]) for k in range(members)]
        assert self._equation.levels
        self._equation.levels.note(found)
        return found

    def _varied(
        self, interface: _Interface, t: float, held: tuple[Array, ...], which: int, values: Array
    ) -> dict[int, Array]:
        """The rows, if only the factors take the new `values` of `u` or `v`."""
        u, v, flux = held
        found = self._factors(interface, t, *((u, values) if which else (values, v)))
        return {
            i: own * u[self._partners[i]] + other * v[self._partners[i]] + on_flux * flux[i] + value
            for i, (own, other, on_flux, value) in found.items()
        }


def _multiplies(ratio: Field) -> bool:
    """An isotherm `v = ratio(u) u` has one root. Divided by the ratio, it would gain false ones."""
    return any(f.requires("u") and not f.requires("v") for f in ratio.functions())


def _in_use(law: Law) -> dict[str, Field]:
    return {"flux": law.flux} if law.flux else law.coefficients


def _on(interface: _Interface, jumps: Jumps | None) -> tuple[Array, Array]:
    """Its `u` and `v`. A linear problem has no state."""
    if jumps is None:
        return None, None
    return jumps.u[:, :, interface.sides], jumps.v[:, :, interface.sides]


def _on_host(entry: Entry) -> Entry:
    return to_host(entry) if hasattr(entry, "shape") else entry


def _require_sign(name: str, entries: list[Entry], role: str, t: float) -> None:
    for entry in entries if name in NEGATIVE else ():
        values = np.asarray(_on_host(entry))
        if ((values.real < 0) & (not is_complex(values))).any() or (
            name == "ratio" and not values.all()
        ):
            raise ValueError(f"At t = {t:g}, {role[0].lower()}{role[1:]} {NEGATIVE[name]}")
