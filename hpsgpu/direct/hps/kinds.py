"""Which leaves get a dense inverse, and which are diagonalized: whatever takes less time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...backend import Array
from ...backend.kernels import Gather, Kernel, Scatter
from ...discrete.collocation import Collocation
from ...geometry.traces import uses_interior
from .diagonalized import DiagonalizedLeaves, count_sweeps
from .leaves import DenseLeaves, LeafProblem, Leaves
from .separation import Separation, constant_modes, is_constant
from .sharing import Batches

# Interior points, up to which one shared GEMM beats four thin ones: in the cache, and elsewhere.
_DENSE_IS_FASTER = {True: 50, False: 90}
_GAIN = 0.1  # a sweep multiplies the error by about this times the misfit
_MOST_SWEEPS = 16
# Per second, on the host: bytes of inverses read, and flops in their build and in sweeps.
_READ, _BUILT, _SWEPT = 3e10, 2e10, 7e10
_OVERHEAD = 3000  # of a product in a sweep, in flops
_WORTH_STORING = 0.7  # the share of a pass's time that a product in its place may take
_PARTED = 1e-2  # seconds for a second kind of leaves, however few
_CHAINS = 2e-5  # seconds that the sweeps add to a solve, however few the leaves
_FIT = 3e-3  # seconds for the fit and the trial of the sweeps, however few the leaves


@dataclass(frozen=True)
class Use:
    """What a factorization is for.

    Attributes:
        solves: About how many it will serve, each with so many `columns`.
        tolerance: The relative error that a leaf's solve may have. The tree multiplies it by up to
            ten, so the default keeps the whole solve within 1e-12.
        is_renewed: Whether one for another step will take its place; see `LinearSolver.refactor`.
    """

    solves: float = 100
    columns: int = 1
    tolerance: float = 5e-14
    is_renewed: bool = False


class LeafKinds:
    """The choice for one system, whose inverses would take `itemsize` bytes a number.

    Attributes:
        dense: How many inverses it expects to store.
        solved: How many other leaves it expects to keep their solutions for the faces.
    """

    def __init__(self, exact: Collocation, batches: Batches, use: Use, itemsize: int) -> None:
        self._layout, self._batches, self._use = exact.layout, batches, use
        self._itemsize = itemsize
        layout, system = exact.layout, exact.system
        self._is_constant = layout.ndim > 1 and exact.has_only_normal and is_constant(system)
        is_small = layout.interior_size <= _DENSE_IS_FASTER[layout.backend.fuses]
        self._is_constant &= batches.count > 1 or not is_small
        self._chosen, self.solved = np.zeros(layout.count, bool), 0
        diffuses = all((0, 0, (axis, axis)) in system.frozen for axis in range(layout.ndim))
        fits = diffuses and system.components == 1 and (0, 0, "normal") in system.traces
        # Sweeps pay only where they stay in the cache.
        fits &= layout.backend.fuses and layout.ndim > 1 and not self._is_constant
        if fits and self._seconds(
            np.full(layout.count, 2 * (use.tolerance < 1e-6))
        ) < self._seconds(np.empty(0)):
            self._separation = Separation(system)
            rates = np.clip(_GAIN * self._separation.misfit, 1e-16, 0.99)
            sweeps = np.ceil(np.log(use.tolerance) / np.log(rates)) - 1
            others = [
                f for (*_, n), f in system.traces.items() if uses_interior(n) and n != "normal"
            ]
            for factor in (*others, *system.dealiased.values()):
                sweeps[np.broadcast_to(factor.any(axis=1), sweeps.shape)] = np.inf
            best = self._best(sweeps, self._separation.products)
            self._chosen = (sweeps <= best + 2) & (best >= 0)  # the trial has the last word
            if self._keeps_solutions(sweeps[self._chosen], self._separation.products):
                self.solved = int(self._chosen.sum())
        self.dense = 0 if self._is_constant else min(batches.count, int((~self._chosen).sum()))

    @property
    def are_dense(self) -> bool:
        """Whether all are, for every scale and shift."""
        return not (self._is_constant or self._chosen.any())

    def _seconds(self, sweeps: np.ndarray, products: int = 2) -> float:
        """For a build and its solves, if some leaves take so many `sweeps` each."""
        swept = len(sweeps)
        layout, use, dense = self._layout, self._use, self._layout.count - swept
        m, e, n = layout.interior_size, layout.faces_size, layout.p - 2
        inverses, numbers = min(dense, self._batches.count), m * (m + e)
        solve = max(
            self._itemsize * inverses * numbers / _READ, dense * use.columns * numbers / _BUILT
        )
        build = inverses * 2 * m * numbers / _BUILT
        upward, downward = self._sweeping(sweeps, products), self._reading(swept)
        downward = downward if self._keeps_solutions(sweeps, products) else upward
        if swept:
            solve += upward + downward + _CHAINS
            build += e * upward / use.columns + _FIT + swept * layout.ndim * 1.5e-7 * n * n
        if swept and dense:  # each part is gathered, and planned by itself
            solve, build = (
                solve + 1e-5 + use.columns * layout.count * 64 * m / _READ,
                build + _PARTED,
            )
        return build + use.solves * solve

    def _sweeping(self, sweeps: np.ndarray, products: int) -> float:
        """The seconds for one pass through leaves that take these `sweeps`."""
        layout = self._layout
        flops = 2 * layout.interior_size * (layout.p - 2) + _OVERHEAD
        count = (2 * layout.ndim + products) * sweeps.sum() + 2 * layout.ndim * len(sweeps)
        return float(self._use.columns * count * flops / _SWEPT)

    def _reading(self, leaves: int) -> float:
        """The seconds for a product with so many leaves' solutions for their faces."""
        numbers = leaves * self._layout.interior_size * self._layout.faces_size
        return numbers * max(self._itemsize / _READ, self._use.columns / _BUILT)

    def _keeps_solutions(self, sweeps: np.ndarray, products: int) -> bool:
        if self._batches.count < self._layout.count:
            return False
        return self._reading(len(sweeps)) < _WORTH_STORING * self._sweeping(sweeps, products)

    def _best(self, needed: np.ndarray, products: int) -> int:
        """The most sweeps that are worth it, if the leaves that need more are dense; or -1."""
        limits = [-1, *np.unique(needed[needed <= _MOST_SWEEPS]).astype(int).tolist()]
        if self._batches.count < len(needed):  # equal leaves would have to be parted
            limits = [most for most in limits if most < 0 or most >= needed.max()]
        return min(limits, key=lambda most: self._seconds(needed[needed <= most], products))

    def build(self, problem: LeafProblem, dtn: Array) -> Leaves:
        """The leaves' solver. It writes the DtN operator of each batch."""
        weights = float(problem.build.scale), float(problem.build.shift)
        if self._is_constant:
            modes = constant_modes(problem.exact.system.on_host(), *weights)
            return DiagonalizedLeaves(problem, dtn, modes, np.zeros(len(self._chosen), int))
        if not self._chosen.any():
            return DenseLeaves(problem, dtn)
        tried = np.flatnonzero(self._chosen)
        modes = self._separation.modes(tried, *weights)
        needed, leaf = np.full(len(self._chosen), np.inf), self._layout.leaf(dtn.dtype)
        needed[tried] = count_sweeps(leaf, modes, self._use.tolerance, _MOST_SWEEPS)
        is_swept = needed <= self._best(needed, self._separation.products)
        sweeps = needed[is_swept].astype(int)
        if not is_swept.any():
            return DenseLeaves(problem, dtn)
        keeps = self._keeps_solutions(sweeps, self._separation.products)
        kind = partial(DiagonalizedLeaves, sweeps=sweeps, keeps_solutions=keeps)
        if is_swept.all():
            return kind(problem, dtn, modes)
        kept = modes.changed(lambda each: each[is_swept[tried]])
        swept = _part(problem, dtn, is_swept, partial(kind, modes=kept))
        return _MixedLeaves(problem, [swept, _part(problem, dtn, ~is_swept, DenseLeaves)])


