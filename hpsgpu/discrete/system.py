"""A linear system as plain arrays: all that a solver is told."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Backend, host, on_device, to_host
from ..backend.kernels import view
from ..geometry.layout import Layout, compact
from ..geometry.walls import Walls
from .fluxform import Dealiased, Factors, Part, accumulate

# By equation, component, and axes or trace: the factors of one kind of `Part`.
ByBlock = dict[tuple[int, int, Any], Array]


@dataclass(frozen=True, eq=False)
class WallRows:
    """The rows of the wall faces: `traces + robin * u = weight * data`.

    Attributes:
        robin: `(components, faces, face_size)`. It acts on each equation's own component.
        weight: The same shape.
        is_dirichlet: `(components, faces)`, where the row is `u = data` and `robin` a penalty.
        fixed: Per face, whether that holds for all components. Solvers eliminate such a face, so it
            needs no penalty: `robin` is 0 and `weight` is 1.
    """

    robin: np.ndarray
    weight: np.ndarray
    is_dirichlet: np.ndarray
    fixed: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        fixed = np.asarray(self.is_dirichlet.all(axis=0))
        robin, weight = self.robin * ~fixed[:, None], np.where(fixed[:, None], 1, self.weight)
        robin, weight = real_if_possible(robin), real_if_possible(weight)
        vars(self).update(fixed=fixed, robin=robin, weight=weight)


@dataclass(frozen=True, eq=False)
class ContactRows:
    """The rows of the `ContactSides`; see `jumps`.

    Attributes:
        own: `(equations, components, sides, face_size)`, as is `other`.
        flux: `(equations, sides, face_size)`. It acts on each equation's own sum of traces.
    """

    own: np.ndarray
    other: np.ndarray
    flux: np.ndarray

    def __post_init__(self) -> None:
        vars(self).update({name: real_if_possible(each) for name, each in vars(self).items()})

    def changed(self, change: Callable[[np.ndarray], np.ndarray], flux: np.ndarray) -> ContactRows:
        """With a `change` to `own` and `other`, and this `flux`."""
        return ContactRows(change(self.own), change(self.other), flux)

    def in_units(self, units: np.ndarray) -> ContactRows:
        """For `u / units`."""
        return self.changed(lambda each: each * units.reshape(-1, 1, 1), self.flux)

    def with_conjugates(self, across: ContactRows) -> ContactRows:
        """See `LinearSystem`."""
        blocks = []
        for first, second in ((self.own, across.own), (self.other, across.other)):
            a, b = (first + second) / 2, (first - second) / 2
            blocks.append(np.vstack([np.hstack([a, b]), np.hstack([b, a]).conj()]))
        return ContactRows(blocks[0], blocks[1], np.vstack([self.flux, self.flux.conj()]))


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """`(scale * L + shift * mass) u = rhs` in the leaves, and a zero sum of traces on each face.

    The `factors` and the `mass` are at `home`, and all else is on the host. Arrays have length 1
    along any axis where they are constant.

    Attributes:
        factors: Those of `L` and of the faces' rows; see `Part`. Terms are given at the interior
            points, fluxes there and then on the faces, and traces at every face point.
        mass: Per equation, the factor of its own component at the interior points.
        dealiased: See `degenerate`.
        contacts: Set if the layout has any.
        row_scale: If given, it multiplies the rows of `L` in a scalar system.
        members: If it is `stacked`, the systems that it is made of.
    """

    walls: Walls
    wall_rows: WallRows
    factors: Factors
    mass: tuple[Array, ...]
    dealiased: Dealiased
    contacts: ContactRows | None = None
    row_scale: np.ndarray | None = None
    members: tuple[LinearSystem, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.walls.layout

    @property
    def home(self) -> Backend:
        """The host; or for a Jacobian that was computed on a device, that device."""
        return self.layout.backend if on_device(self.mass[0]) else host()

    def on_host(self) -> LinearSystem:
        """The same at home on the host."""
        if not self.home.is_device:
            return self
        factors = {part: to_host(factor) for part, factor in self.factors.items()}
        return replace(self, factors=factors, mass=tuple(map(to_host, self.mass)))

    @property
    def components(self) -> int:
        """How many are coupled. If several, they are the first axis of every array."""
        return len(self.mass)

    def by_component(self, values: Array) -> Array:
        """A view `(components, columns, leaves, points)` of an array, which may be `None`."""
        if values is None:
            return None
        columns = math.prod(values.shape[:-2]) // self.components
        return view(values, self.components, columns, *values.shape[-2:])

    def _of_kind(self, kind: str) -> ByBlock:
        return {part[1:]: factor for part, factor in self.factors.items() if part.kind == kind}

    @cached_property
    def terms(self) -> ByBlock:
        """The parts of `L` that are a factor times a derivative."""
        return self._of_kind("term")

    @cached_property
    def fluxes(self) -> ByBlock:
        """The parts of `L` that are the derivative of a flux."""
        return self._of_kind("flux")

    @cached_property
    def traces(self) -> ByBlock:
        """The parts of the faces' rows. Between leaves, their sum is the outward flux."""
        return self._of_kind("trace")

    @cached_property
    def frozen(self) -> ByBlock:
        """`L` as terms alone, without the derivatives of its coefficients. It serves estimates."""
        terms, m = dict(self.terms), self.layout.interior_size
        for (i, j, axes), factor in self.fluxes.items():
            accumulate(terms, (i, j, tuple(sorted(axes))), factor[:, :m])
        scale = self.row_scale
        return terms if scale is None else {k: f * scale for k, f in terms.items()}

    def arrays(self) -> Iterator[Array]:
        """All that makes one leaf differ from another."""
        yield from (*self.mass, *self.factors.values(), *self.dealiased.values())
        if self.row_scale is not None:
            yield self.row_scale

    def dtype(self, real: np.dtype) -> np.dtype:
        """`real`, or its complex twin if any rank has a complex factor."""
        rows, contacts = self.wall_rows, vars(self.contacts).values() if self.contacts else ()
        every = *self.arrays(), rows.robin, rows.weight, *contacts
        here = any(each.dtype.kind == "c" for each in every)
        return np.result_type(real, 1j if self.layout.ranks.maximum(here) else 1)

    def part(self, components: Sequence[int]) -> LinearSystem:
        """The system of some components, which must not depend on the others."""
        if len(components) == self.components:
            return self
        new, rows = {old: k for k, old in enumerate(components)}, self.wall_rows
        own = WallRows(*(a[list(new)] for a in (rows.robin, rows.weight, rows.is_dirichlet)))
        factors = {
            part._replace(equation=new[part.equation], component=new[part.component]): factor
            for part, factor in self.factors.items()
            if part.equation in new
        }
        dealiased = {(new[i], how): each for (i, how), each in self.dealiased.items() if i in new}
        kept, contacts = list(new), self.contacts
        contacts = contacts and contacts.changed(
            lambda each: each[kept][:, kept], contacts.flux[kept]
        )
        mass = tuple(self.mass[i] for i in new)
        return LinearSystem(self.walls, own, factors, mass, dealiased, contacts)

    def per_mass(self) -> LinearSystem:
        """A scalar system with `L / mass` in place of `L`, and a mass of 1."""
        (mass,), one = self.mass, (np.ones((1, 1)),)
        if (mass == 1).all():
            return self
        if self.dealiased or (self.fluxes and mass.shape[1] > 1):
            return replace(self, mass=one, row_scale=1 / mass)
        inside = {p: compact(f / mass) for p, f in self.factors.items() if p.kind != "trace"}
        return replace(self, mass=one, factors=self.factors | inside)

    def in_units(self, units: np.ndarray) -> LinearSystem:
        """The system for `u / units`, with data in those units too."""
        rows, each = self.wall_rows, units[:, None, None]
        scaled = WallRows(rows.robin * each, rows.weight * each, rows.is_dirichlet)
        factors = {part: f * units[part.component] for part, f in self.factors.items()}
        masses = tuple(mass * unit for mass, unit in zip(self.mass, units, strict=True))
        contacts = self.contacts and self.contacts.in_units(units)
        return replace(self, wall_rows=scaled, factors=factors, mass=masses, contacts=contacts)

    def with_conjugates(self, across: LinearSystem) -> LinearSystem:
        """The system for `u` and then its conjugate, given the derivative `across` the real axis.

        A term `A u + B conj(u)` has the derivative `A + B` along the real axis, and `A - B` along
        the imaginary one. The pair has the blocks `[[A, B], [conj(B), conj(A)]]`.
        """
        n, layout, rows = self.components, self.layout, self.wall_rows
        robin, sums = (rows.robin + across.wall_rows.robin) / 2, {}
        for part in self.factors.keys() | across.factors.keys():
            first, second = self.factors.get(part, 0), across.factors.get(part, 0)
            sums[part] = (first + second) / 2
            sums[part._replace(component=part.component + n)] = (first - second) / 2
        for i in range(n):
            spread = np.zeros((layout.count, layout.faces_size), complex)
            spread.reshape(-1, layout.face_size)[self.walls.index] = rows.robin[i] - robin[i]
            accumulate(sums, Part("trace", i, i + n, "value"), self.home.asarray(spread))
        factors = {part: f for part, f in sums.items() if f.any()}
        for (kind, i, j, what), factor in list(factors.items()):
            factors[Part(kind, i + n, (j + n) % (2 * n), what)] = factor.conj()
        robin, weight = (np.vstack([a, a.conj()]) for a in (robin, rows.weight))
        both = WallRows(robin, weight, np.tile(rows.is_dirichlet, (2, 1)))
        dealiased = self.dealiased | {(i + n, how): f for (i, how), f in self.dealiased.items()}
        contacts = (
            self.contacts and across.contacts and self.contacts.with_conjugates(across.contacts)
        )
        mass = *self.mass, *map(np.conj, self.mass)
        return LinearSystem(self.walls, both, factors, mass, dealiased, contacts)

    def _fastest_rates(self) -> Iterator[Array]:
        """Point by point, about those of each diffusion, in the equations that have a mass."""
        for (i, _, axes), factor in self.frozen.items():
            if len(axes) == 2 and self.mass[i].all():
                yield 0.05 * self.layout.p**4 * np.abs(factor / self.mass[i])

    @cached_property
    def stiffness(self) -> float:
        """About the fastest rate of `L / mass`."""
        fastest = max((float(rates.max()) for rates in self._fastest_rates()), default=0)
        return float(self.layout.ranks.maximum(fastest))

    @cached_property
    def mean_stiffness(self) -> float:
        """The same as a mean over the volume, in which a few thin leaves count for little."""
        weights = self.home.asarray(self.layout.weights / self.layout.weights.sum())
        mean = max((float((rates * weights).sum()) for rates in self._fastest_rates()), default=0)
        return float(self.layout.ranks.maximum(mean))

    def can_resonate(self, scale: float, shift: float) -> bool:
        """Whether it is a Helmholtz equation, so that a leaf or a box of leaves can be singular."""
        if (0, 0, (0, 0)) not in self.frozen:
            return False
        reaction = self.frozen.get((0, 0, ()), 0) + shift / scale * self.mass[0]
        ratio = reaction / self.frozen[0, 0, (0, 0)]
        return bool((ratio.real > 1e-3 * np.abs(ratio.imag)).any())


