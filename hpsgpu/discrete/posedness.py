"""The check that coupled equations make sense, by their symbol."""

import numpy as np

from ..backend import to_host
from ..model.statement import Statement
from .system import LinearSystem

_SAMPLES = 24


def require_well_posed(system: LinearSystem, statement: Statement, in_time: bool) -> None:
    """Refuse constraints that fix nothing and, `in_time`, waves that grow the faster the shorter.

    Both show in the symbol: the matrix by which the equations act on a short wave `exp(i k x)`.
    """
    layout = system.layout
    constraints = statement.constraints
    moving = [i for i in range(system.components) if i not in constraints]
    spread = np.arange(_SAMPLES) * 0.618034 % 1
    leaves = np.linspace(0, layout.count - 1, _SAMPLES).astype(int)
    points = (spread * layout.interior_size).astype(int)

    def sampled(factor: np.ndarray) -> np.ndarray:
        return np.asarray(to_host(factor)[leaves % factor.shape[0], points % factor.shape[1]])

    def rates(axis: int, wavenumber: float) -> tuple[np.ndarray, np.ndarray]:
        symbol = np.zeros((_SAMPLES, system.components, system.components), complex)
        for (i, j, axes), factor in system.frozen.items():
            if set(axes) <= {axis}:
                symbol[:, i, j] += sampled(factor) * (1j * wavenumber) ** len(axes)
        reduced = symbol[:, moving][:, :, moving]
        if constraints:
            own = symbol[:, constraints][:, :, constraints]
            _require_regular(own, constraints, statement)
            pushed = np.linalg.pinv(own, 1e-300) @ symbol[:, constraints][:, :, moving]
            reduced = reduced - symbol[:, moving][:, :, constraints] @ pushed
        masses = np.array([sampled(system.mass[i]) for i in moving]).T.reshape(_SAMPLES, -1)
        return np.linalg.eig(reduced / masses[..., None])

    for axis in range(layout.ndim):
        (slow, _), (fast, vectors) = (rates(axis, k * layout.p**2) for k in (1e2, 1e3))
        if not (in_time and moving):
            continue
        growth = fast.real.max(axis=1)
        grows = growth > 5 * np.abs(slow.real.max(axis=1))
        grows &= growth > 1e-9 * np.abs(fast).max(axis=1)
        if grows.any():
            at = grows.argmax()
            worst = moving[np.abs(vectors[at, :, fast[at].real.argmax()]).argmax()]
            raise ValueError(
                f"The system is ill-posed: in {statement.equation(worst)}, the shortest waves "
                f"grow fastest, in the leaf at {layout.describe(leaves[at])}. Check the signs of "
                "the diffusions in it and in the constraints that it uses; a constraint reads "
                "0 = L u + source + implicit."
            )


def _require_regular(own: np.ndarray, constraints: list[int], statement: Statement) -> None:
    balanced = own / (np.abs(own).max(axis=2, keepdims=True) + 1e-300)
    balanced = balanced / (np.abs(balanced).max(axis=1, keepdims=True) + 1e-300)
    left, singular, _ = np.linalg.svd(balanced)
    if (singular[:, -1] < 1e-13).all():
        idle = constraints[np.abs(left[0, :, -1]).argmax()]
        raise ValueError(
            f"With capacity 0, {statement.equation(idle)} is a constraint, but it fixes nothing: "
            "the constraints do not depend on all of their own components. Put "
            f"{statement.name(idle)} into its operator or implicit, or give it a capacity. If it "
            "is there already, start from a guess at which its derivative is not 0."
        )
