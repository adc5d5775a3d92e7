"""The flux through each wall: the one that the scheme conserves.

Arrays on the walls are `(components, members, wall faces, face_size)`. As in `rows`, they hold
`n . (diffusion grad u - drift u)` per unit of the coordinates, which is what flows in.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np

from ..backend import Array, host, to_host
from ..geometry import traces
from .equation import Equation
from .fluxform import outward_flux, tidy, unit_flux
from .residual import Residual
from .rows import Row

_TRUSTED = 1e3  # times the tolerance: the most of a stage's outflow that its iteration can miss


class _WallTraces:
    """Sums of traces on the wall faces. `factors` are by equation, component and trace."""

    def __init__(
        self, equation: Equation, factors: Mapping[tuple[int, int, str], np.ndarray]
    ) -> None:
        layout, walls, upload = equation.layout, equation.walls, equation.backend.asarray
        self._backend, self._walls = equation.backend, walls
        self._leaf = layout.leaf(equation.dtype)
        self._factors = {key: upload(walls.of(f), equation.dtype) for key, f in factors.items()}
        width = layout.interior_size + layout.faces_size
        lines = traces.lines_to_faces(layout.p, layout.ndim)[walls.side]
        self._lines, self._leaves = (
            upload(lines + width * walls.leaf[:, None, None]),
            upload(walls.leaf),
        )
        self._sides = upload(np.arange(walls.count) * layout.sides + walls.side)

    def __call__(self, x: Array) -> Array:
        backend, layout = self._backend, self._walls.layout
        lines = backend.take(x.reshape(*x.shape[:2], -1), self._lines, -1)
        found = backend.zeros(lines.shape[:-1], x.dtype)
        for (i, j, name), factor in self._factors.items():
            if name in traces.ALONG_LINES:
                trace = lines[j] @ self._leaf.matrix(f"trace {name}")[:, 1]
            else:
                faces = backend.take(x[j], self._leaves, 1)[..., layout.interior_size :]
                every = (faces @ self._leaf.faces_matrix(name)).reshape(
                    len(faces), -1, layout.face_size
                )
                trace = backend.take(every, self._sides, 1)
            found[i] += factor * trace
        return found


class Outflow:
    """Its results are host arrays `(components, members, walls)`. All ranks must call it."""

    def __init__(self, residual: Residual) -> None:
        self.residual, self.equation = residual, residual.equation
        equation, walls = self.equation, self.equation.walls
        self._layout, self._walls, self._backend = equation.layout, walls, equation.backend
        numbers = np.arange(len(equation.statement.domain.wall_names.keys))
        weights = walls.of(self._layout.face_weights)[..., None] * (
            walls.wall[:, None, None] == numbers
        )
        self._sums = self._backend.asarray(
            -weights.reshape(weights.size // max(1, len(numbers)), len(numbers)), equation.real
        )
        self._has_flux = np.zeros((equation.shape[0], walls.count), bool)
        for row in self._rows("flux"):
            self._has_flux[row.equation, row.faces] = True
        self._may_be_stiff = any(
            "flux" in wall.row and "u" in wall.value.names for wall in equation.statement.walls()
        )
        self._trust(self._has_flux)

    def by_wall(self, on_walls: Array) -> np.ndarray:
        """From what flows in at each point."""
        flat = on_walls.reshape(*on_walls.shape[:2], len(self._sums))
        return np.asarray(self._layout.ranks.total(to_host(flat @ self._sums)))

    @cached_property
    def linear(self) -> Callable[[Array], Array]:
        """What flows in at a state, if no coefficient in the flux can change."""
        coefficients = self.residual.coefficients
        factors = tidy(coefficients.factors(coefficients.steady, host()))
        flux = outward_flux(factors, self._layout, host())
        return _WallTraces(self.equation, {part[1:]: f for part, f in flux.items()})

    def _rows(self, quantity: str) -> Iterator[Row]:
        """The users' conditions that take it."""
        rows = self.residual.face_rows.rows
        return (row for row in rows if row.patch and quantity in row.coefficients)

    def _trust(self, is_given: np.ndarray) -> None:
        """Take the flux from the conditions on these `(equations, wall faces)`, not the leaves."""
        self._is_given, mask = is_given, is_given[:, None, :, None]
        shares = ~mask, mask * self._walls.of(self._layout.area)
        self._shares = [self._backend.asarray(each, self.equation.real) for each in shares]
        self._balance: Array = None

    def weigh(self, t: float, x: Array) -> None:
        """A value that is stiff in `u` magnifies the error of `x`. The leaves' flux does not."""
        equation, layout, walls = self.equation, self._layout, self._walls
        if not self._may_be_stiff:
            return
        evaluator, sizes, found = self.residual.evaluator, equation.largest(x), []
        # The shares differ, so that an exchange between two components shows.
        shares = np.finfo(equation.real).eps ** 0.4 / (1 + np.arange(len(x)))
        raised = x.copy()
        raised[..., layout.interior_size :] += (sizes + (sizes == 0)) * self._backend.asarray(
            shares[:, None, None, None], equation.real
        )
        for state in (x, raised):
            self.residual.evaluate_in_place(t, state, equation.boundary_at(t))
            found.append((walls.take(evaluator.flux), evaluator.data[:, :, : walls.count].copy()))
        conducted, given = (to_host(abs(b - a)) for a, b in zip(*found, strict=True))
        # A face's value acts `p^2` times as strongly as a change across the whole leaf does.
        is_stiff = layout.p**2 * given * walls.of(layout.area) > conducted
        is_given = self._has_flux & ~is_stiff.any(axis=(1, 3))
        if (is_given != self._is_given).any():
            self._trust(is_given)

    def evaluated(self, flux: Array, data: Array) -> Array:
        """What flows in, from the `flux` and the `data` of an evaluator that has run."""
        of_flux, of_data = self._shares
        return of_flux * self._walls.take(flux) + of_data * data[:, :, : self._walls.count]

    def at(self, t: float, x: Array) -> Array:
        """What flows in at any state."""
        self.weigh(t, x)
        evaluator = self.residual.evaluator
        self.residual.evaluate_in_place(t, x, self.equation.boundary_at(t))
        return self.evaluated(evaluator.flux, evaluator.data)

    def at_start(self, t: float, x: Array, inflow: Callable[[Array], Array]) -> np.ndarray:
        """For initial data, which need not meet the conditions. Those then say what flows."""
        equation, walls, m = self.equation, self._walls, self._layout.interior_size
        found, time, face_rows = inflow(x), equation.inside(t), self.residual.face_rows
        rows = [*self._rows("flux"), *(r for r in self._rows("du/dn") if r.component == r.equation)]
        if not self._layout.ranks.maximum(bool(rows)):
            return self.by_wall(found)
        data, u = equation.boundary_at(t), walls.take(x[..., m:].copy())
        area = self._backend.asarray(walls.of(self._layout.area), equation.real)
        if any("du/dn" in wall.row for wall in equation.statement.walls()):
            slopes, diffusions = self._slopes(x, found, inflow)
        for row in rows:
            i, at = row.equation, np.s_[:, row.index]
            value = face_rows.value_of(row, time, u) if row.value else data[i][at]
            if "flux" in row.coefficients:
                found[i][at] = value * area[row.index]
                continue
            factors = {name: c(time)[0] if c else 1 for name, c in row.coefficients.items()}
            wanted = (value - factors.get("u", 0) * u[i][at]) * area[row.index] / factors["du/dn"]
            change = diffusions[i][at] * (wanted - slopes[i][at])
            found[i][at] += self._backend.xp.where(self._backend.xp.isfinite(change), change, 0)
        return self.by_wall(found)

    def _slopes(self, x: Array, found: Array, inflow: Callable[[Array], Array]) -> list[Array]:
        """`du/dn` times the area, and by how much the inflow rises with that."""
        unit, (count, *_, m) = unit_flux(self._layout), self.equation.shape
        slopes = _WallTraces(
            self.equation, {(i, i, n): f for i in range(count) for n, f in unit.items()}
        )
        own, ratios, sizes = slopes(x), [], self.equation.largest(x)
        for i in range(count):
            raised = x.copy()
            raised[i, ..., :m] += np.finfo(self.equation.real).eps ** 0.25 * (
                sizes[i] + (sizes[i] == 0)
            )
            ratios.append((inflow(raised) - found)[i] / (slopes(raised) - own)[i])
        return [own, self._backend.xp.stack(ratios)]

    def _weights_of_rows(self) -> Array:
        """`(equations, 2, points, 1)`: the weights in a total of the inner and the faces' rows."""
        layout, walls, m = self._layout, self._walls, self._layout.interior_size
        between = ((layout.walls < 0) & ~layout.may_jump).repeat(layout.face_size, 1)
        on_faces = np.array([between * 1.0] * len(self._is_given))
        by_side = on_faces.reshape(len(on_faces), -1, layout.face_size)
        by_side[:, walls.index] = self._is_given[..., None] * walls.of(layout.area)
        weights = np.zeros((len(on_faces), 2, layout.count, m + layout.faces_size))
        weights[:, 0, :, :m] = layout.weights / layout.volume
        weights[:, 1, :, m:] = on_faces * layout.face_weights
        return self._backend.asarray(weights.reshape(len(weights), 2, -1, 1), self.equation.dtype)

    def balanced(
        self, outflow: np.ndarray, rows: Array, step: float, tolerance: float
    ) -> np.ndarray:
        """That of a stage, with what its iteration has left in the `rows` of its residual.

        The leaves have then lost just that much. The walls share it by their outflows.
        """
        if self._balance is None:
            self._balance = self._weights_of_rows()
        sums = self._layout.ranks.total(
            to_host(rows.reshape(len(rows), 1, rows.shape[1], -1) @ self._balance)
        )
        sizes = abs(outflow)
        share = (sums[:, 0] / step - sums[:, 1]) / sizes.sum(axis=-1, keepdims=True)
        share *= np.minimum(1, min(_TRUSTED * tolerance, 1) / abs(share))
        return np.asarray(outflow + sizes * np.where(np.isfinite(share), share, 0))
