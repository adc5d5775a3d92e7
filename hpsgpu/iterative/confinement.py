"""Keeps the grid's overshoots away from users' functions, where they would break a run.

Beside a front that is not yet resolved, `u` swings beyond the range of its data. There a diffusion
`3 u + 2` can turn negative, and a loss `-u^2` runs away. But suppose that a component, held at the
end `c` of its range, is pushed nowhere beyond it: not by its terms, and not by its walls. Then by
the maximum principle the true solution never passes `c`, and nothing changes if the functions get
`c` in place of the values beyond it.

A long step overshoots too. If the terms and walls would pull `u` back from there, as `1 - u^4`
does, a bound on them would keep that error for ever. They then get one only where the grid has
caused a failure. The coefficients get theirs all the same.
"""

import math

import numpy as np

from ..backend import Array, Backend, to_host
from ..discrete.residual import Residual
from ..model.sampling import Bounds

_SLIGHT = 1e-4  # a breach that is no more than this may be the error of a step
_FELT = 1e-10  # of what a `ripple` does: a push above this is no rounding error
_SIGNS = -1, 1  # of the way out, at the lower and at the upper end


class Confinement:
    """Finds such bounds once an iteration fails, and drops them when `u` is back in its range."""

    def __init__(self, residual: Residual, initial: Array) -> None:
        self._residual, self._equation = residual, residual.equation
        self._layout, self._backend = self._equation.layout, self._equation.backend
        self._initial, statement = self._ends(initial), self._equation.statement
        self._is_alone = statement.count is None and not statement.takes_time
        dynamic = residual.coefficients.dynamic.values()
        self._coefficients = [sampler for sampler in dynamic if "u" in sampler.field.names]
        self._times: tuple[float, ...] = ()
        self._is_on = self._was_tried = self._only_passed = False
        self._wary, self._rounding = 0.0, float(np.finfo(self._equation.real).eps)

    def _ends(self, values: Array) -> Array:
        """On the backend, the greatest of `-u` and of `u` for each component."""
        flat = values.real.reshape(len(values), -1)
        return self._backend.xp.stack([-flat.min(axis=1), flat.max(axis=1)])

    def _everywhere(self, ends: Array) -> np.ndarray:
        return np.asarray(self._layout.ranks.maximum(to_host(ends)), float)

    def _range(self) -> np.ndarray:
        """`_ends` for the initial data, and the walls' values in this step."""
        ends = to_host(self._initial).astype(float)
        rows = [r for r in self._residual.face_rows.rows if r.patch and r.patch.wall.gives_value]
        for t in self._times if rows else ():
            data = to_host(self._equation.boundary_at(t)).real
            for row in rows:
                values, own = data[row.equation, :, row.faces], ends[:, row.component]
                own[:] = np.maximum(own, [-values.min(), values.max()])
        return self._everywhere(ends)

    def begin_step(self, t: float, dt: float, state: Array) -> None:
        """Bounds hold for one step at a time."""
        self._times, self._state, self._was_tried = (t, t + dt), state, False
        self._wary -= 1
        if self._is_on or self._wary > 0:
            only_passed = not self._is_on or self._only_passed
            self._confine(None)
            self.impose(state, only_passed=only_passed)

    def beware(self, steps: float) -> None:
        """Check the states of so many steps, even if none fails."""
        self._wary = max(self._wary, steps)

    def impose(self, x: Array, *, only_passed: bool = False) -> bool:
        """Bound the components of `x` that are out of range, if any can be. True if that is new.

        Where the end of the range is no bound, 0 may be. After a failure, that is imposed even if
        `x` has not passed it. As a precaution, `only_passed` ones are.
        """
        if self._was_tried or not self._times or x.dtype.kind == "c":
            return False
        ends, reached = self._range(), self._everywhere(self._ends(x))
        start = self._everywhere(self._ends(self._state))
        bounds, of_supplies = np.full((2, *ends.shape), math.inf)
        for side, i in np.argwhere(~(np.maximum(reached, start) <= ends)).tolist():
            for end in dict.fromkeys((ends[side, i], max(ends[side, i], 0))):
                if only_passed and reached[side, i] - end <= self._rounding * reached[:, i].max():
                    continue
                # No overshoot carries all points away. A huge diffusion has hidden a push.
                if end and start[side, i] - end > 2 * start[:, i].sum() + _SLIGHT * abs(end):
                    continue
                depth, tail = start[side, i] - end, self._tail(i)
                is_needed = not only_passed and depth <= tail
                is_free = not is_needed and self._pulls_back(i, side, ends, end, reached[side, i])
                if is_free and not self._coefficients:
                    continue
                self._was_tried = True
                # Other components or earlier data may have carried it beyond its present range.
                is_overshoot = self._is_alone or depth <= tail + 1e-7 * abs(start[:, i]).max()
                if is_overshoot and self._holds(i, _SIGNS[side], self._clipped(ends), end):
                    bounds[side, i], of_supplies[side, i] = end, math.inf if is_free else end
                    break
        if np.isfinite(bounds).any():
            self._confine(bounds, of_supplies)
            self._only_passed = only_passed
        return self._is_on

    def breach(self, x: Array, *, at_any_time: bool = False) -> np.ndarray:
        """Per component, by what share of its size `x` has passed 0 with nothing to push it.

        An error has then carried it over, and it may have met another root beyond a pole. If
        nothing may have pushed it `at_any_time`, the others' extreme values are tried too.
        """
        shares = np.zeros(len(x))
        if not self._times or x.dtype.kind == "c":
            return shares
        ends, reached = self._range(), self._everywhere(self._ends(x))
        for side, i in np.argwhere((ends <= 0) & (reached > 0) & (ends[::-1] > 0)).tolist():
            share = reached[side, i] / max(reached[:, i].max(), ends[:, i].max())
            extremes = [sign * self._equation.scales.peak + 0 * x for sign in _SIGNS]
            others = [x, *extremes] if at_any_time and len(x) > 1 else [x]
            if share > _SLIGHT and all(self._holds(i, _SIGNS[side], y) for y in others):
                shares[i] = share
        return shares

    def _confine(self, ends: np.ndarray | None, of_supplies: np.ndarray | None = None) -> None:
        self._is_on = ends is not None
        for samplers, own in (self._coefficients, ends), (self._residual.supplies(), of_supplies):
            for sampler in samplers:
                sampler.confine(None if own is None else self._bounds(own))

    def _bounds(self, ends: np.ndarray) -> Bounds:
        low, high = self._backend.asarray(ends * np.c_[[-1, 1]], self._equation.real)
        return low, high

    def _tail(self, i: int) -> float:
        """How far the grid's error can have carried component `i` of the state."""
        layout = self._layout
        tail = layout.leaf(self._state.dtype).tail(*layout.split(self._state[i]))
        return float(layout.ranks.maximum(3 * float(self._backend.largest(tail))))

    def _clipped(self, ends: np.ndarray) -> Array:
        xp, (low, high) = self._backend.xp, (a.reshape(-1, 1, 1, 1) for a in self._bounds(ends))
        return xp.minimum(xp.maximum(self._state, low), high)

    def _pulls_back(self, i: int, side: int, ends: np.ndarray, end: float, reached: float) -> bool:
        """Whether a bound at `end` would only weaken what returns component `i` from `reached`."""
        x, t, bounds = self._clipped(ends), self._times[0], np.full(ends.shape, math.inf)
        x[i] = _SIGNS[side] * float(max(reached, end + _SLIGHT * abs(ends[:, i]).max()))
        bounds[side, i] = end
        self._confine(bounds)
        free, rough = (push(self._residual, i, t, y) for y in (x, ripple(x, self._backend)))
        self._confine(bounds, bounds)
        pull = _SIGNS[side] * (push(self._residual, i, t, x) - free)
        self._confine(None)
        noise, anywhere = _FELT * abs(rough - free), self._layout.ranks.maximum
        return anywhere(bool((pull > noise).any())) and not anywhere(not (pull >= -noise).all())

    def _holds(self, i: int, sign: int, others: Array, end: float = 0) -> bool:
        """Whether nothing pushes component `i` further, while it is `sign * end` everywhere."""
        statement = self._equation.statement
        forms = statement.operators[i]
        if statement.scalars and statement.takes_scalars:  # they may push it within the step
            return False
        if i in statement.constraints or (forms and not (i in forms and forms[i].diffuses)):
            return False
        x = others.copy()
        x[i] = sign * float(end)
        for t in self._times[: 1 + statement.takes_time]:
            found, rough = (push(self._residual, i, t, y) for y in (x, ripple(x, self._backend)))
            if self._layout.ranks.maximum(
                not bool((sign * found <= _FELT * abs(rough - found)).all())
            ):
                return False
        return True

    def excursion(self, x: Array) -> str:
        """A sentence on a component that has left the range of its data, if any has."""
        if not self._times or x.dtype.kind == "c":
            return ""
        ends, reached = self._range(), self._everywhere(self._ends(x))
        widths = np.maximum(ends.sum(axis=0), 1e-3 * np.abs(ends).max(axis=0))
        shares = np.nan_to_num((reached - ends) / widths, posinf=0)
        shares[:, self._equation.statement.constraints] = 0
        side, i = map(int, np.unravel_index(shares.argmax(), shares.shape))
        if shares[side, i] < 1e-3:
            return ""
        return (
            f"By then {self._equation.statement.name(i)} has reached "
            f"{_SIGNS[side] * reached[side, i]:.3g}, while its data lie between "
            f"{0 - ends[0, i]:.3g} and {ends[1, i]:.3g}. If that is an overshoot beside a steep "
            "front, refine the grid there."
        )


