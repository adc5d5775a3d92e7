"""Complex data under a real operator, which stays real: two right-hand sides for one."""

from ..backend import Array, Backend
from ..discrete.solvers import LinearSolver


def solve_by_parts(
    solver: LinearSolver, backend: Backend, coupled: bool, arguments: tuple[Array, ...], faces: bool
) -> Array:
    """`solver.solve(*arguments, faces)`, for the real and the imaginary part at once."""
    rhs, data, out, offset = arguments
    real = rhs.real.dtype
    first, second = ((slice(None),) * coupled + (part,) for part in (0, 1))  # after the components

    def parts(values: Array) -> Array:
        if values is None:
            return None
        shape = (1,) * (rhs.ndim - values.ndim) + values.shape
        pair = backend.empty((*shape[:coupled], 2, *shape[coupled:]), real)
        pair[first], pair[second] = values.real, values.imag
        if coupled:  # one axis for the right-hand sides, which data can no longer broadcast along
            full = (*pair.shape[:2], *rhs.shape[1:-2], *pair.shape[-2:])
            pair = backend.asarray(backend.xp.broadcast_to(pair, full))
            return pair.reshape(len(pair), -1, *full[-2:])
        return pair

    def join(pair: Array, whole: Array) -> Array:
        pair = pair.reshape(*whole.shape[:coupled], 2, *whole.shape[coupled:])
        whole.real[...], whole.imag[...] = pair[first], pair[second]
        return whole

    split = parts(rhs)
    interior = backend.empty(split.shape, real)
    found = solver.solve(split, parts(data), interior, parts(offset), faces)
    join(interior, out)
    shape = (*out.shape[:-1], found.shape[-1]) if faces else ()
    return join(found, backend.empty(shape, out.dtype)) if faces else None
