"""Leaves that store no inverse, since their operator is a sum of 1D ones, or nearly.

With `P` that sum and `E` the remainder (see `separation`), a solve is `u = inv(P) f` and then some
*sweeps* `u = inv(P) (f - E u)`. Each takes `O(p^(d+1))` flops, and stays in the cache.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import Array, Program, Step, run, to_host
from ...backend.kernels import Chain, Kernel, Repeat, Sum, Term, Together, copy
from ...discrete.derivatives import Derivatives, as_products
from ...discrete.fluxform import needs_corners
from ...geometry.leaf import INNER, Leaf
from .assembly import plan_flux_of_faces
from .leaves import LeafProblem
from .precision import in_precision, plan_keep
from .separation import Modes


class _Planner:
    """Gathers the kernels of one chain. `modes` are on the backend."""

    def __init__(self, leaf: Leaf, modes: Modes, items: tuple[int, ...]) -> None:
        self._leaf, self._modes, self._items = leaf, modes, items
        self._box, self._gains = (leaf.n,) * leaf.ndim, leaf.cubes(modes.gains)
        self._axes = range(-leaf.ndim, 0)
        self.kernels: list[Kernel] = []
        self._scratch: list[Array] = []

    def chain(self) -> Chain:
        return Chain(self.kernels, self._scratch)

    def kept(self, terms: list[Term], shape: tuple[int, ...] = ()) -> Array:
        """Scratch that holds their sum."""
        self.kernels.append(Sum(terms, out := self._room(shape or self._box)))
        return out

    def _room(self, shape: tuple[int, ...]) -> Array:
        self._scratch.append(self._leaf.backend.empty((*self._items, *shape), self._leaf.dtype))
        return self._scratch[-1]

    def _along_all(self, matrices: list[Array], values: Array) -> Term:
        for axis in self._axes[:-1]:
            values = self.kept([Term(values, matrix=matrices[axis], axis=axis)])
        return Term(values, matrix=matrices[-1])

    def _to_modes(self, rows: Array) -> Term:
        return self._along_all(self._modes.weighed or self._modes.there, rows).times(self._gains)

    def of_interior(self, rhs: Array) -> Term:
        """The modes of `inv(P) rhs`."""
        values, weight = self._leaf.cubes(rhs), self._modes.weight
        if weight is not None:
            values = self.kept([Term(values, factors=(self._leaf.cubes(weight),))])
        return self._to_modes(values)

    def of_faces(self, faces: Array) -> list[Term]:
        """The modes of what the values on the faces add to that."""
        leaf, modes = self._leaf, self._modes
        for turn in range(leaf.ndim - 1):
            found, sums = self._room(faces.shape[2:]), []
            for across in range(leaf.ndim):
                axis = self._axes[turn + (turn >= across)]
                term = Term(leaf.ends(faces, across), matrix=modes.there[axis], axis=axis)
                sums.append(Sum([term], leaf.ends(found, across)))
            self.kernels.append(Together(sums))
            faces = found
        return [
            Term(leaf.ends(faces, across), 1.0, (self._gains,), modes.lifts[axis], axis)
            for across, axis in enumerate(self._axes)
        ]

    def swept(self, start: Array, faces: Array, sweeps: np.ndarray, modes: Array = None) -> Array:
        """The modes of the solution, from those at the `start`; or from `modes`, in place."""
        if not sweeps.any():
            return start
        leaf, remainder = self._leaf, self._modes.remainder
        nodes = self._room((leaf.p**leaf.ndim,))
        self.kernels.append(copy(leaf.zero(), nodes))
        if faces is not None:
            self.kernels.append(leaf.plan_faces(faces, nodes))
            if needs_corners(remainder):
                self.kernels.append(leaf.plan_corners(faces, nodes))
        modes = self.kept([Term(start)]) if modes is None else modes
        before, self.kernels = self.kernels, []
        self.write_values(modes, leaf.box(nodes, (INNER,) * leaf.ndim))
        u, rest = Derivatives(leaf, nodes[None]), self._room(self._box)
        self.kernels.append(u.chain(Sum(u.rate(as_products(remainder), 0, {}), rest)))
        change = self._to_modes(rest)
        self.kernels = [*before, Repeat([*self.kernels, Sum([change, Term(start)], modes)], sweeps)]
        return modes

    def write_values(self, modes: Array, out: Array) -> None:
        term = self._along_all(self._modes.back, modes)
        self.kernels.append(Sum([term], out))

    def write_flux(self, modes: Array, out: Array) -> None:
        """That of the interior values, if the faces were zero."""
        leaf, chains = self._leaf, []
        for across, normal in enumerate(self._axes):
            term, sums = Term(modes, matrix=self._modes.slopes[normal], axis=normal), []
            for axis in (axis for axis in self._axes if axis != normal):
                sums.append(Sum([term], self._room(leaf.ends(out, across).shape[2:])))
                term = Term(sums[-1].out, matrix=self._modes.back[axis], axis=axis)
            term = term.times(leaf.ends(self._modes.normal, across))
            chains.append(Chain([*sums, Sum([term], leaf.ends(out, across))]))
        self.kernels.append(Together(chains))


class DiagonalizedLeaves:
    """See `Leaves`. Each has its number of `sweeps`.

    Between the two passes, `out` holds the modes of `inv(P) rhs`. But leaves may keep their
    solutions for unit values on the faces, which the build finds anyway. Then `out` holds the
    solution with zero on the faces, and the way down is one product, with no sweeps.
    """

    def __init__(
        self,
        problem: LeafProblem,
        dtn: Array,
        modes: Modes,
        sweeps: np.ndarray,
        *,
        keeps_solutions: bool = False,
    ) -> None:
        exact, layout, backend = problem.exact, problem.exact.layout, problem.exact.backend
        self._leaf, self._sweeps = layout.leaf(problem.working.dtype), sweeps
        modes = modes if sweeps.any() else replace(modes, remainder={})
        unit = backend.asarray(np.eye(layout.faces_size)[:, None], exact.dtype)
        shape = len(dtn), layout.faces_size, layout.interior_size
        self._from_faces = backend.empty(shape, problem.stored) if keeps_solutions else None

        def work(part: slice) -> None:
            first, out = problem.batches.first[part], dtn[part].swapaxes(0, 1)
            own = modes.changed(
                lambda a: backend.asarray(a[first] if len(a) > 1 else a, exact.dtype)
            )
            plan = _Planner(layout.leaf(exact.dtype), own, out.shape[:2])
            found = plan.swept(plan.kept(plan.of_faces(unit)), unit, sweeps[first])
            plan.write_flux(found, out)
            after: list[Step] = [*plan_flux_of_faces(exact, dtn[part], problem.leaves[first])]
            if self._from_faces is not None:
                built = in_precision(backend, self._from_faces[part], exact.dtype)
                plan.write_values(found, self._leaf.cubes(built.swapaxes(0, 1)))
                after += plan_keep(built, self._from_faces[part], self._leaf.dtype)
            run(backend, plan.chain(), *after)

        # Compiled kernels keep nothing but the result in memory.
        width = layout.faces_size if backend.fuses else layout.interior_size
        backend.in_chunks(work, len(dtn), layout.faces_size * width * exact.dtype.itemsize)
        self._modes = modes.changed(partial(backend.asarray, dtype=self._leaf.dtype))
        self.stored = self._modes.arrays() + [self._from_faces] * keeps_solutions

    def upward(self, rhs: Array, out: Array, flux: Array) -> list[Kernel]:
        plan, cubes = _Planner(self._leaf, self._modes, out.shape[:2]), self._leaf.cubes(out)
        term = plan.of_interior(rhs)
        if self._from_faces is None:
            plan.kernels.append(Sum([term], cubes))
            found = plan.swept(cubes, None, self._sweeps)
        else:
            found = plan.swept(plan.kept([term]), None, self._sweeps)
            plan.write_values(found, cubes)
        plan.write_flux(found, flux)
        return [plan.chain()]

    def downward(self, faces: Array, out: Array) -> list[Kernel]:
        if self._from_faces is not None:
            return [Sum([Term(faces, matrix=self._from_faces)], out, add=True)]
        plan, cubes = _Planner(self._leaf, self._modes, out.shape[:2]), self._leaf.cubes(out)
        start = plan.kept([Term(cubes), *plan.of_faces(faces)])
        plan.write_values(plan.swept(start, faces, self._sweeps), cubes)
        return [plan.chain()]


def count_sweeps(leaf: Leaf, modes: Modes, tolerance: float, most: int) -> np.ndarray:
    """For each leaf, after how many sweeps the next changes too little; `most + 1` if never.

    It is tried on a rough right-hand side, and on rough faces. Smooth data converge sooner.
    """
    backend, count, m = leaf.backend, len(modes.gains), leaf.n**leaf.ndim
    rough = np.eye(2)[..., None] * (1 + np.cos(np.arange(m + modes.normal.shape[1]) ** 2))
    rhs, faces = (backend.asarray(a, leaf.dtype) for a in (rough[:, :1, :m], rough[:, 1:, m:]))
    start, found = backend.empty((2, 2, count, m), leaf.dtype)
    modes = modes.changed(partial(backend.asarray, dtype=leaf.dtype))
    first, sweep = (_Planner(leaf, modes, (2, count)) for _ in range(2))
    terms = [first.of_interior(rhs), *first.of_faces(faces)]
    first.kernels += [Sum(terms, leaf.cubes(start)), copy(start, found)]
    run(backend, first.chain())
    sweep.swept(leaf.cubes(start), faces, np.array(1), leaf.cubes(found))
    once, allowed = Program(backend, [sweep.chain()]), tolerance * backend.largest(start, -1)
    needed, is_open = np.full(count, most + 1), to_host(backend.xp.isfinite(allowed)).all(axis=0)
    for sweeps in range(most + 1):
        before = found.copy()
        once()
        is_done = is_open & to_host(backend.largest(found - before, -1) <= allowed).all(axis=0)
        needed[is_done], is_open = sweeps, is_open & ~is_done
        if not is_open.any():
            break
    return needed
