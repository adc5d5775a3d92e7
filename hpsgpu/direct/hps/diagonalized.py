"""Leaves that need no inverse, since their operator is a sum of second derivatives."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from ...geometry import chebyshev
from ...geometry.leaf import Pair
from .assembly import add_flux_of_faces
from .leaves import LeafProblem

_DENSE_IS_FASTER = 150  # interior points, up to which one GEMM beats four thin ones
_FACES_BY_AXIS = 250  # and from which, on the host, thin ones are quicker for the faces too


def is_diagonalized(equations: Collocation, batches: int) -> bool:
    """Whether leaves are separable with eigenvectors that are well conditioned, and gain by it."""
    layout, system = equations.layout, equations.system
    if layout.ndim == 1 or system.fluxes or not equations.has_only_normal:
        return False
    pure = [(axis, axis) for axis in range(layout.ndim)]
    present = {axes for _, _, axes in system.terms}
    constant = all(factor.shape[1] == 1 for factor in (*system.terms.values(), *system.mass))
    gains = batches > 1 or layout.interior_size > _DENSE_IS_FASTER
    return constant and gains and present - {()} == set(pure)


@dataclass(frozen=True)
class _Modes:
    """The eigenvectors of the second derivative on the reference leaf, with zero on its faces."""

    values: list[np.ndarray]  # per axis, each mode's eigenvalue
    vectors: np.ndarray  # along one axis
    inverse: np.ndarray
    normal: np.ndarray  # from modes to du/dn
    lifting: np.ndarray  # from face values to what they add to the right-hand side, in modes
    slopes: np.ndarray  # `normal` along one line, (2, n)
    lifts: np.ndarray  # `lifting` along one line, (n, 2)


@lru_cache(maxsize=4)
def _modes(p: int, ndim: int) -> _Modes:
    first, second = chebyshev.derivatives(p)
    values, vectors = (part.real for part in np.linalg.eig(second[1:-1, 1:-1]))
    inverse = np.linalg.inv(vectors)

    def tensor(others: np.ndarray, own: np.ndarray, axis: int) -> np.ndarray:
        return np.asarray(reduce(np.kron, [own if a == axis else others for a in range(ndim)]))

    sides = [(axis, end) for axis in range(ndim) for end in (0, -1)]
    outward = {0: -first[:1, 1:-1], -1: first[-1:, 1:-1]}
    normal = np.vstack([tensor(vectors, outward[end] @ vectors, a) for a, end in sides])
    lifting = np.hstack([tensor(inverse, -inverse @ second[1:-1, [end]], a) for a, end in sides])
    spectra = [tensor(np.ones(p - 2), values, axis) for axis in range(ndim)]
    slopes, lifts = np.vstack([*outward.values()]) @ vectors, -inverse @ second[1:-1, [0, -1]]
    return _Modes(spectra, vectors, inverse, normal.T.copy(), lifting.T.copy(), slopes, lifts)


class DiagonalizedLeaves:
    """Leaves with constant coefficients and no first or mixed derivatives.

    All have the eigenvectors of the second derivative along each axis, whatever their size and
    coefficients, so each stores only its eigenvalues, and a solve costs `O(p^(d+1))`.
    """

    def __init__(self, problem: LeafProblem, dtn: Array) -> None:
        exact, batches = problem.exact, problem.batches
        layout, backend, xp = exact.layout, exact.backend, exact.backend.xp
        modes, dtype, stored = _modes(layout.p, layout.ndim), exact.dtype, problem.working.dtype
        factors = [problem.scale * exact.terms[0, 0, (a, a)] for a in range(layout.ndim)]
        eigenvalues = problem.shift * exact.mass[0] + problem.scale * exact.terms.get((0, 0, ()), 0)
        for factor, spectrum in zip(factors, modes.values, strict=True):
            eigenvalues = eigenvalues + factor * backend.asarray(spectrum, dtype)
        gains = 1 / eigenvalues  # (leaves or 1, interior)
        width = max(map(len, factors)), 2 * layout.face_size
        face_factors = xp.concat([xp.broadcast_to(factor, width) for factor in factors], axis=1)
        normal, lifting = (backend.asarray(a, dtype) for a in (modes.normal, modes.lifting))

        def work(part: slice) -> None:
            leaves = batches.first[part]
            in_modes = backend.empty((len(leaves), *lifting.shape), dtype)
            xp.multiply(lifting, exact.of(gains, leaves)[:, None], out=in_modes)
            block = backend.times(in_modes, normal, dtn[part])
            block *= exact.of(face_factors, leaves)[:, :, None]
            block *= exact.of(exact.traces[0, 0, "normal"], leaves)[:, None]
            add_flux_of_faces(exact, block, leaves)

        backend.in_chunks(work, batches.count, lifting.nbytes)
        self._backend, self._box = backend, (layout.p - 2,) * layout.ndim
        self._flux_factor = problem.working.traces[0, 0, "normal"]
        self._by_axis = not backend.is_device and layout.interior_size >= _FACES_BY_AXIS
        if self._by_axis:  # these then act within each face
            across = layout.ndim - 1
            normal = reduce(np.kron, [modes.vectors.T] * across)
            lifting = reduce(np.kron, [modes.inverse.T] * across)
        self.stored = [backend.asarray(a, stored) for a in (normal, lifting, gains, face_factors)]
        self._normal, self._lifting, self._gains, self._face_factors = self.stored
        self._to_modes, self._from_modes, self._slopes, self._lifts = (
            (backend.asarray(a, stored), backend.asarray(a.T, stored))
            for a in (modes.inverse, modes.vectors, modes.slopes, modes.lifts)
        )

    def upward(self, rhs: Array, out: Array, spare: Array, flux: Array) -> None:
        def work(*block: slice) -> None:
            relay = [array[block] for array in (rhs, spare, out, spare)[: len(self._box) + 1]]
            self._transform(self._to_modes, relay)
            relay[-1] *= _rows(self._gains, block[1])
            slope = flux[block]
            self._write_slope(relay[-1], slope)
            slope *= _rows(self._flux_factor, block[1])

        self._backend.in_blocks(work, out)

    def downward(self, faces: Array, out: Array, spare: Array) -> None:
        def work(*block: slice) -> None:
            relay = [array[block] for array in (spare, out, spare, out)[-len(self._box) - 1 :]]
            modes, change = relay[:2]
            self._write_lift(faces[block] * _rows(self._face_factors, block[1]), change)
            change *= _rows(self._gains, block[1])
            modes += change
            self._transform(self._from_modes, relay)

        self._backend.in_blocks(work, out)

    def _write_slope(self, modes: Array, out: Array) -> None:
        """From modes to `du/dn` on the faces."""
        if self._by_axis:
            box, n, ndim = modes.reshape(-1, *self._box), self._box[0], len(self._box)
            modes = np.empty((len(box), ndim, 2, n ** (ndim - 1)), box.dtype)
            for axis in range(ndim):
                ends = np.empty((len(box), n**axis, 2, n ** (ndim - 1 - axis)), box.dtype)
                self._backend.along(self._slopes, box, 1 + axis, ends)
                modes[:, axis].reshape(ends.swapaxes(1, 2).shape)[...] = ends.swapaxes(1, 2)
        self._backend.times(modes, self._normal, out)

    def _write_lift(self, faces: Array, out: Array) -> None:
        """From face values to what they add to the right-hand side, in modes."""
        if not self._by_axis:
            self._backend.times(faces, self._lifting, out)
            return
        n, ndim = self._box[0], len(self._box)
        in_modes = self._backend.times(faces.reshape(-1, ndim, 2, n ** (ndim - 1)), self._lifting)
        for axis in range(ndim):
            ends = in_modes[:, axis].reshape(len(in_modes), 2, n**axis, -1).swapaxes(1, 2)
            shape = -1, *self._box[:axis], 2, *self._box[axis + 1 :]
            lines = np.ascontiguousarray(ends).reshape(shape)
            target = np.empty_like(out) if axis else out
            part = self._backend.along(self._lifts, lines, 1 + axis, target)
            if axis:
                out += part

    def _transform(self, matrices: Pair, relay: list[Array]) -> None:
        """Apply a matrix along every axis, from each array of the `relay` to the next."""
        for axis, (source, target) in enumerate(pairwise(relay), start=1):
            self._backend.along(matrices, source.reshape(-1, *self._box), axis, target)


def _rows(values: Array, leaves: slice) -> Array:
    return values if len(values) == 1 else values[leaves]