def stacked(members: Sequence[LinearSystem]) -> LinearSystem:
    """Systems on one layout, as one system on as many copies of it. One build then serves all."""
    first, count = members[0], members[0].layout.count
    walls = Walls(first.layout.repeated(len(members)))

    def joined(arrays: Sequence[Array]) -> Array:
        shape = count, max(each.shape[1] for each in arrays)
        return np.concatenate([np.broadcast_to(each, shape) for each in arrays])

    parts = dict.fromkeys(part for each in members for part in each.factors)
    zero = first.home.zeros((1, 1), float)
    factors = {part: joined([each.factors.get(part, zero) for each in members]) for part in parts}
    mass = tuple(map(joined, zip(*(each.mass for each in members), strict=True)))
    dealiased = {key: joined([marks] * len(members)) for key, marks in first.dealiased.items()}
    member, leaf = np.divmod(walls.leaf, count)
    face, rows = first.walls.of_sides[leaf, walls.side], []
    for name in ("robin", "weight", "is_dirichlet"):
        every = np.array([getattr(each.wall_rows, name) for each in members])
        rows.append(every[member, :, face].swapaxes(0, 1))
    laws = zip(*(vars(each.contacts).values() for each in members if each.contacts), strict=True)
    contacts = ContactRows(*(np.concatenate(each, -2) for each in laws)) if first.contacts else None
    return LinearSystem(
        walls, WallRows(*rows), factors, mass, dealiased, contacts, members=tuple(members)
    )


def real_if_possible(values: np.ndarray) -> np.ndarray:
    """`values`, without an imaginary part that is zero."""
    return values if np.isrealobj(values) or values.imag.any() else values.real.copy()
