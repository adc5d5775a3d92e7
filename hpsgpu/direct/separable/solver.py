"""A solve by diagonalization: to the eigenvectors along each axis, divide, and back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...backend import Array, Backend
from ...discrete.lines import DoesNotFitError
from ...discrete.solvers import Footprint
from ...discrete.system import LinearSystem
from ..parts import solve_by_parts
from .model import Model
from .spectrum import Spectra
from .tensor import Tensor
from .transform import Part, Transform, Variant, transform

_EXACT = 3e-11  # a test solve's error, up to which no iteration is needed
_USEFUL = 1e-3  # and up to which one converges
FOLDED_FROM = 56  # points on an axis: with fewer, the calls cost more than the flops saved
_WORTH_THREADS = 16_000  # numbers in a solve


@dataclass(frozen=True)
class _Problem:
    """One part along each axis: its products to the `modes` and back, and its eigenvalues."""

    there: list[Callable[[], object]]
    modes: Array
    back: list[Callable[[], object]]
    values: list[Array]  # per axis, shaped to broadcast


def _plan(backend: Backend, parts: tuple[Part, ...], source: Array, target: Array) -> _Problem:
    dtype, shape, ndim = source.dtype, list(source.shape), len(parts)
    matrices = [part.forward for part in parts] + [part.backward for part in parts]
    shapes = []
    for k, matrix in enumerate(matrices[:-1]):
        shape[1 + k % ndim] = len(matrix)
        shapes.append(tuple(shape))
    relay = backend.empty((2, max(map(math.prod, shapes))), dtype)
    between = [relay[k % 2, : math.prod(s)].reshape(s) for k, s in enumerate(shapes)]
    arrays = [source, *between, target]
    products = [
        backend.plan_along(backend.asarray(matrix, dtype), arrays[k], 1 + k % ndim, arrays[k + 1])
        for k, matrix in enumerate(matrices)
    ]
    values = [backend.asarray(v, dtype) for v in np.ix_(*(part.values for part in parts))]
    return _Problem(products[:ndim], arrays[ndim], products[ndim:], values)


class Separable:
    """Inverts a `Model` for any scale and shift, with no build. See `Inverter`.

    Args:
        system: The equations.
        model: Theirs.
        spectra: Eigenvectors that may be known already.
        real: The real dtype to work in.
    """

    name = "separable"
    is_cheap = True

    def __init__(
        self, system: LinearSystem, model: Model, spectra: Spectra, real: np.dtype
    ) -> None:
        self.system, self.model, self.layout = system, model, system.layout
        self.spectra = list(map(spectra.of, model.operators, model.lines.axes))
        error = max(spectrum.error for spectrum in self.spectra)
        if not error < _USEFUL:
            raise DoesNotFitError(
                f"its eigenvectors are too inaccurate (a test solve is off by {error:.0e}), as "
                "strong convection or grading makes them"
            )
        self.is_exact = model.is_exact and error < _EXACT
        self.dtype = system.dtype(real)
        # Real eigenvectors take the two parts of complex values as two right-hand sides.
        self.has_real_vectors = all(np.isrealobj(s.vectors) for s in self.spectra)
        self.working = self.dtype if self.has_real_vectors else np.result_type(real, 1j)
        backend, lines = self.layout.backend, model.lines
        self.slot_gain = backend.asarray(-lines.gain, self.dtype)
        self.wall_gain = backend.asarray(lines.wall_gain, self.dtype)
        self.row_gain = (
            None if model.weight is None else backend.asarray(1 / model.weight, self.dtype)
        )
        self.coupling = backend.asarray(model.coupling, self.dtype)
        self.fixed = backend.asarray(system.closure.fixed[:, None])
        self._transforms: dict[Variant, list[Transform]] = {}
        self._plans: dict[tuple[Variant, int], tuple[Tensor, list[_Problem]]] = {}

    @property
    def footprint(self) -> Footprint:
        """One factorization is a number for each mode; a solve has buffers and indices besides."""
        size = math.prod(self.layout.domain.shape) * self.working.itemsize
        components = self.system.components
        return Footprint(components**2 * size, components * (components + 6) * size)

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Nothing: what a solve needs depends on its data."""

    def factor(self, scale: float, shift: float) -> SeparableSolver:
        """Divide by the eigenvalues of `scale * L + shift * mass`."""
        return SeparableSolver(self, scale, shift)

    def transforms(self, variant: Variant) -> list[Transform]:
        """Those of the axes. On a device, flops are cheap and launches dear, so none folds."""
        if variant not in self._transforms:
            layout = self.layout
            self._transforms[variant] = [
                transform(
                    spectrum,
                    variant.layers(leaves, periodic),
                    variant.faces,
                    not layout.backend.is_device and len(spectrum.values) >= FOLDED_FROM,
                )
                for spectrum, leaves, periodic in zip(
                    self.spectra, layout.shape, layout.domain.periodic, strict=True
                )
            ]
        return self._transforms[variant]

    def plan(self, variant: Variant, columns: int) -> tuple[Tensor, list[_Problem]]:
        """The buffers and products for this many right-hand sides."""
        if (variant, columns) not in self._plans:
            if len(self._plans) >= 4 or math.prod(self.layout.domain.shape) > 2e6:
                self._plans.clear()
            axes = self.transforms(variant)
            tensor = Tensor(self.layout, variant, axes, columns, self.working)
            every = itertools.product(*(axis.parts for axis in axes))
            problems = [
                _plan(self.layout.backend, parts, tensor.inputs[k], tensor.outputs[k])
                for k, parts in enumerate(every)
            ]
            self._plans[variant, columns] = tensor, problems
        return self._plans[variant, columns]


