"""The penalized slope formulation: each solve yields a slope, not a stage.

    (I - gamma dt L) K_i = L (u + dt sum_(j<i) (a_ij K_j + a_hat_ij G_j)) + q_i

Slopes with continuous flux would carry a jump in the flux of `u` along for ever. So each is given
the jump that cancels it in one step, `[[flux K]] = -[[flux u]] / dt`, and likewise at the walls.
"""

import numpy as np

from ..backend import Array
from .boundary import StageBoundary
from .linear import LinearPart, LinearScheme
from .scheme import slope_slots
from .tableau import Tableau


class SlopeScheme(LinearScheme):
    """The stack holds `u`, then `dt K_i` and `dt G_i` for each stage, all with their faces."""

    def __init__(self, linear: LinearPart, tableau: Tableau, penalized: bool = True) -> None:
        equation = linear.equation
        self._penalized, self._m = penalized, equation.shape[-1]
        width = self._m + equation.layout.faces_size
        super().__init__(linear, tableau, slope_slots(equation, tableau), width)
        self._rows = self._stage_rows()

        # Uncorrected, the boundary slopes are those that take each stage to f at its own time.
        unit = np.eye(tableau.stages)
        chord = unit[-1] - unit[0]
        rest = tableau.inverse @ (unit[1:] - unit[0]) - np.outer(tableau.beta[1:], chord)
        plain = np.vstack([chord, rest])
        correction = None if equation.nonlinear else tableau.differentiation - plain
        self._boundary = StageBoundary(equation, tableau, plain + penalized * unit[0], correction)

    def load(self, t: float, values: Array) -> None:
        self.state[..., : self._m] = self.equation.part.interior(values)
        self.restart(t)
        self.equation.scales.reset(self.equation.largest(self.interior(self.state)))

    def restart(self, t: float) -> None:
        self.state[..., self._m :] = self.settled(t, self.moment)[1]

    def amend(self, t: float, values: Array) -> None:
        interior = self.equation.part.interior(values)
        change = interior - self.interior(self.state)
        faces = self.state[..., self._m :] + self.linear.restore(change, None)
        self._join(interior, faces, self.state)

    def attempt(self, t: float, dt: float) -> None:
        equation, linear, tableau = self.equation, self.linear, self.tableau
        factors, slopes = self.factors(dt), self._boundary(t, dt)
        flux, on_value = None, 0
        if self._penalized:
            flux, on_value = linear.residuals(*equation.layout.split(self.state))
        for i, row in enumerate(self._rows):
            data = slopes[i]
            if self._penalized:
                data = -on_value if data is None else data - on_value
            rhs = linear.apply(self._combine(row, self._work))
            rhs *= dt
            k = self.backend.empty(rhs.shape, rhs.dtype)
            if equation.source:
                self._source(i, t, dt, k, 1.0)
                rhs += k
            if i == 0:
                k, k_faces = rhs, linear.restore(rhs, data, flux)
            else:
                k_faces = linear.solve(factors, rhs, data, k, True, flux)
            self._join(k, k_faces, self._slot(("K", i)))
            if ("G", i) in self._slots:
                time, own = t + float(tableau.c[i]) * dt, float(tableau.a[i, i])
                term, known = equation.nonlinear, equation.layout.split(self._work)
                assert term
                state = term.state(known[0] + own * k, known[1] + own * k_faces)
                term.write(equation.inside(time), state, k, dt)
                linear.divide(k)
                self._join(k, linear.restore(k, None), self._slot(("G", i)))
        self._combine(self._final, self.result)

    def _join(self, interior: Array, faces: Array, out: Array) -> None:
        out[..., : self._m], out[..., self._m :] = interior, faces