def _part(problem: LeafProblem, dtn: Array, chosen: np.ndarray, kind: Any) -> tuple[Array, Leaves]:
    """The numbers of the `chosen` leaves, and their solver of this `kind`."""
    backend, leaves = problem.exact.backend, np.flatnonzero(chosen)
    operators = backend.empty((len(leaves), *dtn.shape[1:]), dtn.dtype)
    solver = kind(
        replace(problem, leaves=leaves, batches=Batches(np.arange(len(leaves)))), operators
    )
    dtn[index := backend.asarray(leaves)] = operators
    return index, solver


class _MixedLeaves:
    """See `Leaves`. Each part is the numbers of some leaves, and their solver."""

    def __init__(self, problem: LeafProblem, parts: list[tuple[Array, Leaves]]) -> None:
        self._backend, self._parts = problem.exact.backend, parts
        self.stored = [array for _, leaves in parts for array in leaves.stored]

    def upward(self, rhs: Array, out: Array, flux: Array) -> list[Kernel]:
        return self._plan("upward", (rhs, out, flux), read=(0,), written=(1, 2))

    def downward(self, faces: Array, out: Array) -> list[Kernel]:
        return self._plan("downward", (faces, out), read=(0, 1), written=(1,))

    def _plan(
        self, name: str, arrays: tuple[Array, ...], read: tuple[int, ...], written: tuple[int, ...]
    ) -> list[Kernel]:
        kernels: list[Kernel] = []
        for index, leaves in self._parts:
            own = [self._backend.empty((len(a), len(index), a.shape[2]), a.dtype) for a in arrays]
            kernels += [Gather(arrays[k][:, None], index, own[k][:, None]) for k in read]
            kernels += getattr(leaves, name)(*own)
            kernels += [Scatter(own[k][:, None], index, arrays[k][:, None]) for k in written]
        return kernels
