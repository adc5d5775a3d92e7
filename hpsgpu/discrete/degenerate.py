"""Walls on which the diffusion vanishes: which conditions they take, and how they stay stable.

Let all of the diffusion vanish on a `Regular` wall `y = 0`, as in Heston's model. The second
derivatives then give `g = y (u_xx + 2 rho u_xy + u_yy)`, which is 0 on the wall. But the polynomial
through `g` at the interior points is not, because the factor `y` raises the degree. With a mixed
derivative and a flow away from the wall, this aliasing error makes modes grow. So we *dealias*:
along each grid line we subtract the ripple `r` that makes `g` extrapolate to 0,

    g - r (e . g),        r_k = 1 / (n e_k),

where `e` holds the `n` weights that extrapolate to the wall. For a smooth `u`, the change is as
small as its last Chebyshev coefficients. Without such a flow nothing is changed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.walls import Walls
from ..model.statement import Statement
from .fluxform import Factors, Part, on_faces
from .rows import Row

_VANISHES = 1e-6  # of its largest value in the leaf


def _share(walls: Walls, faces: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Per wall face, the largest size of a factor on it, relative to its size in the whole leaf."""
    layout = walls.layout
    on_wall = walls.of(np.broadcast_to(on_faces(factor, layout), (len(factor), layout.faces_size)))
    in_leaf = np.abs(factor).max(axis=1)[walls.leaf[faces] % len(factor)]
    return np.asarray(np.abs(on_wall[faces]).max(axis=1) / np.where(in_leaf > 0, in_leaf, 1))


def _diffusion(factors: Factors, row: Row) -> dict[tuple[int, int], np.ndarray]:
    """The factors of the second derivatives that a row's equation takes of its component."""
    own = {p: f for p, f in factors.items() if p[1:3] == (row.equation, row.component)}
    return {p.what: f for p, f in own.items() if p.kind != "term" and len(p.what) == 2}


def require_fitting_conditions(
    walls: Walls, rows: Sequence[Row], factors: Factors, statement: Statement
) -> None:
    """Refuse `Regular` where diffusion crosses a wall, and a slope or flux where none does."""
    for row in rows:
        assert row.patch
        for (a, b), factor in _diffusion(factors, row).items():
            faces = row.faces[walls.side[row.faces] // 2 == a]
            if a != b or not faces.size or walls.wall[faces[0]] in walls.layout.domain.collapsed:
                continue
            share, name = _share(walls, faces, factor), row.patch.name
            if "regular" in row.coefficients:
                if share.max() > _VANISHES:
                    raise ValueError(
                        f"Side {name!r} is Regular(), but the diffusion across it does not vanish "
                        f"beside the leaf at {walls.describe(faces[share.argmax()])}. Give it a "
                        "condition: Flux(0) closes it."
                    )
            elif share.max() < _rounding(walls, faces) and not _may_vanish(statement, row):
                raise ValueError(
                    f"The diffusion across side {name!r} vanishes, so {row.patch.wall.label} "
                    "cannot act there. Give that side Regular()."
                )


def _may_vanish(statement: Statement, row: Row) -> bool:
    """Whether the diffusion of a row may be 0 for a while, or another term may carry its flux."""
    second = statement.operators[row.equation][row.component].second.values()
    return statement.is_coupled or any("u" in given.names for given in second)


def _rounding(walls: Walls, faces: np.ndarray) -> float:
    """The share that a diffusion has a rounding error away from a wall on which it vanishes."""
    low, high = walls.layout.bounds[:, :, walls.leaf[faces]]
    size = np.array([[np.abs(edges).max()] for edges in walls.layout.domain.breaks])
    return min(_VANISHES, 1e-13 * float((size / (high - low)).max()))


def dealiased_sides(
    walls: Walls, rows: Sequence[Row], factors: Factors, statement: Statement
) -> dict[tuple[int, int], np.ndarray]:
    """By equation and side, an array `(leaves, 1)` that is 1 on the leaves to dealias."""
    layout = walls.layout
    found: dict[tuple[int, int], np.ndarray] = {}
    for row in rows:
        i, diffusion = row.equation, _diffusion(factors, row)
        if "regular" not in row.coefficients or row.component != i or len(diffusion) <= layout.ndim:
            continue
        form = statement.operators[i][i]
        if any("u" in given.names for given in form.second.values()):
            continue
        for side in map(int, np.unique(walls.side[row.faces])):
            faces, (axis, end) = row.faces[walls.side[row.faces] == side], divmod(side, 2)
            wanted = ~np.isin(walls.wall[faces], list(layout.domain.collapsed))
            for a in range(layout.ndim):
                wanted &= _share(walls, faces, diffusion[a, a]) <= _VANISHES
            if form.conserves:  # otherwise `y u_yy` itself is `(y u_y)_y` with such a flow
                slope = sum(factors.get(Part(kind, i, i, (axis,)), 0) for kind in ("term", "flux"))
                speed = (2 * end - 1) * np.real(slope) * np.ones((1, 1))  # away from the wall
                away = walls.of(on_faces(speed, layout) + np.zeros(layout.faces_size))[faces]
                wanted &= away.max(axis=1) > _VANISHES * np.abs(speed).max()
            if wanted.any():
                marks = found.setdefault((i, side), np.zeros((layout.count, 1)))
                marks[walls.leaf[faces[wanted]]] = 1
    return found
