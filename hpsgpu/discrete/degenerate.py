"""Walls on which the diffusion vanishes: which conditions they take, and how they stay stable.

Near such a wall `y = 0`, the equation is `u_t = k(y) u_yy + b u_y + ...` with `k(0) = 0`. If
`b >= 0`, the smooth solution needs no condition, and that is `Regular`. If `b < 0`, the flow brings
values in from the wall, and they must be given (Fichera, 1956).

Now let all of the diffusion vanish there, as in Heston's model. The second derivatives then give
`g = y (u_xx + 2 rho u_xy + u_yy)`, which is 0 on the wall. But the polynomial through `g` at the
interior points is not, because the factor `y` raises the degree. With a mixed derivative, this
aliasing error makes modes grow. So we *dealias*: along each grid line we subtract a ripple `r`,

    g - r (e . g),        e . r = 1,

where `e` holds the weights that extrapolate to the wall. For a smooth `u`, the change is as small
as its last Chebyshev coefficients. With a flow away from the wall, `r_k` is proportional to
`1 / e_k`. Otherwise `r` has the integral 0, so that closed walls conserve.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..backend import to_host
from ..errors import warn
from ..geometry.layout import Layout
from ..geometry.walls import Walls
from ..model.statement import Statement
from .fluxform import Dealiased, Factors, Part
from .rows import Row

_VANISHES = 1e-6  # of its largest value in the leaf
_ABRUPT = 50  # the ratio of the diffusion across a leaf. From about 150, modes can grow
_INFLOW = 0.02  # of the largest factor in the leaf; less may be an error of extrapolation


class _Side:
    """The faces of one row that are the same side of their leaves, and the factors of `L` there."""

    def __init__(self, walls: Walls, row: Row, side: int, factors: Factors) -> None:
        assert row.patch
        self.walls, self.row, self.patch, self.side = walls, row, row.patch, side
        self.faces = row.faces[walls.side[row.faces] == side]
        self.axis, self._end = divmod(side, 2)
        block = row.equation, row.component
        self._own = {part: to_host(f) for part, f in factors.items() if part[1:3] == block}
        second = [part for part in self._own if part.kind != "term" and len(part.what) == 2]
        self.diffusion = {part.what: self._own[part] for part in second}

    def _factor(self, kind: str, *axes: int) -> np.ndarray:
        part = Part(kind, self.row.equation, self.row.component, axes)
        return np.real(self._own.get(part, np.zeros((1, 1))))

    def _on_wall(self, factor: np.ndarray) -> np.ndarray:
        layout = self.walls.layout
        dense = np.broadcast_to(layout.on_faces(factor), (len(factor), layout.faces_size))
        return np.asarray(self.walls.of(dense)[self.faces])

    def in_leaf(self, factor: np.ndarray) -> np.ndarray:
        """Per face, the largest size of a factor in its leaf."""
        return np.asarray(np.abs(factor).max(axis=1)[self.walls.leaf[self.faces] % len(factor)])

    def share(self, axis: int) -> np.ndarray:
        """Per face, the diffusion along `axis` on it, relative to its size in the whole leaf."""
        factor = self.diffusion[axis, axis]
        in_leaf = self.in_leaf(factor)
        return np.abs(self._on_wall(factor)).max(axis=1) / np.where(in_leaf > 0, in_leaf, 1)

    def inflow(self, *kinds: str) -> np.ndarray:
        """The speed into the leaves of the drift (`"flux"`) or the velocity (`"term"`), or both.

        It is given at each point, relative to the largest speed in the leaf.
        """
        speed = (2 * self._end - 1) * sum(self._factor(kind, self.axis) for kind in kinds)
        largest = self.in_leaf(np.asarray(speed))[:, None]
        return np.asarray(self._on_wall(np.asarray(speed)) / np.where(largest > 0, largest, 1))

    def needs_values(self) -> bool:
        """Whether `b < 0` anywhere. In `(k u_y)_y`, the slope of `k` is a part of `b`."""
        layout, k = self.walls.layout, self._factor("flux", self.axis, self.axis)
        speed = self._factor("flux", self.axis) + self._factor("term", self.axis)
        inflow = (2 * self._end - 1) * self._on_wall(speed)
        if k.shape[1] > 1:
            slopes = layout.leaf_for(k).trace(*layout.split(k), "normal")
            inflow = inflow + self.walls.of(slopes)[self.faces]
        size = self.in_leaf(speed) + self.in_leaf(self.diffusion[self.axis, self.axis])
        doubt = _INFLOW * size
        if layout.p > 6:  # then the tails bound the error of the slope and of the extrapolation
            tails = sum(self.in_leaf(_tail(layout, factor)) for factor in (speed, k))
            doubt = np.minimum(doubt, _VANISHES * size + 3 * layout.p**2 * tails)
        return bool((inflow.max(axis=1) > doubt).any())

    def is_degenerate(self) -> bool:
        """Whether the diffusion across it is 0 to rounding error, but is not 0 in the leaves."""
        layout, factor = self.walls.layout, self.diffusion[self.axis, self.axis]
        if (sizes := np.abs(factor)).min() > _VANISHES * sizes.max():
            return False
        low, high = layout.bounds[:, :, self.walls.leaf[self.faces]]
        size = np.abs(layout.domain.extent).max(axis=0)[:, None]
        rounding = min(_VANISHES, 1e-13 * float((size / (high - low + 1e-300)).max()))
        is_present = self.in_leaf(factor).all()
        return bool(is_present and self.share(self.axis).max() < rounding)


def _tail(layout: Layout, factor: np.ndarray) -> np.ndarray:
    interior = factor[:, : layout.interior_size] + np.zeros(layout.interior_size)
    return np.asarray(layout.leaf_for(factor).tail(interior))[:, None]


def _sides(walls: Walls, rows: Sequence[Row], factors: Factors) -> Iterator[_Side]:
    collapsed = walls.layout.domain.wall_names.collapsed
    for row in (row for row in rows if walls.wall[row.faces[0]] not in collapsed):
        for number in sorted(set(walls.side[row.faces].tolist())):
            side = _Side(walls, row, number, factors)
            if (side.axis, side.axis) in side.diffusion:
                yield side


def check_regular_sides(walls: Walls, rows: Sequence[Row], factors: Factors) -> None:
    """Refuse `Regular` where diffusion crosses a wall, and warn where a flow comes in."""
    for side in _sides(walls, [row for row in rows if "regular" in row.coefficients], factors):
        share, name = side.share(side.axis), side.patch.name
        if share.max() > _VANISHES:
            raise ValueError(
                f"Side {name!r} is Regular(), but the diffusion across it does not vanish beside "
                f"the leaf at {walls.describe(side.faces[share.argmax()])}. Give it a condition: "
                "Flux(0) closes it."
            )
        if side.inflow("flux").max() > _VANISHES:
            warn(
                f"Side {name!r} is Regular(), so the drift carries u in through it, and the total "
                "is not conserved. If u is a density and the wall is closed, give it Flux(0)."
            )
        elif side.needs_values():
            warn(
                f"Side {name!r} is Regular(), but the flow comes in there, so the result is not "
                "determined and can grow. Give it a Dirichlet condition."
            )


def closed_by_themselves(walls: Walls, rows: Sequence[Row], factors: Factors) -> set[Row]:
    """The rows `Flux(0)` that hold for every smooth `u`, and so mean `Regular`."""
    closed = [r for r in rows if r.patch and r.patch.wall.value.is_zero]
    verdicts: dict[Row, bool] = {}
    for side in _sides(walls, [row for row in closed if "flux" in row.coefficients], factors):
        is_closed = side.is_degenerate() and not (
            np.abs(side.inflow("flux")).max() > _VANISHES or side.needs_values()
        )
        verdicts[side.row] = verdicts.get(side.row, True) and is_closed
    return {row for row, is_closed in verdicts.items() if is_closed}


def require_a_flux(
    walls: Walls, rows: Sequence[Row], factors: Factors, statement: Statement
) -> None:
    """Refuse a condition on a slope or a flux where no diffusion crosses a wall."""
    for side in _sides(walls, [row for row in rows if "regular" not in row.coefficients], factors):
        if not side.is_degenerate():
            continue
        drift = side.inflow("flux")
        drifts_in = drift.min() > _VANISHES
        if drifts_in and "flux" in side.row.coefficients:  # the flux is `drift * u`
            continue
        if drifts_in:
            remedy = "Give that side a Flux"
        elif drift.max() > _VANISHES:
            remedy = (
                "Flux can act only where a drift points into the domain. Use where= to give the "
                "rest of that side Regular()"
            )
        elif drift.min() < -_VANISHES:
            remedy = (
                "Regular() would let the drift carry u out. At a closed wall u becomes infinite: "
                "for that, add a small constant to the diffusion, and grade the leaves"
            )
        elif side.needs_values():
            remedy = "Give that side Dirichlet values"
        else:
            remedy = "Give that side Regular()"
        name, label = side.patch.name, side.patch.wall.label
        finding = f"The diffusion across side {name!r} vanishes, so {label} cannot act there"
        form = statement.operators[side.row.equation][side.row.component]
        if "flux" in side.row.coefficients and any(f.is_dynamic for f in form.drift.values()):
            warn(f"{finding}, unless the drift points into the domain after the start.")
        else:
            raise ValueError(f"{finding}. {remedy}.")


def dealiased_sides(
    walls: Walls, rows: Sequence[Row], factors: Factors, statement: Statement
) -> Dealiased:
    """The leaves beside a `Regular` wall on which all diffusion vanishes, if it is mixed."""
    layout = walls.layout
    found: Dealiased = {}
    for side in _sides(walls, [row for row in rows if "regular" in row.coefficients], factors):
        i = side.row.equation
        if side.row.component != i or len(side.diffusion) <= layout.ndim or layout.p == 3:
            continue
        form = statement.operators[i][i]
        if any("u" in given.names for given in form.second.values()):
            continue
        vanishes = np.all([side.share(axis) <= _VANISHES for axis in range(layout.ndim)], axis=0)
        # Outside the divergence, `y u_yy` is `(y u_y)_y` with a flow away from the wall.
        is_closed = form.conserves & (side.inflow("flux", "term").max(axis=1) <= _VANISHES)
        for conserves in map(bool, np.unique(is_closed[vanishes])):
            marks = found.setdefault((i, (side.side, conserves)), np.zeros((layout.count, 1)))
            marks[walls.leaf[side.faces[vanishes & (is_closed == conserves)]]] = 1
        if (vanishes & ~is_closed).any():
            _warn_of_abrupt_grading(side)
    return found


def _warn_of_abrupt_grading(side: _Side) -> None:
    """Neighbours extrapolate to different corners, and a much thinner leaf amplifies that."""
    layout = side.walls.layout
    is_abrupt = layout.walls < 0
    for k in (np.abs(side.diffusion[axis, axis]) for axis in range(layout.ndim)):
        on_sides = np.hsplit(layout.on_faces(k) + np.zeros(layout.faces_size), layout.sides)
        is_abrupt &= k.max(axis=1, keepdims=True) > _ABRUPT * np.max(on_sides, axis=2).T
    if is_abrupt.any():
        warn(
            f"Beside the Regular() side {side.patch.name!r}, the leaf at "
            f"{layout.describe(int(is_abrupt.any(axis=1).argmax()))} is so much wider than its "
            "neighbour that modes can grow. Let the widths grow by a factor of at most 10."
        )
