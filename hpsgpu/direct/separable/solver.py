"""A solve by diagonalization: to the eigenvectors along each axis, divide, and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ...backend import Array
from ...discrete.solvers import Footprint
from ...discrete.system import LinearSystem
from ..parts import solve_by_parts
from .lines import DoesNotFitError
from .model import Model
from .plans import Piece, Plans
from .spectrum import Spectra
from .transform import Variant

_EXACT = 3e-11  # a test solve's error, up to which no iteration is needed
_USEFUL = 1e-3  # and up to which one converges
_IN_SINGLE = 30  # the amplification of rounding that single precision can bear
_WORTH_THREADS = 16_000  # numbers in a solve
_PLAIN = Variant("none", faces=False)


class Separable:
    """The `Inverter` of a `Model`. It serves any scale and shift, with no build."""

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
        if real.itemsize < 8:  # that test is in double precision
            self.is_exact &= math.prod(s.amplification for s in self.spectra) < _IN_SINGLE
        masses = (mass / (1 if model.weight is None else model.weight) for mass in system.mass)
        is_uniform = all(np.ptp(abs(m)) <= 1e-12 * abs(m).max() for m in masses)
        self.conserves = model.has_exact_derivatives and is_uniform
        self.is_diagonal = model.weight is None and system.components == 1
        self.dtype = system.dtype(real)
        # Real eigenvectors take the two parts of complex values as two right-hand sides.
        self.has_real_vectors = all(np.isrealobj(s.vectors) for s in self.spectra)
        self.working = self.dtype if self.has_real_vectors else np.result_type(real, 1j)
        backend, lines = self.layout.backend, model.lines
        self.side_gain = backend.asarray(-lines.gain, self.dtype)
        gain = lines.wall_gain[0] if system.components == 1 else lines.wall_gain[:, None]
        self.wall_gain = backend.asarray(gain, self.dtype)
        weight = model.weight
        self.row_gain = None if weight is None else backend.asarray(1 / weight, self.dtype)
        self.coupling = backend.asarray(model.coupling, self.dtype)
        self.fixed = backend.asarray(system.wall_rows.fixed[:, None])
        self.plans = Plans(self.layout, self.spectra, self.working)

    @property
    def footprint(self) -> Footprint:
        """A factorization is a few numbers for each mode; a solve has buffers and indices too."""
        size = math.prod(self.layout.domain.shape) * self.working.itemsize
        components = self.system.components
        return Footprint(3 * components**2 * size, components * (3 * components + 7) * size)

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Nothing: what a solve needs depends on its data."""

    def factor(self, scale: float, shift: float) -> SeparableSolver:
        """Divide by the eigenvalues of `scale * L + shift * mass`."""
        return SeparableSolver(self, scale, shift)