def push(residual: Residual, i: int, t: float, x: Array) -> Array:
    """What raises component `i`: the terms of its equation, and the inflow on each face."""
    equation = residual.equation
    xp, m = equation.backend.xp, equation.shape[-1]
    rows = residual.evaluate(t, x, equation.boundary_at(t)).rows
    if equation.nonlinear:
        rows[..., :m] += residual.term_at(equation.nonlinear, t, x)
    faces, layout, jumps = rows[i, ..., m:].copy(), equation.layout, []
    if layout.contacts:  # what one side's law lacks pushes it one way, and its holder the other
        jumps = [faces * layout.backend.asarray(layout.may_jump.repeat(layout.face_size, 1))]
        faces, jumps = faces - jumps[0], [jumps[0], -jumps[0]]
    faces = -equation.part.shared.net(faces)
    on_walls = equation.walls.take(faces)
    for row in (row for row in residual.face_rows.rows if row.equation == i):
        is_wall = row.patch and row.patch.wall.kind.quantities != ("regular",)
        if row.component != i or not is_wall:
            on_walls[:, row.index] = 0 if row.component == i else math.nan
        for coefficient in filter(None, row.coefficients.values()):  # Robin's, of any sign
            is_negative = xp.asarray(coefficient(t)[0] < 0)
            on_walls[:, row.index] += xp.where(is_negative, math.nan, 0.0)
    equation.walls.put(on_walls, faces)
    return xp.concat([rows[i, ..., :m], faces, *jumps], axis=-1)


def ripple(x: Array, backend: Backend) -> Array:
    """`x`, roughened by 1e-4. A millionth of what that does to a `push` exceeds its rounding."""
    return x * backend.asarray(1 + 1e-4 * np.cos(np.arange(x.shape[-1]) ** 2), x.real.dtype)
