"""Monotone fluxes, for the leaves in which a polynomial would swing.

Such a leaf keeps its unknowns, its faces and its conserved total; see `geometry/stencils.py`. On
an edge of length `h`, with `du` the difference of its two values and a bar for their mean, the flux
of `fluxform` becomes

    F = sqrt(A_aa^2 + (speed h / 2)^2) du / h + A_a u_bar + sum over b != a of A_ab s_b.

The root is `A_aa` where the cells resolve the flow, and makes the flux upwind where they do not.
A slope `s_b` across the edge is the harmonic mean of four one-sided ones, and 0 if their signs
differ. It vanishes at an extremum, as in Sharma and Hammett's scheme, so no point is driven beyond
its neighbours. A coefficient in `u` is the mean of its values at the two points.
"""

import math
from dataclasses import dataclass
from functools import reduce

from ..backend import Array, clip
from ..geometry import stencils
from ..model.entries import Entry
from ..model.field import Field
from ..model.statement import Statement
from .evaluator import Evaluator
from .fluxform import Part, accumulate, outward
from .residual import Residual

_NUDGE = 1e-4  # the share of `u` by which it is varied to find the speed of a drift
_FOLLOWED = 0.5  # of the change in a slope across an edge; with all of it, Newton's method swings
_WEAKEST = 0.01  # of an edge's diffusion: what a point's hold on that edge's flux is kept above
_WEAKEST_FACE = 0.5  # the same for a face, which has no mass to keep it from overshooting


def has_two_points(statement: Statement) -> bool:
    """Whether all second derivatives are in fluxes, and each condition is on its own component.

    A coefficient that takes a derivative would reach beyond a point's neighbours.
    """
    if any(given.derivatives for given in statement.coefficients()):
        return False
    is_own = all(w.component == i for i, own in enumerate(statement.sides) for s in own for w in s)
    return is_own and all(form.conserves for own in statement.operators for form in own.values())


@dataclass(frozen=True)
class Safeguards:
    """What keeps the equations of a step solvable.

    Attributes:
        floors: What is added to each diffusion in `u` on the edges at faces. A dry face would have
            no equation.
        spacings: If given, `(components, members, leaves, 1)`. Each diffusion is then linear
            between the multiples of these, with the values that it has one multiple higher. One
            that jumps, as clay's does at saturation, would leave the equations without a solution;
            and without the shift, a soil that is just saturated would conduct too little.
        ends: `(2, components, members, 1, 1)`: the range of `u` so far.
    """

    floors: dict[Field, float]
    spacings: Array = None
    ends: Array = None