class SeparableSolver:
    """A `DiagonalSolver`: to the modes, divide by their eigenvalues, and back."""

    def __init__(self, separable: Separable, scale: float, shift: float) -> None:
        self._separable, self._scale = separable, scale
        backend, dtype, model = separable.layout.backend, separable.working, separable.model
        self._wall_gain = scale * separable.wall_gain
        diagonal = scale * model.reaction + shift * np.diag(model.mass)
        self._diagonal = backend.asarray(diagonal, dtype)
        self._passing = backend.asarray(np.linalg.inv(model.coupling) / scale, dtype)
        self._gains: dict[Variant, list[Array]] = {}
        self._polynomials: dict[tuple[float, ...], list[Array]] = {}

    @property
    def stored(self) -> list[Array]:
        """The eigenvectors, and once it has solved, the gain of each mode."""
        vectors = [a for s in self._separable.spectra for a in (s.vectors, s.inverse)]
        return [*vectors, *next(iter(self._gains.values()), [])]

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        separable, layout = self._separable, self._separable.layout
        backend, coupled = layout.backend, separable.system.components > 1
        if rhs.dtype != separable.dtype and rhs.dtype != separable.working:
            return solve_by_parts(self, backend, coupled, (rhs, data, out, offset), faces)
        if data is not None and not data.size:
            data = None
        given = "faces" if offset is not None else "none" if data is None else "walls"
        variant = Variant(given, faces)
        tensor, pieces = separable.plans.of(variant, rhs)
        gains = self._gains_of(variant, pieces)

        def diagonally(k: int) -> None:
            pieces[k].to_modes()
            self._divide(pieces[k].modes, gains[k])
            pieces[k].from_modes()

        if separable.row_gain is not None:
            rhs = rhs * separable.row_gain
        if data is not None and coupled:
            data = self._coupled(data)
        if offset is None:
            tensor.write(rhs, data, self._wall_gain)
        else:
            tensor.write(rhs, self._on_sides(offset, data), self._scale)
        self._each(diagonally, len(pieces), rhs.size)
        found = backend.empty((*out.shape[:-1], layout.faces_size), out.dtype) if faces else None
        tensor.read(out, found)
        return found

    def to_modes(self, values: Array) -> list[Array]:
        tensor, pieces = self._separable.plans.of(_PLAIN, values)
        tensor.write(values, None, None)
        self._each(lambda k: pieces[k].to_modes(), len(pieces), values.size)
        return [piece.modes.copy() for piece in pieces]

    def from_modes(self, modes: list[Array], coefficients: tuple[float, ...], out: Array) -> None:
        tensor, pieces = self._separable.plans.of(_PLAIN, out)
        if coefficients not in self._polynomials:
            changes = [gains[0] - 1 for gains in self._gains_of(_PLAIN, pieces)]
            self._polynomials[coefficients] = [_horner(coefficients, h) for h in changes]
        factors, multiply = self._polynomials[coefficients], self._separable.layout.backend.multiply

        def back(k: int) -> None:
            multiply(modes[k], factors[k], pieces[k].modes)
            pieces[k].from_modes()

        self._each(back, len(pieces), out.size)
        tensor.read(out, None)

    def _each(self, work: Callable[[int], None], count: int, numbers: int) -> None:
        backend = self._separable.layout.backend
        if numbers > _WORTH_THREADS and count >= backend.threads:
            backend.side_by_side(work, range(count))
        else:
            for k in range(count):
                work(k)

    def _coupled(self, data: Array) -> Array:
        """A flux holds the coupling of the components already, but a fixed value does not."""
        separable, backend = self._separable, self._separable.layout.backend
        mixed = backend.times(separable.coupling, backend.asarray(data).reshape(len(data), -1))
        return backend.xp.where(separable.fixed, mixed.reshape(data.shape), data)

    def _on_sides(self, offset: Array, data: Array) -> Array:
        separable = self._separable
        walls, known = separable.system.walls, offset * separable.side_gain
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

    def _gains_of(self, variant: Variant, pieces: list[Piece]) -> list[Array]:
        if variant not in self._gains:
            self._gains[variant] = list(map(self._gains_for, pieces))
        return self._gains[variant]

    def _gains_for(self, piece: Piece) -> Array:
        """`(components, components, *modes)`. The extra layers only lose the scale again."""
        separable, backend = self._separable, self._separable.layout.backend
        shape, count = piece.modes.shape[1:], separable.system.components
        eigenvalues = reduce(backend.xp.add, [self._scale * v for v in piece.values])
        gains = backend.empty((count, count, *shape), separable.working)
        if shape != eigenvalues.shape:
            gains[...] = self._passing.reshape(count, count, *(1,) * len(shape))
        inside = gains[(..., *map(slice, eigenvalues.shape))]
        if count == 1:
            inside[...] = 1 / (eigenvalues + self._diagonal[0, 0])
        else:
            blocks = eigenvalues.reshape(-1, 1, 1) * separable.coupling + self._diagonal
            inverses = backend.empty(blocks.shape, blocks.dtype)
            backend.invert(blocks, inverses)
            inside[...] = inverses.transpose(1, 2, 0).reshape(inside.shape)
        return gains


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    total += coefficients[0]
    return total
