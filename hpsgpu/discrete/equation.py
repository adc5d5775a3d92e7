"""A problem on this rank's leaves: its data at any time, and the way to and from the grid."""

import math

import numpy as np

from ..backend import Array, Routines, to_host
from ..backend.kernels import Kernel
from ..geometry import stencils
from ..geometry.kinds import part_of
from ..geometry.layout import Layout
from ..geometry.leaf import Trace
from ..geometry.limiting import ROUGH
from ..geometry.walls import Walls
from ..model.entries import Entry, is_complex, is_number
from ..model.field import Field, require_finite
from ..model.precision import Precision
from ..model.sampling import call, sample
from ..model.statement import Statement
from .conditions import DirichletCorners, WallValues, contact_sources, patches
from .edges import warn_of_dropped_values
from .levels import Levels
from .probes import Probes
from .scales import Scales, largest
from .stored import Stored
from .terms import Source, Term


class Equation:
    """What every way of solving a problem needs of it.

    Args:
        all_implicit: Whether `nonlinear` joins the `implicit` terms.

    Attributes:
        shape: That of interior values, `(components, members, leaves, interior_size)`.
        patches: Per equation, where each of its conditions holds.
        given: The faces of the `walls`, and then the sides of any contacts.
        boundary: The walls' values; and then the contacts' sources, if there is any.
        columns: Those of the data: 1, unless scalars make them differ between members.
        dtype: Real, until `admit` meets something complex.
        has_fronts: Whether any step has taken monotone fluxes. Corners must not swing then.
    """

    has_fronts = False

    def __init__(
        self,
        statement: Statement,
        layout: Layout,
        precision: Precision,
        *,
        all_implicit: bool = False,
    ) -> None:
        self.statement, self.layout, self.backend = statement, layout, layout.backend
        self.precision, self.real, self.dtype = precision, precision.real, precision.of(False)
        count = statement.count
        if statement.stored and self.real.itemsize < 8:
            raise ValueError(
                "stored cannot be combined with single precision, in which u does not tell how "
                "much a steep one holds. Leave dtype out; factor_dtype='float32' saves memory too."
            )
        self.shape = count or 1, statement.ensemble or 1, layout.count, layout.interior_size
        self._window, self._routines = (-math.inf, math.inf), Routines(self.backend)
        self.part, self.walls = part_of(layout), Walls(layout)
        self.patches = [patches(self.walls, sides) for sides in statement.sides]
        self.given = Walls(layout, with_contacts=True) if layout.contacts else self.walls
        self.columns = self.shape[1] if statement.scalars and statement.takes_scalars else 1
        faces, each = self.walls, self.patches
        if self.has_contact_sources:
            pairs = zip(self.patches, contact_sources(self.given, statement), strict=True)
            faces, each = self.given, [walls + sources for walls, sources in pairs]
        self.boundary = WallValues(faces, each, count, self.real, columns=self.columns)
        self.corners = DirichletCorners(self.walls, self.patches, count, self.real, self.columns)
        self.probes = Probes(layout, self.real)
        probes = self.probes if statement.is_probed else None
        self.source = Source(statement, layout, self.real, probes) if statement.source else None
        implicit, nonlinear = map(self._term, (statement.implicit, statement.nonlinear))
        self.terms = [term for term in (implicit, nonlinear) if term]
        # Where `stored` is flat, an explicit step could not tell what `u` becomes.
        self.nonlinear = None if all_implicit or statement.stored else nonlinear
        self.implicit = [term for term in self.terms if term is not self.nonlinear]
        stored = self._term(statement.stored)
        self.stored = Stored(stored, layout, self.real) if stored else None
        self.scales = Scales(layout, self.shape[:2], self.real)
        self.levels = Levels(layout, self.shape[0]) if layout.contacts else None
        if statement.source:
            self.warn_of_dropped_values(statement.source)

    def _term(self, field: Field | None) -> Term | None:
        return Term(field, self.layout, self.real, self.statement.count, None) if field else None

    def warn_of_dropped_values(self, field: Field) -> None:
        """Warn of data that lie only on leaf edges, unless a Dirichlet wall overrules them."""
        by_wall = zip(*self.statement.sides, strict=True)
        held = [any(ws and all(w.gives_value for w in ws) for ws in each) for each in by_wall]
        warn_of_dropped_values(field, self.layout, held[: self.layout.sides])

    def admit(self, entries: list[tuple[str, Entry]], t: float) -> None:
        """Refuse values that are not finite, and turn `dtype` complex if one is."""
        for role, entry in entries:
            require_finite(entry, f"At t = {t:g}, {role}")
        self.admit_complex(any(is_complex(entry) for _, entry in entries))

    def admit_complex(self, is_needed: bool) -> None:
        """Turn `dtype` complex, if that is needed on any rank."""
        if self.layout.ranks.maximum(is_needed):
            self.dtype = self.precision.of(any_complex=True)
        if self.stored and self.dtype.kind == "c":
            raise ValueError(
                "stored cannot be combined with complex values, which neither rise nor fall. Use "
                "capacity, or state the real and the imaginary part as two components."
            )

    def start(self, t: float, *, is_guess: bool = False) -> Array:
        """Try the data at time `t`, and return the initial state on this rank's part."""
        initial = self.statement.initial
        values = self.on_part(initial)
        self.warn_of_dropped_values(initial)
        if not is_guess:
            self.probe_initial()
        self.admit([("initial", values), *self.boundary.entries(self.inside(t))], t)
        self.boundary.try_out(self.inside(t))
        if self.source:
            self.admit(self.source.entries(self.inside(t)), t)
            self.source.sampler.try_out(self.inside(t))
        return values

    def probe_initial(self) -> None:
        """Warn if the points miss part of the initial data. A constraint's are only a guess."""
        initial, statement = self.statement.initial, self.statement
        for i, part in enumerate(initial.parts or [initial]) if statement.is_probed else ():
            if not (initial.parts and i in statement.constraints):
                self.probes.check_steady(part, None if initial.parts else statement.count)

    def try_out(self, t: float, interior: Array, faces: Array) -> None:
        """Try the functions of `u` on the initial data."""
        for term in self.terms + ([self.stored.term] if self.stored else []):
            entries = term.sampler(self.inside(t), term.state(interior.copy(), faces))
            self.admit([(f"{term.field.role}, on the initial data,", e) for e in entries], t)
            term.sampler.try_out(self.inside(t), term.state(interior, faces))
            self.check_function(self.probes, term.field, t, interior)

    def conserved(self, x: Array) -> Array:
        """What the steps advance: the state `x`, with `stored` in place of its interior values."""
        if not self.stored:
            return x
        found, m = x.copy(), self.layout.interior_size
        found[..., :m] = self.stored(x[..., :m])
        return found

    def check_function(
        self, probes: Probes | None, field: Field, t: float, interior: Array
    ) -> None:
        """Warn if the points miss part of a function of both position and the state."""
        is_local = not field.names.isdisjoint(self.layout.domain.coordinates.offered)
        if probes and is_local and self.statement.is_probed:
            sizes = to_host(self.backend.largest(interior, (1, 2, 3)))
            # A component that is 0 must not hide its factors, nor outweigh the other terms.
            slight = float(np.finfo(self.real).tiny) ** 0.2
            typical = np.where(sizes > 0, 0.6 * sizes, slight).astype(interior.dtype)
            probes.check_function(field, self.statement.count, self.inside(t), typical)

    def keep_within(self, start: float, end: float) -> None:
        """Sample all data between these times, which lie on one side of each jump."""
        self._window = start, end

    def inside(self, t: float) -> float:
        """`t`, moved between the times of `keep_within`."""
        start, end = self._window
        return start if t < start else end if t > end else t

    def boundary_at(self, t: float) -> Array:
        """The boundary values, as a new array `(components, columns, wall faces, face_size)`."""
        return self.boundary.at(self.inside(t), self.dtype)

    @property
    def has_contact_sources(self) -> bool:
        """Whether the boundary values end with those, on any rank."""
        return any(not law.source.is_zero for law in self.statement.laws())

    def source_at(self, t: float) -> Array:
        """The source as a new array, for all members."""
        values = self.backend.empty((self.shape[0], self.columns, *self.shape[2:]), self.dtype)
        assert self.source
        self.source.write(self.inside(t), None, values)
        return values

    def is_flux(self, t: float, x: Array) -> np.ndarray:
        """For each equation, whether it is the divergence of a flux alone, at the state `x`."""
        found = np.array(self.statement.is_divergence) & (not self.statement.points)
        for term in filter(None, (self.source, *self.terms)):
            if found.any():
                state = None if term is self.source else term.state(*self.layout.split(x))
                entries = term.sampler(self.inside(t), state)
                found &= ~self.layout.ranks.maximum(
                    np.array([bool(e if is_number(e) else e.any()) for e in entries])
                )
        return found

    def largest(self, values: Array) -> Array:
        """The largest modulus on the whole grid, `(components, members, 1, 1)`."""
        return largest(self.layout, values)

    def spread(self, values: Array) -> Array:
        """Likewise the greatest of real values, less the least."""
        ends = values.max(axis=(-2, -1), keepdims=True), -values.min(axis=(-2, -1), keepdims=True)
        if self.layout.ranks.size == 1:
            return ends[0] + ends[1]
        return self.backend.asarray(sum(self.layout.ranks.maximum(to_host(each)) for each in ends))

    def on_part(self, field: Field) -> Array:
        """A state as users give it, on this rank's part: `(components, members, *part.shape)`."""
        backend, domain, count = self.backend, self.layout.domain, self.statement.count
        if field.array is not None and field.array.shape == self.statement.shape:
            return self.from_public(backend.asarray(field.array[(..., *self.part.slices)]))
        if (outside := domain.outside) is None:
            entries = sample(field, self.part.sites, count)
        else:
            entries = self._outside_holes(field, count, outside[self.part.slices])
        dtype = self.precision.complex if any(map(is_complex, entries)) else self.real
        values = backend.empty((*self.shape[:2], *self.part.shape), dtype)
        for entry, own in zip(entries, values, strict=True):
            own[...] = backend.asarray(entry, dtype)
        return values

    def _outside_holes(self, field: Field, count: int | None, holes: np.ndarray) -> list[Entry]:
        if field.parts:
            return [self._outside_holes(part, None, holes)[0] for part in field.parts]
        if field.function is None:
            return sample(field, self.part.sites, count)
        return [np.where(holes, 0, e) for e in call(field, self.part.sites, count)]

    def own_faces(self, interior: Array, faces: Array) -> Array:
        """`faces`, as each leaf has them. Where a `stepwise` component jumps, they lie between."""
        faces = faces.copy() if self.statement.stepwise else faces
        for i in self.statement.stepwise:
            leaf, largest = self.layout.leaf(interior.dtype), self.backend.largest
            misses = self._routines(self._plan_misses, interior[i], faces[i])
            slack = 10 * self.layout.p * leaf.tail(interior[i]) + 1e-10 * largest(interior[i], -1)
            faces[i] -= misses * (abs(misses) > slack[..., None])
        return faces

    def _plan_misses(self, interior: Array, faces: Array) -> tuple[list[Kernel], Array]:
        out, leaf = self.backend.empty(faces.shape, faces.dtype), self.layout.leaf(faces.dtype)
        return leaf.plan_traces([Trace("extrapolation", interior, faces)], out), out

    def on_grid(self, t: float | None, interior: Array, faces: Array) -> Array:
        """This rank's points of the state that users see. Without `t`, no wall value is imposed."""
        corners = self.layout.leaf(interior.dtype).corners(interior, faces)
        if self.has_fronts and self.layout.ndim > 1:
            corners = self._limited(corners, self.backend.xp.concat([interior, faces], axis=-1))
        if t is not None and self.layout.ndim > 1:
            values = self.corners.values.at(self.inside(t), self.dtype)
            self.corners.impose(self.corners.means(values), corners)
        return self.to_public(self.part.to_grid(interior, faces, corners))

    def _limited(self, corners: Array, x: Array) -> Array:
        """As in `geometry/limiting.py`. In a rough leaf, a corner is its nearest point."""
        xp, leaf = self.backend.xp, self.layout.leaf(x.dtype)
        least, greatest = x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True)
        tails = abs(x @ leaf.table(stencils.table, "tails")).max(axis=-1, keepdims=True)
        corners = xp.where(
            (least >= 0) & (corners < 0) | (greatest <= 0) & (corners > 0), 0, corners
        )
        nearest = x.take(leaf.table(stencils.table, "at_corners"), -1)
        return xp.where(tails > ROUGH * (greatest - least), nearest, corners)

    def within(self, x: Array, values: Array) -> Array:
        """A state that was made from real `values` on this rank's part, kept within their range."""
        if not self.layout.side_matrices or x.dtype.kind == "c":
            return x
        flat = values.reshape(*x.shape[:2], 1, -1)
        return self.backend.xp.clip(x, flat.min(-1, keepdims=True), flat.max(-1, keepdims=True))

    def to_public(self, values: Array) -> Array:
        """From `(components, members, ...)` to `([members], [components], ...)`."""
        lead = self.statement.shape[: -self.layout.domain.rank]
        return self.backend.asarray(values.swapaxes(0, 1)).reshape(*lead, *values.shape[2:])

    def from_public(self, values: Array) -> Array:
        """The inverse of `to_public`."""
        values = values.reshape(*self.shape[1::-1], *values.shape[-self.layout.domain.rank :])
        return self.backend.asarray(values.swapaxes(0, 1))