class SeparableSolver:
    """See `LinearSolver`."""

    def __init__(self, separable: Separable, scale: float, shift: float) -> None:
        self._separable, self._scale = separable, scale
        backend, dtype, model = separable.layout.backend, separable.working, separable.model
        self._wall_gain = scale * separable.wall_gain
        self._level = backend.asarray(scale * model.reaction + shift * np.diag(model.mass), dtype)
        self._passing = backend.asarray(np.linalg.inv(model.coupling) / scale, dtype)
        self._gains: dict[Variant, list[Array]] = {}

    @property
    def stored(self) -> list[Array]:
        """The eigenvectors, and once it has solved, the gain of each mode."""
        vectors = [a for s in self._separable.spectra for a in (s.vectors, s.inverse)]
        return [*vectors, *next(iter(self._gains.values()), [])]

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        """See `LinearSolver.solve`."""
        separable, layout = self._separable, self._separable.layout
        backend, coupled = layout.backend, separable.system.components > 1
        if rhs.dtype != separable.dtype and rhs.dtype != separable.working:
            return solve_by_parts(self, backend, coupled, (rhs, data, out, offset), faces)
        if data is not None and not data.size:
            data = None
        variant = Variant(
            "faces" if offset is not None else "none" if data is None else "walls", faces
        )
        tensor, problems = separable.plan(variant, math.prod(rhs.shape[:-2]))
        gains = self._gains_of(variant, problems)

        def diagonally(k: int) -> None:
            for product in problems[k].there:
                product()
            self._divide(problems[k].modes, gains[k])
            for product in problems[k].back:
                product()

        if separable.row_gain is not None:
            rhs = rhs * separable.row_gain
        if data is not None and coupled:
            data = self._coupled(data)
        if offset is None:
            tensor.write(rhs, data, self._wall_gain)
        else:
            tensor.write(rhs, self._on_slots(offset, data), self._scale)
        if rhs.size > _WORTH_THREADS and len(problems) >= backend.threads:
            backend.side_by_side(diagonally, range(len(problems)))
        else:
            for k in range(len(problems)):
                diagonally(k)
        found = backend.empty((*out.shape[:-1], layout.faces_size), out.dtype) if faces else None
        tensor.read(out, found)
        return found

    def _coupled(self, data: Array) -> Array:
        """A flux holds the coupling of the components already, but a fixed value does not."""
        separable, backend = self._separable, self._separable.layout.backend
        mixed = backend.times(separable.coupling, backend.asarray(data).reshape(len(data), -1))
        return backend.xp.where(separable.fixed, mixed.reshape(data.shape), data)

    def _on_slots(self, offset: Array, data: Array) -> Array:
        separable = self._separable
        walls, known = separable.system.walls, offset * separable.slot_gain
        if data is not None:
            walls.add(data * separable.wall_gain, known)
        return known

    def _divide(self, modes: Array, gains: Array) -> None:
        backend = self._separable.layout.backend
        if len(gains) == 1:
            backend.multiply(modes, gains[0], modes)
        else:
            apart = modes.reshape(len(gains), -1, *modes.shape[1:])
            backend.xp.sum(gains[:, :, None] * apart, axis=1, out=apart)

    def _gains_of(self, variant: Variant, problems: list[_Problem]) -> list[Array]:
        if variant not in self._gains:
            if problems[0].modes.size * len(problems) > 2e6:
                self._gains.clear()
            self._gains[variant] = list(map(self._gains_for, problems))
        return self._gains[variant]

    def _gains_for(self, problem: _Problem) -> Array:
        """`(components, components, *modes)`. The extra layers only lose the scale again."""
        separable, backend = self._separable, self._separable.layout.backend
        shape, count = problem.modes.shape[1:], separable.system.components
        eigenvalues = reduce(backend.xp.add, [self._scale * v for v in problem.values])
        gains = backend.empty((count, count, *shape), separable.working)
        if shape != eigenvalues.shape:
            gains[...] = self._passing.reshape(count, count, *(1,) * len(shape))
        inside = gains[(..., *map(slice, eigenvalues.shape))]
        if count == 1:
            inside[...] = 1 / (eigenvalues + self._level[0, 0])
        else:
            blocks = eigenvalues.reshape(-1, 1, 1) * separable.coupling + self._level
            inverses = backend.empty(blocks.shape, blocks.dtype)
            backend.invert(blocks, inverses)
            inside[...] = inverses.transpose(1, 2, 0).reshape(inside.shape)
        return gains
