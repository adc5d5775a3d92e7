"""The factorization of a front's Jacobian. Only the leaves that have changed are inverted again."""

import math

import numpy as np

from ...backend import Array, to_host
from ...discrete.equation import Equation
from ...discrete.solvers import Solvers
from ...discrete.stored import own_slopes
from ...geometry.faces import SharedFaces
from ...model.statement import Statement
from .differenced import Differenced

_FEW = 40_000  # entries in all matrices, up to which it is not worth asking which have changed
_FELT = 0.02  # the share by which a mass may be out of date
_SWAMPED = 1e-4  # a wall's row that moving `u` by its size changes by less has lost its slope
_ANCHOR = 1e-7  # of a point's loss: the mass that it gets if no point has any


def unheld_components(statement: Statement) -> list[int]:
    """Those that store something, and whose value no wall gives."""
    held = {wall.component for wall in statement.walls() if wall.gives_value}
    return sorted(set(range(statement.count or 1)) - held - set(statement.constraints))


class FrontFactors:
    """That of `step * jacobian - mass` inside the leaves, and of the faces' rows.

    Attributes:
        units: Those of the unknowns in the `jacobian`.
        step: That of the factorization; NaN if there is none.
        masses: `(components, equations, members, leaves, points)`, as they were factorized.
        is_anchored: Whether those of a component were all 0, and have been given a little.
    """

    def __init__(self, equation: Equation, jacobian: Differenced, choice: Solvers) -> None:
        layout, self._xp = equation.layout, equation.backend.xp
        self._equation, self._jacobian, self._tally = equation, jacobian, choice.tally
        count, members, _, m = equation.shape
        self.has_hanging_sides = bool(layout.ranks.maximum(bool(layout.side_matrices)))
        self._has_many = layout.ranks.maximum(jacobian.matrices.size) > _FEW
        self._faces = [SharedFaces(layout) for _ in range(members * self.has_hanging_sides)]
        self._solvers = [
            choice.by_matrices(equation.walls, count, faces.map)
            for faces in self._faces or [equation.part.shared] * members
        ]
        upload, size = equation.backend.asarray, jacobian.places.size
        inner, self.volume = jacobian.places[:, :m], upload(layout.volume)
        self._of_masses = (inner[:, None] * size + inner[None]).ravel()
        self._diagonal = inner.ravel() * (size + 1)
        self._is_inside = upload(np.arange(size) < count * m)
        self.units: Array = None
        self.is_anchored = False
        self.masses: Array = None
        self.step = math.nan
        self._unheld = unheld_components(equation.statement) if equation.stored else []

    def suits(self, scale: Array) -> bool:
        """Whether the `units` are about the sizes of the components."""
        return self.units is not None and bool((abs(np.log10(scale / self.units)) < 1).all())

    def join(self, is_monotone: np.ndarray) -> None:
        """Say which sides `(members, leaves, sides)` have only monotone leaves on their face."""
        for faces, flags in zip(self._faces, is_monotone, strict=False):
            faces.map.make_monotone(flags)
        self.step = math.nan if self._faces else self.step

    def conform(self, x: Array) -> None:
        """Give each side that hangs on a face its values from that face."""
        m = self._equation.shape[-1]
        for member, faces in enumerate(self._faces):
            x[:, member, :, m:] = faces.conformed(x[:, member, :, m:].copy())

    def renew(self, step: float, masses: Array, is_changed: np.ndarray) -> None:
        """Factorize. `is_changed (members, leaves)` says which matrices the `jacobian` renewed."""
        equation, matrices = self._equation, self._jacobian.matrices
        items: Array = slice(None)
        if step == self.step and self._has_many and not equation.layout.contacts:
            is_felt = abs(masses - self.masses) > _FELT * abs(masses)
            is_changed = is_changed | to_host(is_felt.any(axis=(0, 1, 4)))
            if not equation.layout.ranks.anywhere(is_changed):
                return
            items, flags = map(equation.backend.asarray, (np.flatnonzero(is_changed), is_changed))
            masses = self._xp.where(flags[..., None], masses, self.masses)
        self.step = step
        masses = self._anchored(masses)
        self.step, self.masses = math.nan, masses  # after Ctrl-C, all must be done again
        own = matrices[items] * self._xp.where(self._is_inside, step, 1.0)
        weighted = (masses * (self.volume * self.units[:, None])).transpose(2, 3, 0, 1, 4)
        flat = own.reshape(len(own), matrices[0].size)
        flat[:, self._of_masses] -= weighted.reshape(len(matrices), -1)[items]
        self._hand_over(items, own, is_changed)
        self.step = step
        self._tally.factorizations += 1

    def _anchored(self, masses: Array) -> Array:
        """The matrix would be singular in a saturated soil between closed walls."""
        self.is_anchored = False
        for i in self._unheld:
            if bool((floats := self._equation.largest(masses[i, i]) == 0).any()):
                masses, self.is_anchored = masses.copy(), True
                masses[i, i] += _ANCHOR * self.losses()[i] * floats
        return masses

    @property
    def own_masses(self) -> Array:
        """Those of each component in its own equation."""
        return own_slopes(self.masses)

    def _hand_over(self, items: Array, matrices: Array, is_changed: np.ndarray) -> None:
        is_all = isinstance(items, slice)
        ends = np.cumsum([0, *(is_changed | is_all).sum(axis=1)])
        for member, solver in enumerate(self._solvers):
            own = slice(ends[member], ends[member + 1])
            solver.update(items if is_all else items[own] % len(is_changed[0]), matrices[own])
            contacts = self._jacobian.contacts
            rows = contacts[member % len(contacts)] if contacts else None
            rows = rows and rows.in_units(to_host(self.units)[:, member])
            solver.merge(None if is_all else is_changed[member], rows)

    def mend_walls(self, rows: Array, faces: Array) -> None:
        """Give a slope to the rows of these wall points whose differences rounding has swamped.

        That happens where rain falls on dry sand. `faces` is where each point is in a state.
        """
        jacobian, (component, item, point) = self._jacobian, faces
        places = jacobian.places[component, point]
        least = _SWAMPED * abs(rows.reshape(len(rows), -1, rows.shape[-1])[component, item, point])
        slopes = jacobian.matrices[item, places, places]
        jacobian.matrices[item, places, places] = self._xp.where(abs(slopes) < least, least, slopes)

    def times_masses(self, interior: Array) -> Array:
        """From a change in `u` to one in what is stored."""
        return (self.masses * interior[:, None]).sum(axis=0)

    def losses(self) -> Array:
        """How much more flows out of each interior point in the step, for each unit of its `u`."""
        matrices, (count, *shape) = self._jacobian.matrices, self._equation.shape
        diagonal = matrices.reshape(len(matrices), -1).take(self._diagonal, 1)
        diagonal = diagonal.reshape(*shape[:2], count, -1).transpose(2, 0, 1, 3)
        return abs(diagonal) * (self.step / (self.volume * self.units))

    def respond(self, rows: Array) -> Array:
        """The change in a state that removes these `rows`, were the problem linear."""
        pairs = zip(self._solvers, self._jacobian.ordered(rows), strict=True)
        found = [solver.solve(own) for solver, own in pairs]
        return (
            self._jacobian.apart(self._xp.stack(found) if found[1:] else found[0][None])
            * self.units
        )
