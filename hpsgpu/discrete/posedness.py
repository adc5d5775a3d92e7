"""The check that coupled equations make sense, by their symbol.

The symbol is the matrix by which the equations act on a short wave `exp(i k x)`.
"""

import numpy as np

from ..backend import Array
from .coupling import Coupling
from .linearization import Linearization
from .residual import Residual
from .system import LinearSystem

_SAMPLES = 24
_SHORT = 1e2, 1e3  # wavenumbers, as multiples of the grid's highest


class _Symbol:
    """That of a system, at a sample of its points."""

    def __init__(self, system: LinearSystem) -> None:
        units = Coupling(system, 0).units
        self._system = system if units is None else system.in_units(units)
        self.leaves = np.linspace(0, system.layout.count - 1, _SAMPLES).astype(int)
        spread = np.arange(_SAMPLES) * 0.618034 % 1
        self._points = (spread * system.layout.interior_size).astype(int)
        self.masses = np.transpose([self._sampled(mass) for mass in self._system.mass])

    def _sampled(self, factor: np.ndarray) -> np.ndarray:
        return np.asarray(factor[self.leaves % factor.shape[0], self._points % factor.shape[1]])

    def __call__(self, axis: int, shortness: float) -> np.ndarray:
        """`(samples, equations, components)`, for a wave along one axis."""
        system = self._system
        symbol = np.zeros((_SAMPLES, system.components, system.components), complex)
        for (i, j, axes), factor in system.frozen.items():
            if set(axes) <= {axis}:
                wavenumber = shortness * system.layout.p**2
                symbol[:, i, j] += self._sampled(factor) * (1j * wavenumber) ** len(axes)
        return symbol


def require_solvable_constraints(residual: Residual, t: float, x: Array) -> None:
    """Refuse constraints that do not fix their components, or not near the guess in `x`."""
    statement = residual.equation.statement
    if not statement.constraints:
        return
    idle = _idle_constraint(Linearization(residual, t, x).system(), statement.constraints)
    if idle is not None and bool((x[idle] != 0).any()):  # the guess may be lost in rounding
        system = Linearization(residual, t, x, careful=True).system()
        idle = _idle_constraint(system, statement.constraints)
    if idle is None:
        return
    name = statement.name(idle)
    start = f"With capacity 0, {statement.equation(idle)} is a constraint"
    if _depends_on(residual, t, x, idle):
        raise ValueError(
            f"{start}, but at the guess in initial its derivative by {name} is 0, so the iteration "
            "cannot start. Give that component a guess near its true value."
        )
    raise ValueError(
        f"{start}, but it fixes nothing: the constraints do not depend on all of their own "
        f"components. Put {name} into its operator or implicit, or give it a capacity."
    )


def _idle_constraint(system: LinearSystem, constraints: list[int]) -> int | None:
    symbol = _Symbol(system)
    for axis in range(system.layout.ndim):
        own = symbol(axis, _SHORT[0])[:, constraints][:, :, constraints]
        own = own / (np.abs(own).max(axis=2, keepdims=True) + 1e-300)
        _, singular, right = np.linalg.svd(own / (np.abs(own).max(axis=1, keepdims=True) + 1e-300))
        if (singular[:, -1] < 1e-13).all():
            return constraints[np.abs(right[0, -1]).argmax()]
    return None


def _depends_on(residual: Residual, t: float, x: Array, component: int) -> bool:
    """Whether any constraint has a term in this component that is not linear."""
    equation = residual.equation
    for size in (1e-20, 1.0, 1e20):
        rows = []
        for multiple in (0, 1, 2):
            varied = x.copy()
            varied[component] += multiple * size
            rows.append(residual.evaluate(t, varied, equation.boundary_at(t)).rows)
        for i in equation.statement.constraints:
            first, second, third = (each[i, ..., : equation.shape[-1]] for each in rows)
            bend = equation.backend.largest(first - 2 * second + third)
            if bool(bend > 1e-3 * equation.backend.largest(third - first)):
                return True
    return False


def require_well_posed(residual: Residual, t: float, x: Array) -> None:
    """Refuse waves that grow the faster the shorter, about a state that meets its constraints."""
    statement, layout = residual.equation.statement, residual.equation.layout
    constraints = statement.constraints
    moving = [i for i in range(len(x)) if i not in constraints]
    symbol = _Symbol(Linearization(residual, t, x).system())

    def rates(axis: int, shortness: float) -> tuple[np.ndarray, np.ndarray]:
        whole = symbol(axis, shortness)
        reduced, rows = whole[:, moving][:, :, moving], whole[:, constraints]
        if constraints:
            rows = rows / (np.abs(rows[:, :, constraints]).max(axis=2, keepdims=True) + 1e-300)
            pushed = np.linalg.pinv(rows[:, :, constraints], 1e-300) @ rows[:, :, moving]
            reduced = reduced - whole[:, moving][:, :, constraints] @ pushed
        return np.linalg.eig(np.nan_to_num(reduced / symbol.masses[:, moving, None]))

    for axis in range(layout.ndim if moving else 0):
        (slow, _), (fast, vectors) = (rates(axis, shortness) for shortness in _SHORT)
        growth = fast.real.max(axis=1)
        grows = growth > 5 * np.abs(slow.real.max(axis=1))
        grows &= growth > 1e-9 * np.abs(fast).max(axis=1)
        if grows.any():
            at = grows.argmax()
            worst = moving[np.abs(vectors[at, :, fast[at].real.argmax()]).argmax()]
            raise ValueError(
                f"The system is ill-posed: in {statement.equation(worst)}, the shortest waves "
                f"grow fastest, in the leaf at {layout.describe(symbol.leaves[at])}. Check the "
                "signs of the diffusions in it and in the constraints that it uses; a constraint "
                "reads 0 = L u + source + implicit."
            )
