"""How strongly the components of a linear system act on one another."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from ..backend import Array
from .fluxform import Part
from .system import LinearSystem

_ALIKE = 1e4  # units within this ratio are as good as equal


def _actions(system: LinearSystem) -> np.ndarray:
    """Whether component `j` is in equation `i`, or is its own."""
    links = np.eye(system.components, dtype=bool)
    for _, i, j, _ in system.factors:
        links[i, j] = True
    if system.contacts:
        links |= system.contacts.own.any(axis=(2, 3)) | system.contacts.other.any(axis=(2, 3))
    return np.asarray(system.layout.ranks.maximum(links))


def linked(system: LinearSystem) -> np.ndarray:
    """For each pair of components, whether they must be solved for together."""
    actions = _actions(system)
    return closure(actions | actions.T)


def loops(system: LinearSystem) -> np.ndarray:
    """A row of flags for each set of components that all act on one another."""
    reaches = closure(_actions(system))
    return np.unique(reaches & reaches.T, axis=0)


def closure(links: np.ndarray) -> np.ndarray:
    """The pairs that a chain of `links` joins."""
    for _ in range(len(links).bit_length()):
        links = links @ links
    return links


def coupled_groups(system: LinearSystem, count: int) -> list[list[int]]:
    """The sets of components that must be solved for together.

    Any beyond `count` are the conjugates of the first, and each goes with its own.
    """
    if count == 1:
        return [list(range(system.components))]
    own = np.arange(system.components) % count
    links = closure(linked(system) | (own[:, None] == own))
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in links)
    return [list(group) for group in groups]


def conjugate_rate(along: LinearSystem, across: LinearSystem) -> float:
    """The rate in time of the terms in `conj(u)`, from the derivatives along both complex axes.

    It is 0 if there are none, and infinite if they are in a flux, a wall or a constraint.
    """
    count, rate = along.components, 0.0
    weights = Coupling(along, 0).weights[0] + Coupling(across, 0).weights[0]
    units = Coupling(along, 0).units
    units = np.ones(count) if units is None else units
    pairs = {
        p: (along.factors.get(p, 0), across.factors.get(p, 0))
        for p in along.factors | across.factors
    }
    for i in range(count * bool(along.walls.count)):
        pairs[Part("wall", i, i, None)] = along.wall_rows.robin[i], across.wall_rows.robin[i]
    if along.contacts and across.contacts and along.contacts.own.size:
        pairs[Part("contact", 0, 0, 0)] = along.contacts.own, across.contacts.own
        pairs[Part("contact", 0, 0, 1)] = along.contacts.other, across.contacts.other
    for (kind, i, j, what), (first, second) in pairs.items():
        gap = np.abs(first - second) / 2
        slack = 1e-5 * float((abs(first) + abs(second)).max())
        if is_term := (kind, what) == ("term", ()):
            slack += 1e-7 * (weights[i] * units).max() / units[j]
        if float(gap.max()) > slack:
            is_timed = is_term and along.mass[i].all()
            own = float((gap / abs(along.mass[i])).max()) if is_timed else np.inf
            rate = max(rate, own * units[j] / units[i])
    return float(along.layout.ranks.maximum(rate))


class Coupling:
    """The size `W_ij` of the terms in component `j` in equation `i`, per unit of that component.

    `rate` is that of the changes in time, so the mass counts as `rate * mass`.
    """

    def __init__(self, system: LinearSystem, rate: float) -> None:
        self._system, self._rate, self._count = system, rate, system.components

    @cached_property
    def weights(self) -> np.ndarray:
        """`W` on the longest and on the shortest waves of the grid."""
        system, layout = self._system, self._system.layout
        weights = np.zeros((2, self._count, self._count))
        longest, shortest = list(map(_mean_size, layout.wavenumbers)), layout.p**2 / 2
        for (i, j, axes), factor in system.frozen.items():
            size = _mean_size(factor)
            weights[0, i, j] += size * math.prod(longest[axis] for axis in axes)
            weights[1, i, j] += size * shortest ** len(axes)
        for i, mass in enumerate(system.mass):
            weights[:, i, i] += self._rate * _mean_size(mass)
        return np.asarray(layout.ranks.maximum(weights))

    @cached_property
    def _on_walls(self) -> np.ndarray:
        """How much component `i` changes on a wall, for each unit of `j` in its condition."""
        system, walls, gains = self._system, self._system.walls, np.zeros((self._count,) * 2)
        for (i, j, name), factor in system.traces.items():
            if i != j and name == "value" and walls.count:
                normal = system.traces.get((i, i, "normal"))
                own = np.abs(system.wall_rows.robin[i])
                own = own if normal is None else own + np.abs(walls.of(normal))
                gains[i, j] = (np.abs(walls.of(factor)) / np.where(own > 0, own, np.inf)).max()
        return np.asarray(system.layout.ranks.maximum(gains))

    def _gains(self) -> np.ndarray:
        own = np.einsum("kii->ki", self.weights)[..., None]
        gains = self.weights / np.where(own > 0, own, np.inf) * (1 - np.eye(self._count))
        return np.asarray(np.maximum(gains, self._on_walls))

    def felt(self, sizes: np.ndarray) -> np.ndarray:
        """For each constraint's component, the least size at which it would rival another; or 0."""
        gains = self._gains().max(axis=0)[..., None]
        shares = (gains / np.where(sizes > 0, sizes, np.inf)[:, None]).max(axis=0)
        is_constraint = np.c_[[not mass.any() for mass in self._system.mass]]
        return np.asarray(is_constraint / np.where(shares > 0, shares, np.inf))

    def terms(self, sizes: np.ndarray) -> np.ndarray:
        """The size that each component would get from the others, if nothing cancelled.

        `sizes` are `(components, members)`. The gain from `j` to `i` is `G_ij = W_ij / W_ii`.
        Where a component with a mass acts back on itself through others, that loop damps it.
        """
        gains = self._gains()
        loops = np.einsum("kij,kji->ki", gains, gains + gains @ gains)
        gains /= 1 + (loops * [bool(mass.any()) for mass in self._system.mass])[..., None]
        found = np.zeros((2, *sizes.shape))
        for _ in range(self._count - 1):
            found = (gains[..., None] * np.maximum(sizes, found)[:, None]).max(axis=2)
        return np.asarray(found.max(axis=0))

    @cached_property
    def units(self) -> np.ndarray | None:
        """Units for the components in which all couplings are of one size, unless they are already.

        Pivoting compares the components, and so does Arnoldi's method. A least-squares fit makes
        `log(r_i W_ij unit_j)` small (Curtis and Reid, 1972), whatever units the user has chosen.
        A very weak coupling distorts that fit, so Ruiz's sweeps then make the largest entry of each
        row and column 1.
        """
        if self._count == 1:
            return None
        weights = np.sqrt(self.weights).prod(axis=0)
        is_present = (weights > 0) & np.isfinite(weights)
        logs = np.full(weights.shape, -np.inf)
        logs[is_present] = np.log2(weights[is_present])
        fit = _fit(is_present.tobytes(), self._count)
        by_row, units = (fit @ -logs[is_present]).reshape(2, -1)
        for _ in range(8 * (self._count > 2)):
            scaled = logs + by_row[:, None] + units
            by_row -= np.nan_to_num(scaled.max(axis=1), neginf=0) / 2
            units -= np.nan_to_num(scaled.max(axis=0), neginf=0) / 2
        return None if np.ptp(units) < np.log2(_ALIKE) else 2 ** np.round(units - units.mean())


def _mean_size(factor: Array) -> float:
    return float(abs(factor).sum()) / factor.size


@lru_cache(maxsize=8)
def _fit(pattern: bytes, count: int) -> np.ndarray:
    """From the present entries of a matrix to the nearest sum of a column and a row."""
    places = np.nonzero(np.frombuffer(pattern, bool).reshape(count, count))
    return np.linalg.pinv(np.hstack([np.eye(count)[each] for each in places]), rtol=1e-10)


Measure = Callable[[Coupling, np.ndarray], np.ndarray]


def terms_of(
    couplings: Sequence[Coupling], sizes: np.ndarray, measure: Measure = Coupling.terms
) -> np.ndarray:
    """That `measure`, from one coupling for all members or from one for each."""
    pairs = zip(couplings, np.hsplit(sizes, len(couplings)), strict=True)
    return np.hstack([measure(coupling, own) for coupling, own in pairs])