class TwoPoint:
    """Overwrites the rows of an evaluator in some *items*, which are `member * leaves + leaf`.

    Arrays are `(copies, items, points or edges)`. All copies but the first are for differences.
    One array holds the edges along all axes. So in its parts, the axis 0 is an edge's own, and the
    other axes follow in their order.

    Attributes:
        is_oblique: Whether any flux or condition takes a slope across its edge.
        is_far: Whether the iterate is far from its solution.
        is_weakened: Whether the latest differences have met a diffusion that is too steep in `u`.
        excess: By equation, the diffusion that its flow has added, as a share of its own.
    """

    def __init__(self, residual: Residual, evaluator: Evaluator) -> None:
        equation, layout = residual.equation, residual.equation.layout
        self._equation, self._layout, self._evaluator = equation, layout, evaluator
        self._coefficients, self._xp = residual.coefficients, equation.backend.xp
        self._leaf, self._m = layout.leaf(equation.real), layout.interior_size
        self._lengths, self._mean = self._table("lengths"), self._table("mean_of_nodes")
        self._units: dict[tuple[Part, Field | None], Array] = {}
        for part, given, factor in residual.coefficients.parts():
            factor = self._by_leaf(factor, layout.p**layout.ndim)
            if part.what:
                own, *others = part.what
                factor = factor @ self._table("geometric_of_nodes") * (self._table("axis") == own)
                part = part._replace(what=(0, *((b != own) * (b + (b < own)) for b in others)))
            accumulate(self._units, (part, given), factor if part.what else self._inside(factor))
        self._signs = self._by_leaf(outward(layout), layout.faces_size)
        self._volume = self._by_leaf(layout.volume, self._m)
        self._at_face = 2 * self._table("mean")[self._m :].sum(axis=0)
        self._least_at_faces = 2 * _WEAKEST_FACE * self._table("mean")[self._m :]
        is_tangential = any(name.startswith("tangent") for *_, name, _ in evaluator.weights)
        self.is_oblique = bool(
            layout.ranks.maximum(is_tangential or residual.coefficients.needs_corners)
        )
        self.is_far, self.is_weakened, self.excess = True, False, dict[int, Array]()

    def _table(self, name: str) -> Array:
        return self._leaf.table(stencils.table, name)

    def _inside(self, nodes: Array) -> Array:
        return self._leaf.interior(nodes)

    def _by_leaf(self, values: Entry, points: int) -> Array:
        found = self._equation.backend.empty((self._layout.count, points), self._equation.real)
        found[...] = self._equation.backend.asarray(values, self._equation.real)
        return found

    def select(self, items: Array) -> None:
        """Work on these from now on."""
        self._items, self._leaves = items, items % self._layout.count
        self._own_units = {key: unit[self._leaves] for key, unit in self._units.items()}
        self._own_signs, self._own_volume = self._signs[self._leaves], self._volume[self._leaves]
        self._has_value = -self._evaluator.has_value[:, None, self._leaves]
        self._weights: list[tuple[int, int, str, Array]] = []

    def pose(self, bounds: Array, safeguards: Safeguards) -> None:
        """Take in the time of the evaluator, and the least and the greatest values of `u`."""
        self._bounds, self._safeguards = bounds, safeguards
        if not self._weights or any(len(factors) > 1 for *_, factors in self._evaluator.weights):
            self._weights = [
                (
                    i,
                    j,
                    name,
                    math.prod(self._own(each.reshape(-1, *each.shape[-2:])) for each in factors),
                )
                for i, j, name, factors in self._evaluator.weights
            ]

    def _own(self, values: Array) -> Array:
        """From `(..., columns or 1, leaves, points)`."""
        *lead, columns, leaves, points = values.shape
        members = self._equation.shape[1]
        if columns == 1 or members == 1:
            return values.take(self._leaves, -2)
        return values.reshape(*lead, -1, members * leaves, points).take(self._items, -2)

    def _of_members(self, values: Array) -> Array:
        """From `(..., members, 1, 1)`."""
        return values[..., self._items // self._layout.count, 0, :][..., None, :, :]

    def __call__(self) -> None:
        """Call it once the evaluator has run."""
        evaluator, m = self._evaluator, self._m
        if not len(self._items):
            return
        u = self._own(evaluator.x)
        du, rows = u @ self._table("difference"), self._xp.zeros(u.shape, dtype=u.dtype)
        across: Array = self._slopes_across(u) if self.is_oblique else None
        self.is_weakened = False
        for (kind, i, j, axes), factor in self._factors().items():
            if not axes:
                rows[i, ..., :m] += factor * u[j, ..., :m]
            elif kind == "term":
                rows[i] += (factor * du[j]) @ self._table("halves")
            elif axes == (0, 0):
                rows[i] += self._diffusive(factor, u[j], du[j], is_own=i == j) @ self._table(
                    "divergence"
                )
            elif axes[1:]:
                slopes = across[axes[1] - 1, j]
                slopes = self._limited(slopes, axes[1] - 1, j, u, factor * slopes)
                rows[i] += (factor * slopes) @ self._table("divergence")
            else:
                rows[i] += (factor * (u[j] @ self._table("mean"))) @ self._table("divergence")
        for values in evaluator.terms:
            rows[..., :m] += self._own(values) * self._own_volume
        self._write_faces(rows[..., m:], u, across)
        evaluator.rows.reshape(*rows.shape[:2], -1, rows.shape[-1])[:, :, self._items] = rows

    def _diffusive(self, factor: Array, u: Array, du: Array, *, is_own: bool) -> Array:
        """The flux along the edges.

        Where a diffusion is steep in `u`, a higher value at a point can draw more towards it.
        Newton's method would go the wrong way there, so the differences are given the usual sign.
        """
        slopes = du / self._lengths
        flux = factor * slopes
        if is_own and factor.ndim == 3 and len(factor) > 1:
            usual = factor[0] * (slopes[1:] - slopes[0])
            shares, faces = (flux[1:] - flux[0]) / usual, u[..., self._m :]
            least = (faces[1:] != faces[0]) @ self._least_at_faces
            self.is_weakened |= bool((shares < 0).any())
            weakest = self._xp.maximum(least, _WEAKEST) * usual
            flux[1:] = self._xp.where(shares < least, flux[0] + weakest, flux[1:])
        return flux

    def _factors(self) -> dict[Part, Array]:
        """That of each part. A component's own diffusion is raised for its flow."""
        factors: dict[Part, Array] = {}
        speeds: dict[int, Array] = {}
        for (part, given), unit in self._own_units.items():
            factor = unit * self._on_edges(part, given) if given else unit
            accumulate(factors, part, factor)
            if len(part.what) == 1 and part.equation == part.component:
                if part.kind == "flux" and given and "u" in given.names:
                    factor = unit * self._speed(given)
                accumulate(speeds, part.equation, abs(factor))
        for i, speed in speeds.items():
            given = factors.get(own := Part("flux", i, i, (0, 0)), 0 * speed)
            factors[own] = self._xp.hypot(given, speed * self._lengths / 2)
            self.excess[i] = factors[own] / given - 1
        return factors

    def _on_edges(self, part: Part, given: Field) -> Array:
        """A dynamic coefficient; that of a reaction, at the interior points."""
        values, safeguards = self._own(self._evaluator.values[given]), self._safeguards
        if not part.what:
            return self._inside(values)
        if given not in safeguards.floors or len(part.what) < 2:
            return values @ self._mean
        if safeguards.spacings is not None:
            values = self._between_multiples(given, part.component)
        found = self._xp.maximum(values, 0.0) @ self._mean
        return found + safeguards.floors[given] * self._at_face

    def _between_multiples(self, given: Field, j: int) -> Array:
        """A diffusion at the nodes; see `Safeguards`."""
        xp, u = self._xp, self._leaf.nodes(self._own(self._evaluator.x))
        spacing, bounds = self._own(self._safeguards.spacings[j]), self._bounds[:, j]
        below = xp.floor(u[j] / spacing) * spacing
        ends = clip(xp.stack([below, below + spacing]), *self._of_members(bounds))
        both = xp.stack([u, u], axis=1)
        both[j] = clip(ends + spacing, *self._of_members(bounds))
        low, high = self._at_own_nodes(given, both)
        return low + (high - low) * xp.where(
            ends[1] > ends[0], (u[j] - ends[0]) / (ends[1] - ends[0]), 0
        )

    def _at_own_nodes(self, given: Field, u: Array) -> Array:
        """A coefficient for `u (components, ..., items, nodes)`."""
        nodes, sampler = u.shape[-1], self._coefficients.dynamic[given]
        points = (self._leaves[:, None] * nodes + self._xp.arange(nodes)).ravel()
        flat = u.reshape(len(u), -1, 1, len(points))
        values = sampler.at(points, float(self._evaluator.time), self._coefficients.state(flat))[0]
        return (values + 0 * flat[0]).reshape(u.shape[1:])

    def _speed(self, drift: Field) -> Array:
        """On each edge, no less than `|d(drift u) / du|` at its two points."""
        u, values = self._leaf.nodes(self._own(self._evaluator.x)), self._evaluator.values[drift]
        nudged = (1 - _NUDGE) * self._at_own_nodes(drift, (1 - _NUDGE) * u)
        speeds = (self._own(values) - nudged) / _NUDGE
        return (2 * speeds**2 @ self._mean) ** 0.5

    def _slopes_across(self, u: Array) -> Array:
        """`(other axes, components, copies, items, edges)`."""
        xp, across = self._xp, self._table("across")
        each = u @ across[:, :, None, None]
        agree = (reduce(xp.minimum, each) > 0) | (reduce(xp.maximum, each) < 0)
        return xp.where(agree, 4 / (1 / each).sum(axis=0), 0)

    def _limited(self, slopes: Array, axis: int, j: int, u: Array, signs: Array = None) -> Array:
        """Those of component `j` along that other axis, cut so as to drive no point past a bound.

        Beside a corner, a point cannot tell that it is an extremum. At a bound it can. Where the
        flux has a positive sign, the lower point gains; without `signs`, either may.
        """
        xp, (low, high) = self._xp, self._of_members(self._safeguards.ends[:, j])
        lower, upper = (u[j].take(self._table(end), -1) for end in ("lower", "upper"))
        down, up = (
            xp.minimum(abs(a - low), abs(high - b)) for a, b in ((upper, lower), (lower, upper))
        )
        room = xp.minimum(down, up) if signs is None else xp.where(signs > 0, down, up)
        most = room * self._table("steepest")[axis]
        slopes = clip(slopes, -most, most)
        return slopes[:1] + _FOLLOWED * (slopes - slopes[:1]) if self.is_far else slopes

    def _write_faces(self, faces: Array, u: Array, across: Array) -> None:
        """From the flux there to the rows; see `FaceRows.weights`."""
        flux, values = faces * self._own_signs, u[..., self._m :]
        by_item = self._evaluator.flux.reshape(*flux.shape[:2], -1, flux.shape[-1])
        by_item[:, :, self._items] = flux
        faces[...] = self._has_value * self._own(self._evaluator.spread)
        for i, j, name, weight in self._weights:
            if name in ("flux", "value"):
                trace = flux[i] if name == "flux" else values[j]
            elif name.startswith("tangent"):
                axis = int(name[-1])
                trace = self._limited(across[axis, j], axis, j, u).take(self._table("ends"), -1)
            else:  # a line that is "regular", or extrapolated, ends level
                trace = (values[j] - u[j].take(self._table("beside"), -1)) / self._table("gap")
            faces[i] += weight * trace
