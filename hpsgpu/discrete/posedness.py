"""Checks that a problem with live coefficients or coupled components makes sense."""

from __future__ import annotations

import numpy as np

from ..backend import Array, to_host
from ..errors import warn
from ..model.entries import Entry, is_number
from ..model.field import Field
from ..model.statement import Statement
from .coefficients import arrange, require_elliptic, warn_if_rough
from .residual import Residual
from .system import LinearSystem

_SAMPLES = 24
_OVERSHOOT = 0.02  # of its largest value: how far a diffusion that vanishes may swing below 0


class Positivity:
    """Watches the diffusions and capacities that depend on time or state."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._warned = residual, False
        statement, material = residual.equation.statement, residual.material
        self._diffusions: dict[Field, None] = {}
        for i, forms in enumerate(statement.operators):
            second = [j for j, form in forms.items() if form.diffuses]
            if second == [i] and i not in statement.constraints and set(forms) == {i}:
                form = forms[i]
                self._diffusions |= {
                    f: None for (a, b), f in form.second.items() if a == b and f.is_live
                }
                if not any(f.is_live for f in form.second.values()):
                    values = dict.fromkeys(form.fields, np.zeros((1, 1))) | material.steady
                    require_elliptic(
                        arrange(form, values), residual.equation.layout, parabolic=True
                    )
        capacities = dict.fromkeys(f for f in statement.capacity if f.is_live)
        self._watched = list(self._diffusions | capacities)

    def _values(self, t: float, x: Array) -> dict[Field, Entry]:
        residual = self._residual
        u = residual.material.boxes.values(x)
        return residual.material.values(residual.equation.inside(t), u)

    def margin(self, t: float, x: Array) -> Array:
        """On the backend, a number that is above 0 unless `fault` has something to say."""
        backend, xp = self._residual.equation.backend, self._residual.equation.backend.xp
        values, margin = self._values(t, x) if self._watched else {}, backend.zeros((), float) + 1
        for given in self._watched:
            entry = values[given]
            entry = entry if is_number(entry) else self._residual.material.boxes.interior(entry)
            allowed = -_OVERSHOOT if self._warned and given in self._diffusions else 1e-9
            if is_number(entry):
                margin = margin * bool(entry.real > 0 or (entry.imag and entry.real == 0))
            else:
                lowest = xp.min(entry.real + abs(entry.imag) if entry.dtype.kind == "c" else entry)
                margin = xp.minimum(
                    margin, lowest / backend.largest(entry) - allowed * (given in self._diffusions)
                )
        return margin

    def is_violated(self, t: float, x: Array) -> bool:
        """Whether there is a `fault` on any rank."""
        return any(self._residual.equation.layout.ranks.everyone(self.fault(t, x)))

    def fault(self, t: float, x: Array) -> str | None:
        """Which coefficient is NaN or not positive, and where. One that vanishes is warned of."""
        material, layout = self._residual.material, self._residual.equation.layout
        values = self._values(t, x) if material.live else {}
        for given in material.live:
            entry = material.boxes.download(values[given])
            shape = len(entry), layout.count, layout.interior_size
            entry = np.broadcast_to(entry[..., : layout.interior_size], shape)
            signed, size = entry.real + np.abs(entry.imag), np.abs(entry).max()
            if not np.isfinite(size):
                return (
                    f"{given.role} is NaN or inf at t = {t:g}, {self._where(~np.isfinite(entry))}"
                )
            if given not in self._watched or signed.min() > 1e-9 * size * (
                given in self._diffusions
            ):
                continue
            if given in self._diffusions and signed.min() >= -_OVERSHOOT * size:
                self._warn_of_front(given, t, self._where(-signed))
            else:
                return (
                    f"{given.role} must be positive, but is {signed.min():.3g} at t = {t:g}, "
                    f"{self._where(-signed)}"
                )
        return None

    def _warn_of_front(self, given: Field, t: float, where: str) -> None:
        if not self._warned:
            warn(
                f"{given.role} vanishes at t = {t:g}, {where}. The solution has a sharp front "
                "there, which polynomials follow to few digits. Add a small constant to it, and "
                "check the result on a finer grid."
            )
        self._warned = True

    def require(self, t: float, x: Array) -> None:
        """Refuse initial data with a `fault`, and warn of live coefficients that jump in a leaf."""
        if fault := self.fault(t, x):
            raise ValueError(f"{fault}. Check its formula, and the initial data.")
        material, layout = self._residual.material, self._residual.equation.layout
        for given, entry in self._values(t, x).items():
            if given.is_live and "u" not in given.names and not is_number(entry):
                values = material.boxes.download(entry)[0][:, : layout.interior_size]
                if values.shape[1] > 1:
                    warn_if_rough(given.role, layout, layout.leaf_for(values).tail(values), values)

    def _where(self, score: np.ndarray) -> str:
        layout = self._residual.equation.layout
        member, leaf, point = np.unravel_index(score.argmax(), score.shape)
        index = layout.points(layout.sorted_points[0][:, [point]], [leaf])
        place = [float(axis[i.item()]) for axis, i in zip(layout.domain.axes, index, strict=True)]
        return layout.domain.describe_point(place) + (
            f", in member {member}" if len(score) > 1 else ""
        )


def require_well_posed(system: LinearSystem, statement: Statement, in_time: bool) -> None:
    """Refuse constraints that fix nothing and, `in_time`, waves that grow the faster the shorter.

    Both show in the symbol: the matrix by which the equations act on a very short wave.
    """
    system, layout = system.expanded(), system.layout
    constraints = statement.constraints
    moving = [i for i in range(system.components) if i not in constraints]
    spread = np.arange(_SAMPLES) * 0.618034 % 1
    leaves = np.linspace(0, layout.count - 1, _SAMPLES).astype(int)
    points = (spread * layout.interior_size).astype(int)

    def sampled(factor: np.ndarray) -> np.ndarray:
        return np.asarray(to_host(factor)[leaves % factor.shape[0], points % factor.shape[1]])

    def rates(axis: int, wavenumber: float) -> tuple[np.ndarray, np.ndarray]:
        symbol = np.zeros((_SAMPLES, system.components, system.components), complex)
        for (i, j, axes), factor in system.terms.items():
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
        grows = (growth > 5 * np.abs(slow.real.max(axis=1))) & (
            growth > 1e-9 * np.abs(fast).max(axis=1)
        )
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
