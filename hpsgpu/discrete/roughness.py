"""Which leaves hold a front, and how far off monotone fluxes are there.

States are `(components, members, leaves, points)`. *Flags* are host arrays `(members, leaves)`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import Array, to_host
from ..geometry import stencils
from ..model.field import Field
from .residual import Residual
from .stored import own_slopes
from .twopoint import Safeguards

Flags = np.ndarray

_VANISHES = 1e-14  # of a diffusion's largest value
_CONTRAST = 1e-4  # or of its largest in the leaf. A spectral face where it is 0 would insulate
_MILD = 10  # a ratio of the greatest diffusion to the least
_DRY = 1e-12  # of its largest value: its floor on the edges at faces
_RUNAWAY = 1e3  # the value of a face, in units of the largest inside the leaves
_LEVEL = 1e-7  # of their size: values that vary by less are level
_STEEP = 0.1  # of a diffusion's largest value: its change over a spacing, where that matters
_OF_CELL = 0.15  # a narrower spacing is more accurate, and takes more iterations


class Look(NamedTuple):
    """At a state.

    Attributes:
        shares: By member and leaf, the largest tail of `u`, `stored` and the diffusions in `u`, as
            a share of their range. It is inf where a diffusion vanishes, other than on a wall.
        diffusions: Those, at the nodes.
    """

    shares: np.ndarray
    diffusions: dict[Field, Array]


class Roughness:
    """The measures for one equation."""

    def __init__(self, residual: Residual) -> None:
        equation, self._coefficients = residual.equation, residual.coefficients
        self._equation, self._layout, self._xp = equation, equation.layout, equation.backend.xp
        self._leaf, self._m = equation.layout.leaf(equation.real), equation.layout.interior_size
        self._residual, self._diffusions = residual, residual.guard.may_vanish

    def _table(self, name: str) -> Array:
        return self._leaf.table(stencils.table, name)

    def _shares(self, values: Array, tails: str) -> Array:
        largest = self._equation.backend.largest
        spread = self._equation.spread(values) + _LEVEL * self._equation.largest(values)
        return (largest(values @ self._table(tails), -1) / (spread[..., 0] + 1e-300)).max(axis=0)

    def tails(self, x: Array, held: Array) -> Array:
        """`Look.shares` for `u` and `stored` alone, on the backend."""
        shares = self._shares(x, "tails")
        if self._equation.stored:
            shares = self._xp.maximum(shares, self._shares(held, "inner_tails"))
        return shares

    def look(self, t: float, x: Array, held: Array) -> Look:
        """`held` is what its interior conserves."""
        xp, shares, diffusions = self._xp, self.tails(x, held), self._at_nodes(t, x)
        for values in diffusions.values():
            own = values.take(self._table("nodes"), -1)
            shares = xp.maximum(shares, self._shares(own[None, ..., : self._m], "inner_tails"))
            least = _VANISHES * self._equation.largest(own) + _CONTRAST * own.max(-1, keepdims=True)
            shares = xp.where(((own > least) | self._is_on_wall).all(axis=-1), shares, np.inf)
        return Look(to_host(shares), diffusions)

    @cached_property
    def _is_on_wall(self) -> Array:
        on_faces = (self._layout.walls >= 0).repeat(self._layout.face_size, 1)
        return self._layout.backend.asarray(np.pad(on_faces, [(0, 0), (self._m, 0)]))

    def _at_nodes(self, t: float, x: Array) -> dict[Field, Array]:
        coefficients, u = self._coefficients, self._leaf.nodes(x) if self._diffusions else x
        time = self._equation.inside(t)
        found = {f: coefficients.dynamic[f](time, coefficients.state(u)) for f in self._diffusions}
        return {given: entries[0] + 0 * u[0] for given, entries in found.items()}

    def with_neighbours(self, flags: Flags) -> Flags:
        """These leaves, and those that share a face with one."""
        return np.asarray(self.on_faces(flags).any(axis=-1))

    def on_faces(self, flags: Flags) -> np.ndarray:
        """`(members, leaves, sides)`: whether any leaf on that side's face has the flag."""
        layout, (member, leaf) = self._layout, flags.nonzero()
        found = np.zeros((len(flags), self._faces), bool)
        found[member[:, None], layout.faces[leaf]] = True
        return np.asarray(layout.ranks.maximum(found)[:, layout.faces])

    @cached_property
    def _faces(self) -> int:
        return 1 + int(self._layout.ranks.maximum(self._layout.faces.max()))

    def bends(self, values: Array) -> Array:
        """`(..., leaves, axes)`: about the error of two-point fluxes, in the units of the `values`.

        It is what the largest jump in the slope makes over half of the widest cell, wherever in
        its leaf the jump is now. Values without faces end level.
        """
        if values.shape[-1] == self._m:
            values = self._xp.concat([values, values.take(self._table("beside"), -1)], axis=-1)
        jumps = (values @ self._table("bends")).reshape(*values.shape[:-1], -1, self._m)
        ranges = values.max(axis=-1, keepdims=True) - values.min(axis=-1, keepdims=True)
        return self._xp.minimum(self._equation.backend.largest(jumps, -1), ranges)

    def safeguards(self, x: Array, look: Look, dt: float, widening: int) -> Safeguards:
        """For a step of `dt` from `x`. `widening` scales the spacings; with 0 there are none."""
        layout, floors = self._layout, {}
        for given, values in look.diffusions.items():
            floors[given] = _DRY * float(layout.ranks.maximum(float(values.max())))
            if not floors[given] > 0:  # then the cells' width gives it a size
                steepest = max(np.abs(factor).max() for factor in layout.gradient.values())
                mass = self._residual.times_capacity(0, x, 1 + 0 * x[..., : self._m])
                size = float(self._equation.largest(mass / self._residual.volume).max()) or 1
                floors[given] = size / (
                    dt * float(layout.ranks.maximum(steepest * layout.p**2)) ** 2
                )
        return Safeguards(floors, widening * self._spacings(x, look) if widening else None)

    def _spacings(self, x: Array, look: Look) -> Array:
        """A share of what `u` changes over the widest cell, where the diffusion is at its largest.

        They are powers of 2, so that they stay the same for many steps.
        """
        xp, largest, lengths = self._xp, self._equation.largest, self._table("lengths")
        slopes, found = abs(x @ self._table("difference")) / lengths, 0
        for values in look.diffusions.values():
            values = values.take(self._table("nodes"), -1) / (largest(values[None])[0] + 1e-300)
            least = xp.minimum(*(values.take(self._table(end), -1) for end in ("lower", "upper")))
            found = xp.maximum(found, (least * slopes).max(axis=-1, keepdims=True))
        spacings = _OF_CELL * found * lengths.max() + _LEVEL * self._equation.spread(x) + 1e-200
        return 2 ** xp.round(xp.log2(spacings))

    def has_contrast(self, look: Look) -> bool:
        """Whether a diffusion in `u` varies by more than that of a solid and its melt would."""
        ends = [[float(k.max()), -float(k.min())] for k in look.diffusions.values()]
        each = self._layout.ranks.maximum(np.array(ends)) if ends else ()
        return any(not most < -_MILD * least for most, least in each)

    def has_run_away(self, x: Array, look: Look) -> bool:
        """Whether a wall draws its flux through nothing but the floor of a diffusion."""
        largest, m = self._equation.largest, self._m
        if not look.diffusions or not (is_far := abs(x) > _RUNAWAY * largest(x[..., :m])).any():
            return False
        each = (values.take(self._table("nodes"), -1) for values in look.diffusions.values())
        return any(bool((is_far & (k < _DRY * k.max())).any()) for k in each)

    def near_jumps(self, t: float, x: Array, look: Look, ends: Array) -> Flags:
        """Where a diffusion differs much between `x` and either of these `ends`."""
        flags = np.zeros(look.shares.shape, bool)
        for end in ends:
            for given, values in self._at_nodes(t, end).items():
                change = self._equation.backend.largest(values - look.diffusions[given], -1)
                flags |= to_host(change > _STEEP * self._equation.largest(values[None])[0, ..., 0])
        return flags

    def contrasts(self, x: Array, held: Array) -> Array:
        """By member and leaf, how many times steeper `stored` is somewhere in the leaf's range.

        Each point compares its slope with the chords to the least and the greatest value there.
        """
        equation, xp, u = self._equation, self._xp, x[..., : self._m]
        assert equation.stored
        slopes, found = self._residual.stored_slopes(x), 1.0
        for i in set(range(len(x))) - set(equation.statement.constraints):
            for end in x[i].min(axis=-1, keepdims=True), x[i].max(axis=-1, keepdims=True):
                varied = u.copy()
                varied[i] = end
                ratios = (equation.stored(varied)[i] - held[i]) / (end - u[i]) / slopes[i, i]
                is_apart = abs(end - u[i]) > _LEVEL * equation.largest(x[i])
                ratios = xp.where(
                    is_apart & (ratios == ratios), xp.maximum(ratios, 1 / ratios), 1.0
                )
                found = xp.maximum(found, ratios.max(axis=-1))
        return found

    def at_kinks(self, x: Array) -> Array:
        """The interior points at which the slope of `stored` differs between the two sides."""
        stored, u = self._equation.stored, x[..., : self._m]
        assert stored
        held = stored(u)
        up, down = (abs(stored(u * (1 + way * _LEVEL)) - held) for way in (1, -1))
        return abs(up - down) > (up + down) / 3 + 1e-12 * abs(held)

    def leaps(self, start: Array, end: Array) -> Array:
        """At each interior point, by what factor the slope of `stored` varies on the way."""
        equation, xp, m = self._equation, self._xp, self._m
        assert equation.stored
        first, last = (own_slopes(self._residual.stored_slopes(x)) for x in (start, end))
        change = (end - start)[..., :m]
        chords = (equation.stored(end[..., :m]) - equation.stored(start[..., :m])) / change
        is_apart = (abs(change) > _LEVEL * equation.largest(end)) & (len(end) == 1)
        each = xp.stack([first, last, xp.where(is_apart, chords, last)])
        return each.max(axis=0) / each.min(axis=0)

    def peclet_numbers(self, t: float, x: Array) -> Array:
        """By member and leaf, the largest of the widest cell."""
        coefficients, xp = self._coefficients, self._xp
        values = coefficients.values(self._equation.inside(t), self._leaf.nodes(x))
        sizes: dict[tuple[int, tuple[int, ...]], Array] = {}
        for (_, i, j, axes), given, unit in coefficients.parts():
            factor = abs(unit * values[given] if given else unit) + 0 * x[0, ..., :1]
            if i == j and len(set(axes)) == 1:
                sizes[i, axes] = sizes.get((i, axes), 0) + factor.max(axis=-1)
        found = 0 * x[0, ..., 0]
        for (i, axes), speed in (pair for pair in sizes.items() if len(pair[0][1]) == 1):
            found = xp.fmax(found, speed / sizes.get((i, 2 * axes), 0 * speed))
        return found * np.pi / (self._layout.p - 1)
