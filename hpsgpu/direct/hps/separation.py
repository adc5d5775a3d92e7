"""The sum of 1D operators that is nearest to each leaf's, and its eigenvectors.

With `b_a` a function of axis `a` alone, and `b` their product, the rows are scaled so that

    weight * (scale * L + shift * mass) = sum_a B_a + remainder,        weight = 1 / b,

where `B_a` acts along axis `a`, alike on all of its grid lines. A diffusion `k` is matched by
`b_1(x) b_2(y)`, which leaves only the mixed derivatives of `log k`. So for smooth coefficients the
remainder shrinks with the square of the leaf's width, and for constant ones there is none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ...backend import Array
from ...discrete.fluxform import Factors, Part
from ...discrete.system import LinearSystem
from ...geometry import chebyshev, traces
from ...geometry.leaf import INNER, WHOLE

_ROUNDING = 1e-14
_DIAGONAL = Part("term", 0, 0, ())


@dataclass(frozen=True)
class Modes:
    """Each leaf in the eigenvectors of its `B_a`. Every array starts with an axis of leaves, or 1.

    Attributes:
        there: Per axis, the matrix to the modes, and `back` the one from them.
        weighed: `there` for rows that are still to be divided by `b`; empty if that is 1.
        lifts: Per axis, from the two ends of a grid line to what they add to its modes' equations.
        slopes: Per axis, from the modes of a grid line to `du/dn` at its ends.
        gains: The reciprocal of each mode's eigenvalue.
        normal: The factor of `du/dn` in the flux.
        weight: What else multiplies the right-hand side; `None` for 1.
        remainder: Its factors at the nodes, negated, and not yet divided by `b`.
    """

    there: list[Array]
    back: list[Array]
    weighed: list[Array]
    lifts: list[Array]
    slopes: list[Array]
    gains: Array
    normal: Array
    weight: Array
    remainder: Factors

    def changed(self, change: Any) -> Modes:
        """With `change` applied to every array."""

        def of(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: change(each) for key, each in value.items()}
            return list(map(change, value)) if isinstance(value, list) else change(value)

        present = {name: value for name, value in vars(self).items() if value is not None}
        return replace(self, **{name: of(value) for name, value in present.items()})

    def arrays(self) -> list[Array]:
        found: list[Array] = []
        self.changed(found.append)
        return found


def is_constant(system: LinearSystem) -> bool:
    """Whether each leaf has constant factors of `u_xx`, `u_yy`, ... and `u`, and nothing else."""
    pure = {(axis, axis) for axis in range(system.layout.ndim)}
    constant = all(factor.shape[1] == 1 for factor in (*system.terms.values(), *system.mass))
    return constant and not system.fluxes and {key[2] for key in system.terms} - {()} == pure


def constant_modes(system: LinearSystem, scale: float, shift: float) -> Modes:
    """All such leaves have the eigenvectors of the second derivative, whatever their size."""
    layout, frozen = system.layout, system.frozen
    values, vectors, inverse = _of_second_derivative(layout.p)
    factors = [scale * frozen[0, 0, (axis, axis)] for axis in range(layout.ndim)]
    ends = chebyshev.derivatives(layout.p)[1][1:-1, [0, -1]]
    diagonal = shift * system.mass[0] + scale * frozen.get((0, 0, ()), 0)
    lines = [(f * values, vectors[None], inverse[None], f[..., None] * ends) for f in factors]
    return _modes(layout.p, lines, diagonal, system.traces[0, 0, "normal"])


@lru_cache(maxsize=4)
def _of_second_derivative(p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, vectors = (part.real for part in np.linalg.eig(chebyshev.derivatives(p)[1][1:-1, 1:-1]))
    return values, vectors, np.linalg.inv(vectors)


def _modes(p: int, lines: list[Any], diagonal: Any, normal: np.ndarray) -> Modes:
    """`lines` has for each `B_a` its eigenvalues, vectors, their inverse, and its end columns."""
    ndim, outward = len(lines), traces.line_weights(p, "normal")[:, 1:-1]
    total = reduce(np.add, (_on_axis(line[0], axis, ndim) for axis, line in enumerate(lines)))
    return Modes(
        there=[inverse.mT for _, _, inverse, _ in lines],
        weighed=[],
        back=[vectors.mT for _, vectors, _, _ in lines],
        lifts=[-(inverse @ ends).mT for _, _, inverse, ends in lines],
        slopes=[(outward @ vectors).mT for _, vectors, _, _ in lines],
        gains=1 / (total.reshape(len(total), -1) + diagonal),
        normal=normal,
        weight=None,
        remainder={},
    )


def _on_axis(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """From `(leaves, points)` to what broadcasts along the other axes of the leaves."""
    return values.reshape(len(values), *(-1 if a == axis else 1 for a in range(ndim)))


def _profile(cubes: np.ndarray, axis: int) -> np.ndarray:
    """The mean over all grid lines along `axis`."""
    return np.asarray(cubes.mean(axis=tuple(1 + a for a in range(cubes.ndim - 1) if a != axis)))


def _largest(cubes: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(cubes).reshape(len(cubes), -1).max(axis=1))


class Separation:
    """The fit for a scalar system that diffuses along every axis, for any scale and shift.

    Attributes:
        misfit: For each leaf, about the share of its operator that is in the remainder.
    """

    def __init__(self, system: LinearSystem) -> None:
        layout, ndim = system.layout, system.layout.ndim
        self._system, self._leaf = system, layout.leaf_for(np.zeros(0))
        self._shape = layout.count, *(layout.p - 2,) * ndim
        sizes = [self._cubes(np.abs(system.frozen[0, 0, (a, a)])) for a in range(ndim)]
        rows = self._cubes(np.ones((1, 1)) if system.row_scale is None else system.row_scale)
        # Outside a divergence, dividing by the diffusion takes all of its change away.
        self._divisor = rows if system.fluxes else sizes[0]
        logs = [np.log(size / np.abs(self._divisor)) for size in sizes]
        across = [_profile(np.sum(logs, axis=0) - logs[a], a) for a in range(ndim)]
        centred = [(each - each.mean(axis=1, keepdims=True)) / (ndim - 1) for each in across]
        self._b = [_on_axis(np.exp(each), axis, ndim) for axis, each in enumerate(centred)]
        self._product = reduce(np.multiply, self._b)

        self._operators: list[Any] = [0] * ndim
        self._remainder: Factors = {}
        self.misfit = np.zeros(layout.count)
        for part, factor in system.factors.items():
            if part.kind != "trace" and part.what:
                self._fit(part, factor, 1.0 if system.fluxes else rows / self._divisor)
        stiffness = _largest(sizes[0] / self._divisor)
        self.misfit /= stiffness
        self._reaction = self._additive(system.frozen.get((0, 0, ()), np.zeros((1, 1))))
        self._mass = self._additive(system.mass[0])
        self.misfit += _largest(self._reaction[1]) / stiffness
        self.misfit += _largest(self._mass[1]) / _largest(
            self._cubes(system.mass[0]) / self._divisor
        )
        self.misfit[np.isnan(self.misfit)] = np.inf

    def _cubes(self, interior: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._leaf.cubes(interior), self._shape)

    def _spans(self, part: Part) -> list[str]:
        own = part.what[0] if part.kind == "flux" else None
        return [WHOLE if axis == own else INNER for axis in range(self._leaf.ndim)]

    def _fit(self, part: Part, factor: np.ndarray, scale: Any) -> None:
        """Share one part of `L` between its `B_a` and the remainder."""
        leaf, axis, p = self._leaf, part.what[0], self._leaf.p
        if part.kind == "flux":
            points = traces.nearest_points(p, leaf.ndim) % factor.shape[1]
            given = leaf.box(factor[:, points], self._spans(part))
            given = rest = np.broadcast_to(given, (self._shape[0], *given.shape[1:]))
        else:
            given = rest = self._cubes(factor) * scale
        if len(set(part.what)) == 1:
            others = reduce(np.multiply, (b for a, b in enumerate(self._b) if a != axis))
            profile = _profile(given / others, axis)
            rest = given - _on_axis(profile, axis, leaf.ndim) * others
            first, second = chebyshev.derivatives(p)
            conservative = chebyshev.conservative_derivative(p)[1:-1]
            if part.kind == "term":
                line = profile[..., None] * (second[1:-1] if part.what[1:] else conservative)
            else:
                line = conservative * profile[:, None]
                line = line @ first if part.what[1:] else line
            self._operators[axis] = self._operators[axis] + line / self._b[axis].reshape(
                len(line), -1, 1
            )
        if (_largest(rest) > _ROUNDING * _largest(given)).any():
            self._remainder[part] = rest
            self.misfit += _largest(rest) / (1 if part.what[1:] else 3)

    def _additive(self, factor: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """A factor of `u` itself: its part in each `B_a`, and the rest."""
        given, ndim = self._cubes(factor) / self._divisor, self._leaf.ndim
        profiles = [_profile(given / self._product, axis) for axis in range(ndim)]
        profiles = [each - each.mean(axis=1, keepdims=True) * (1 - 1 / ndim) for each in profiles]
        total = sum(_on_axis(each, axis, ndim) for axis, each in enumerate(profiles))
        return profiles, given - total * self._product

    @property
    def products(self) -> int:
        """About how many products along an axis the remainder takes."""
        parts = self._remainder
        fluxes = {part.what[0] for part in parts if part.kind == "flux"}
        return len(fluxes) + sum(part.kind == "term" or len(part.what) > 1 for part in parts)

    def modes(self, leaves: np.ndarray, scale: float, shift: float) -> Modes:
        """Those of some leaves. Where the eigenvectors are of no use, the gains are not finite."""

        def diagonalize(axis: int) -> tuple[np.ndarray, ...]:
            matrices = scale * self._operators[axis][leaves]
            diagonal = scale * self._reaction[0][axis] + shift * self._mass[0][axis]
            inner = matrices[..., 1:-1] + diagonal[leaves, None] * np.eye(self._leaf.n)
            return *_eigen(inner), matrices[..., [0, -1]]

        lines = self._system.layout.backend.side_by_side(diagonalize, range(self._leaf.ndim))
        remainder = {part: -scale * rest[leaves] for part, rest in self._remainder.items()}
        remainder[_DIAGONAL] = -(scale * self._reaction[1] + shift * self._mass[1])[leaves]
        normal, count = self._system.traces[0, 0, "normal"], len(leaves)
        modes, divisor = _modes(self._leaf.p, lines, 0, normal[leaves % len(normal)]), self._divisor
        pairs = zip(modes.there, self._b, strict=True)
        return replace(
            modes,
            weighed=[there / b[leaves].reshape(count, -1, 1) for there, b in pairs],
            weight=None if (divisor == 1).all() else 1 / divisor[leaves].reshape(count, -1),
            remainder={part: self._at_nodes(part, rest) for part, rest in remainder.items()},
        )

    def _at_nodes(self, part: Part, values: np.ndarray) -> np.ndarray:
        nodes = np.zeros((len(values), self._leaf.p**self._leaf.ndim), values.dtype)
        self._leaf.box(nodes, self._spans(part))[...] = values
        return nodes


def _eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues, eigenvectors and their inverse. A real matrix must have real ones."""
    sizes = np.abs(matrices[:, :1, :1])
    values, vectors = np.linalg.eig(matrices / sizes)
    fails = np.isrealobj(matrices) & values.imag.any(axis=1)
    if np.isrealobj(matrices):
        values, vectors = values.real, vectors.real
    fails |= np.linalg.slogdet(vectors)[0] == 0
    vectors[fails] = np.eye(values.shape[1])
    inverse = np.linalg.inv(vectors)
    values[fails | (_largest(inverse) > 100)] = np.nan
    return values * sizes[:, 0], vectors, inverse
