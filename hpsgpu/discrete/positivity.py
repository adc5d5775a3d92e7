"""The watch over coefficients that depend on time or state, and so can leave their range."""

from __future__ import annotations

import numpy as np

from ..backend import Array
from ..errors import warn
from ..model.entries import Entry, is_complex, is_number
from ..model.field import Field
from .coefficients import arrange, require_elliptic, warn_if_rough
from .residual import Residual

# Shares of a diffusion's largest value.
_VANISHED = 1e-14
_OVERSHOOT = 0.05  # how far one that vanishes with u may swing below 0
_FLOOR = 1e-3  # what it is then kept above


class Positivity:
    """Diffusions and capacities must be positive, and all coefficients finite.

    A diffusion that vanishes with `u`, as in a porous medium, is instead given a floor.
    """

    def __init__(self, residual: Residual) -> None:
        self._equation, self._material = residual.equation, residual.material
        statement = self._equation.statement
        self._diffusions: list[Field] = []
        for i, forms in enumerate(statement.operators):
            if set(forms) != {i} or not forms[i].diffuses or i in statement.constraints:
                continue  # with cross terms, the signs are for the symbol to judge
            form = forms[i]
            self._diffusions += [f for (a, b), f in form.second.items() if a == b and f.is_live]
            if not any(given.is_live for given in form.second.values()):
                values = dict.fromkeys(form.fields, np.zeros((1, 1))) | self._material.steady
                require_elliptic(arrange(form, values), self._equation.layout, parabolic=True)
        capacities = [given for given in statement.capacity if given.is_live]
        self._watched = list(dict.fromkeys(self._diffusions + capacities))

    def _values(self, t: float, x: Array) -> dict[Field, Entry]:
        u = self._material.boxes.values(x)
        return self._material.values(self._equation.inside(t), u, floored=False)

    def _may_vanish(self, given: Field) -> bool:
        return given in self._diffusions and "u" in given.names

    def _least(self, given: Field) -> float:
        """The share of its largest value that a coefficient must stay above."""
        if given in self._material.floors:
            return -_OVERSHOOT
        return _VANISHED * self._may_vanish(given)

    def margin(self, t: float, x: Array) -> Array:
        """On the backend, a number that is above 0 unless `fault` has something to say."""
        backend, xp = self._equation.backend, self._equation.backend.xp
        margin = xp.ones((), dtype=self._equation.real)
        values = self._values(t, x) if self._watched else {}
        for given in self._watched:
            entry = self._material.boxes.interior(values[given])
            signed = _signed(entry)
            if is_number(entry):
                margin = margin * bool(signed > 0)
            else:
                margin = xp.minimum(
                    margin, xp.min(signed) / backend.largest(entry) - self._least(given)
                )
        return margin

    def fault(self, t: float, x: Array) -> str | None:
        """Which coefficient is NaN or not positive, and where. All ranks must call it."""
        material, layout = self._material, self._equation.layout
        values = self._values(t, x) if material.live else {}
        for given in material.live:
            entry = material.boxes.download(values[given])
            size = layout.ranks.maximum(np.abs(entry).max())
            entry = entry[..., : layout.interior_size]
            signed = _signed(
                np.broadcast_to(entry, (len(entry), layout.count, layout.interior_size))
            )
            lowest, where = self._lowest(np.where(np.isfinite(signed), signed, -np.inf))
            if lowest == -np.inf:
                return f"{given.role} is NaN or inf at t = {t:g}, {where}"
            if given not in self._watched or lowest > self._least(given) * size:
                continue
            if not (self._may_vanish(given) and lowest >= -_OVERSHOOT * size):
                return f"{given.role} must be positive, but is {lowest:.3g} at t = {t:g}, {where}"
            if size:
                material.floors[given] = _FLOOR * float(size)
                warn(
                    f"{given.role} vanishes at t = {t:g}, {where}, so the solution has a sharp "
                    f"front. It is kept above {_FLOOR * size:.2g} from here on, which leaves two "
                    "or three digits. For more, add a smaller constant yourself, and refine."
                )
        return None

    def require(self, t: float, x: Array) -> None:
        """Refuse initial data with a `fault`, and warn of live coefficients that jump in a leaf."""
        if fault := self.fault(t, x):
            raise ValueError(f"{fault}. Check its formula, and the initial data.")
        layout = self._equation.layout
        for given, entry in self._values(t, x).items():
            if given.is_live and not is_number(entry):
                values = self._material.boxes.download(entry)[0][:, : layout.interior_size]
                if values.shape[1] > 1 and given not in self._material.floors:
                    warn_if_rough(given.role, layout, layout.leaf_for(values).tail(values), values)

    def _lowest(self, values: np.ndarray) -> tuple[float, str]:
        """The least of all ranks' `values (members, leaves, interior_size)`, and its place."""
        layout = self._equation.layout
        member, leaf, point = np.unravel_index(values.argmin(), values.shape)
        index = layout.points(layout.sorted_points[0][:, [point]], [leaf])
        place = [float(axis[i.item()]) for axis, i in zip(layout.domain.axes, index, strict=True)]
        where = layout.domain.describe_point(place) + f", in member {member}" * (len(values) > 1)
        return min(layout.ranks.everyone((float(values.min()), where)))


def _signed(entry: Entry) -> Entry:
    """Positive where a coefficient is in range. An imaginary one is, as in Schroedinger's."""
    return entry.real + abs(entry.imag) if is_complex(entry) else entry
