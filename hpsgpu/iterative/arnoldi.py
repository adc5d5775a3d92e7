"""The largest eigenvalues of a linear map, with every copy of a repeated one."""

from collections.abc import Callable

import numpy as np

from ..errors import ConvergenceError

Map = Callable[[np.ndarray], np.ndarray]

_DENSE = 60  # unknowns, up to which the whole matrix is formed


def dominant(
    apply: Map,
    size: int,
    dtype: np.dtype,
    count: int,
    least: Callable[[np.ndarray], float],
    restarts: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` eigenvalues and their vectors, among them all that exceed `least` of them.

    ARPACK sees one vector of each eigenspace, and others only by the luck of rounding. So it is run
    again on what it has left, until nothing that matters is there. It gives up after so many
    `restarts`, if that is given.
    """
    from scipy.linalg import orth
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    basis, images = np.zeros((size, 0), dtype), np.zeros((size, 0), dtype)
    values, vectors = np.zeros(0), basis
    starts, wanted = np.random.default_rng(0), count + 2

    def outside(vector: np.ndarray) -> np.ndarray:
        return np.asarray(vector - basis @ (basis.conj().T @ vector))

    rest = LinearOperator((size, size), lambda v: outside(apply(outside(v))), dtype=dtype)
    while basis.shape[1] < size:
        if size <= max(_DENSE, basis.shape[1] + 2 * wanted + 2):
            basis, images, new = basis[:, :0], images[:, :0], np.eye(size, dtype=dtype)
        else:
            start = outside(starts.normal(size=size).astype(dtype))
            try:
                if len(values):
                    following = abs(eigs(rest, 1, v0=start, tol=1e-3, maxiter=restarts)[0][0])
                    if 1.01 * following < least(values):
                        break
                width = min(size, max(2 * wanted + 1, 30))
                _, found = eigs(rest, wanted, v0=start, tol=1e-13, ncv=width, maxiter=restarts)
            except ArpackError as error:
                raise ConvergenceError(
                    f"The search for eigenmodes has failed ({error}). Move near closer to the "
                    "rates that you seek, or ask for fewer."
                ) from error
            found = found if dtype.kind == "c" else np.hstack([found.real, found.imag])
            new = orth(outside(outside(found)), 1e-7)
        basis = np.hstack([basis, new])
        images = np.hstack([images, np.transpose([apply(vector) for vector in new.T])])
        values, vectors = np.linalg.eig(basis.conj().T @ images)
        wanted = max(3, count // 2)
    return values, basis @ vectors
