"""A solve by diagonalization: to the eigenvectors along each axis, divide, and back."""

from __future__ import annotations

import math

import numpy as np

from ...backend import Array, Step
from ...backend.kernels import Chain, Kernel, Scatter, Sum, Term, view
from ...discrete.solvers import Footprint, LinearSolver, Solve
from ...discrete.system import LinearSystem
from .lines import DoesNotFitError
from .model import Model
from .plans import Plan, Plans
from .spectrum import Spectra
from .tensor import Tensor
from .transform import Variant

_EXACT = 3e-11  # a test solve's error, up to which no iteration is needed
_USEFUL = 1e-3  # and up to which one converges
_IN_SINGLE = 30  # the amplification of rounding that single precision can bear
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
        is_uniform = all(abs(m).min() >= (1 - 1e-12) * abs(m).max() for m in masses)
        self.conserves = model.has_exact_derivatives and is_uniform
        self.is_diagonal = model.weight is None and system.components == 1
        self.dtype = system.dtype(real)
        # Real eigenvectors take the two parts of complex values as two right-hand sides.
        self.has_real_vectors = all(np.isrealobj(s.vectors) for s in self.spectra)
        self.working = self.dtype if self.has_real_vectors else np.result_type(real, 1j)
        backend, lines = self.layout.backend, model.lines
        self.side_gain = backend.asarray(-lines.gain, self.dtype)
        # A flux holds the coupling of the components already, but a fixed value does not.
        own = np.eye(system.components)[..., None, None]
        mixing = np.where(system.wall_rows.fixed[:, None], model.coupling[..., None, None], own)
        self.wall_gains = backend.asarray(
            (mixing * lines.wall_gain[:, None]).swapaxes(0, 1)[:, :, None], self.dtype
        )
        self.wall_sides = backend.asarray(system.walls.index)
        weight = model.weight
        self.row_gain = None if weight is None else backend.asarray(1 / weight, self.dtype)
        self.coupling = backend.asarray(model.coupling, self.dtype)
        self.plans = Plans(self.layout, self.spectra, self.working, system.components)

    @property
    def footprint(self) -> Footprint:
        """A factorization is a few numbers for each mode; a solve has buffers and indices too."""
        size = math.prod(self.layout.domain.shape) * self.working.itemsize
        components = self.system.components
        return Footprint(
            (3 * components + 2) * components * size, components * (3 * components + 9) * size
        )

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Nothing: what a solve needs depends on its data."""

    def factor(self, scale: float, shift: float) -> SeparableSolver:
        """Divide by the eigenvalues of `scale * L + shift * mass`."""
        return SeparableSolver(self, scale, shift)


class SeparableSolver(LinearSolver):
    """A `DiagonalSolver`: to the modes, divide by their eigenvalues, and back."""

    def __init__(self, separable: Separable, scale: float, shift: float) -> None:
        super().__init__(separable.system)
        self._separable, self._scale = separable, scale
        backend, dtype, model = separable.layout.backend, separable.working, separable.model
        diagonal = scale * model.reaction + shift * np.diag(model.mass)
        self._diagonal = backend.asarray(diagonal, dtype)
        self._passing = backend.asarray(np.linalg.inv(model.coupling) / scale, dtype)
        self._gains: dict[Variant, Array] = {}
        self._latest: tuple[Plan, Chain] | None = None

    @property
    def stored(self) -> list[Array]:
        """The eigenvectors, and once it has solved, the gain of each mode."""
        vectors = [a for s in self._separable.spectra for a in (s.vectors, s.inverse)]
        return [*vectors, *list(self._gains.values())[:1]]

    def plan(self, solve: Solve) -> list[Step]:
        separable, (rhs, data, offset, out, faces) = self._separable, solve
        if rhs.dtype != separable.dtype and rhs.dtype != separable.working:
            return self.plan_by_parts(solve)
        data = data if data is not None and data.size else None
        given = "faces" if offset is not None else "none" if data is None else "walls"
        variant = Variant(given, faces is not None)
        plan = separable.plans.of(variant, rhs)
        tensor = plan.tensor
        weights = (
            []
            if separable.row_gain is None
            else [self.backend.asarray(separable.row_gain, rhs.dtype)]
        )
        known = [] if given == "none" else self._known(tensor, solve._replace(data=data))
        write = tensor.write(Term(view(rhs, -1, *rhs.shape[2:]), factors=tuple(weights)), known)
        if self._latest is None or self._latest[0] is not plan:  # a step plans many alike
            self._latest = plan, self._diagonally(plan, self._gains_of(variant, plan))
        return [*write, *plan.inward, self._latest[1], *plan.outward, *tensor.read(out, faces)]

    def _known(self, tensor: Tensor, solve: Solve) -> list[Kernel]:
        """The right-hand sides of the faces' equations."""
        separable, backend, dtype, lead = (
            self._separable,
            self.backend,
            solve.rhs.dtype,
            solve.rhs.shape[:2],
        )
        kernels: list[Kernel] = []
        if solve.offset is not None:
            term = Term(solve.offset, self._scale, (backend.asarray(separable.side_gain, dtype),))
            kernels.append(Sum([term], tensor.known(dtype, *solve.offset.shape)))
        if solve.data is not None:
            pairs = zip(solve.data, backend.asarray(separable.wall_gains, dtype), strict=True)
            terms = [Term(data, self._scale, (gains,)) for data, gains in pairs]
            shape = *lead, *solve.data.shape[2:]
            if not kernels:
                return [Sum(terms, tensor.known(dtype, *shape))]
            on_walls = backend.zeros(shape, separable.working)
            sides = tensor.known(on_walls.dtype, *lead, -1, shape[3])
            kernels.append(Sum(terms, on_walls if on_walls.dtype == dtype else on_walls.real))
            kernels.append(Scatter(on_walls, separable.wall_sides, sides, add=True))
        return kernels

    def _diagonally(self, plan: Plan, gains: Array) -> Chain:
        modes = self.backend.empty(plan.shape, gains.dtype)
        if len(gains) == 1:
            return Chain([plan.to_modes(modes, gains[0]), plan.from_modes(modes)], [modes])
        mixed = self.backend.empty(plan.shape, gains.dtype)
        terms = [Term(modes[:, :, j : j + 1], factors=(gains[j],)) for j in range(len(gains))]
        kernels = plan.to_modes(modes), Sum(terms, mixed), plan.from_modes(mixed)
        return Chain(kernels, [modes, mixed])

    def plan_modes(self, values: Array) -> tuple[list[Kernel], Array]:
        plan = self._separable.plans.of(_PLAIN, values)
        modes = self.backend.empty(plan.shape, self._separable.working)
        return [*plan.tensor.write(Term(values), []), *plan.inward, plan.to_modes(modes)], modes

    def plan_polynomial(
        self, modes: Array, coefficients: tuple[float, ...], out: Array
    ) -> list[Kernel]:
        plan = self._separable.plans.of(_PLAIN, out)
        factor = _horner(coefficients, self._gains_of(_PLAIN, plan)[0] - 1)
        weighted = self.backend.empty(modes.shape, modes.dtype)
        kernels = Sum([Term(modes, factors=(factor,))], weighted), plan.from_modes(weighted)
        return [Chain(kernels, [weighted]), *plan.outward, *plan.tensor.read(out, None)]

    def _gains_of(self, variant: Variant, plan: Plan) -> Array:
        if variant not in self._gains:
            self._gains[variant] = self._gains_for(plan)
        return self._gains[variant]

    def _gains_for(self, plan: Plan) -> Array:
        """For each component's modes, what they add to all. Layers only lose the scale again."""
        separable, backend, count = self._separable, self.backend, len(self._diagonal)
        eigenvalues = self._scale * backend.asarray(plan.eigenvalues(), separable.working)
        if count == 1:
            gains = 1 / (eigenvalues[None] + self._diagonal[0, 0])
        else:
            blocks = eigenvalues.reshape(-1, 1, 1) * separable.coupling + self._diagonal
            inverses = backend.empty(blocks.shape, blocks.dtype)
            backend.invert(blocks, inverses)
            by_mode = inverses.reshape(*eigenvalues[:, 0].shape, count, count)
            gains = by_mode.transpose(4, 0, 3, 1, 2)
        if (passes := plan.passes()) is not None:
            gains = backend.xp.where(passes, self._passing.T[:, None, :, None, None], gains)
        return backend.asarray(gains)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    total += coefficients[0]
    return total
