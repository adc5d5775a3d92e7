"""A linear collocation system as plain arrays: all that a solver is told."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..geometry.layout import Layout, compact
from ..geometry.walls import Walls

Key = TypeVar("Key")

# Each starts with the numbers of the equation and of the component that it acts on.
Term = tuple[int, int, tuple[int, ...]]  # the axes of a derivative, ascending
Flow = tuple[int, int, int, int]  # an axis, and the order (0 or 1) of the inner derivative
Trace = tuple[int, int, str]  # see `geometry.traces`


@dataclass(frozen=True, eq=False)
class Closure:
    """On each wall face, `u = data` if it is `fixed`, and else `flux + loss u = weight data`.

    Attributes:
        dirichlet: Per side of the domain, whether all its faces are fixed, on every rank.
        fixed: Per wall face.
        loss: `(components, faces, face_size)`; 0 where fixed.
        weight: The same; 1 where fixed.
    """

    dirichlet: tuple[bool, ...]
    fixed: np.ndarray
    loss: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """`(scale * L + shift * mass) u = rhs` inside leaves, and no net flux through their faces.

    Derivatives are those of the reference leaf. Factors are on the host, and have length 1 along
    any axis where they are constant.

    Attributes:
        mass: Per equation, the factor of its own component, `(leaves, interior_size)`.
        terms: `L` as a sum of `factor * derivative`, with factors like `mass`.
        flux: The flux out of each leaf as a sum of `factor * trace`, `(leaves, faces_size)`.
        flows: More of `L`, as `d(factor * d^order u)`, `(leaves, interior_size + faces_size)`.
    """

    walls: Walls
    closure: Closure
    mass: tuple[np.ndarray, ...]
    terms: dict[Term, np.ndarray]
    flux: dict[Trace, np.ndarray]
    flows: dict[Flow, np.ndarray] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """The leaves."""
        return self.walls.layout

    @property
    def components(self) -> int:
        """How many are coupled. If several, they are the first axis of every array."""
        return len(self.mass)

    def factors(self) -> Iterator[np.ndarray]:
        """All that makes one leaf differ from another."""
        yield from self.mass
        for group in (self.terms, self.flux, self.flows):
            yield from group.values()

    def dtype(self, real: np.dtype) -> np.dtype:
        """`real`, or its complex twin if any rank has a complex factor."""
        here = any(map(np.iscomplexobj, (*self.factors(), self.closure.loss, self.closure.weight)))
        return np.result_type(real, 1j if self.layout.ranks.maximum(here) else 1)

    def expanded(self) -> LinearSystem:
        """The same with its flows written out by the product rule."""
        terms = dict(self.terms)
        for (i, j, axis, order), factor in self.flows.items():
            inner = (axis,) * order
            for axes, values in product_rule(self.layout, factor, axis, inner).items():
                accumulate(terms, (i, j, axes), values)
        return replace(self, terms=tidy(terms), flows={})

    def in_units(self, units: np.ndarray) -> LinearSystem:
        """The system for `u / units`, with data in those units too."""

        def scaled(factors: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
            return {key: factor * units[key[1]] for key, factor in factors.items()}

        closure, each = self.closure, units[:, None, None]
        weight = np.where(closure.fixed[:, None], 1, closure.weight * each)
        return LinearSystem(
            self.walls,
            replace(closure, loss=closure.loss * each, weight=weight),
            tuple(mass * unit for mass, unit in zip(self.mass, units, strict=True)),
            scaled(self.terms),
            scaled(self.flux),
            scaled(self.flows),
        )

    @cached_property
    def stiffness(self) -> float:
        """About the fastest rate of `L / mass`, for a scalar system."""
        rates = [
            np.abs(f / self.mass[0]).max() for key, f in self.terms.items() if len(key[2]) == 2
        ]
        return float(self.layout.ranks.maximum(0.05 * self.layout.p**4 * max(rates, default=0)))

    def can_resonate(self, scale: float, shift: float) -> bool:
        """Whether it is of Helmholtz's kind, so that a leaf or box can be singular."""
        if (0, 0, (0, 0)) not in self.terms:
            return False
        level = self.terms.get((0, 0, ()), 0) + shift / scale * self.mass[0]
        ratio = level / self.terms[0, 0, (0, 0)]
        return bool((ratio.real > 1e-3 * np.abs(ratio.imag)).any())


def product_rule(
    layout: Layout, factor: np.ndarray, axis: int, inner: tuple[int, ...]
) -> dict[tuple[int, ...], np.ndarray]:
    """The derivative along `axis` of `factor` times the derivative `inner`, as terms."""
    m = layout.interior_size
    terms = {tuple(sorted((axis, *inner))): factor[:, :m]}
    if factor.shape[1] > 1:
        change = factor - factor[:, :1]
        slope = layout.leaf_for(change).derivative(change[:, :m], change[:, m:], (axis,))
        # Along an axis on which nothing changes, leave no rounding error behind.
        terms[inner] = slope * (np.abs(slope).max() > 1e-12 * layout.p**2 * np.abs(factor).max())
    return terms


def accumulate(terms: dict[Key, np.ndarray], key: Key, values: np.ndarray) -> None:
    """Add `values` to a term."""
    terms[key] = terms[key] + values if key in terms else values


def tidy(terms: dict[Key, np.ndarray]) -> dict[Key, np.ndarray]:
    """`terms`, compact and without those that vanish."""
    return {key: compact(values) for key, values in terms.items() if values.any()}


def tidy_flux(flux: dict[Trace, np.ndarray]) -> dict[Trace, np.ndarray]:
    """The same for the factors of traces, which keep a column for each point."""
    return {
        key: values[:1] if (values == values[:1]).all() else values
        for key, values in flux.items()
        if values.any()
    }
