"""The residual as a program: the users' functions, and then one chain of kernels for each leaf."""

from collections.abc import Iterator
from functools import partial

from ..backend import Array, Step
from ..backend.kernels import (
    Chain,
    Gather,
    Kernel,
    Scatter,
    Sum,
    Term,
    Together,
    by_column,
    copy,
    variable,
    view,
)
from ..geometry.leaf import INNER, Trace
from ..model.entries import Entry, is_number, require_storable
from ..model.field import Field
from ..model.writer import Writer
from .coefficients import Coefficients
from .contacts import Contacts
from .derivatives import Derivatives
from .equation import Equation
from .fluxform import Dealiased, outward
from .rows import FaceRows, Row
from .terms import Term as Function


class Evaluator:
    """The arrays that a residual is computed in, and the steps that do it.

    Args:
        copies: If given, it takes so many copies of all members, and `nonlinear` joins `F`.

    Attributes:
        x: The state, `(components, members, leaves, interior + faces)`.
        rows: The result, in the same shape. `base` and `lag` are those of a `Stage`.
        data: The boundary values, for each member.
        time: A `variable`, as is `step`.
        values: Those of the dynamic coefficients at the nodes, once the steps have run.
        prepare: The steps that depend on the time alone.
        terms: The values of the source and the implicit terms, once the steps have run.
        flux: Likewise that out of each leaf, `(components, members, leaves, faces)`.
        spread: Likewise the boundary values, on the faces of all leaves.
        weights: With `has_value`, those of `FaceRows.weights`.
    """

    def __init__(
        self, equation: Equation, coefficients: Coefficients, face_rows: FaceRows, copies: int = 0
    ) -> None:
        self._equation, self._coefficients, self._face_rows = equation, coefficients, face_rows
        self._layout, self._backend = layout, backend = equation.layout, equation.backend
        self._leaf, self._m = layout.leaf(equation.dtype), layout.interior_size
        self._shape = equation.shape[0], (copies or 1) * equation.shape[1], *equation.shape[2:]
        self._implicit, lead = equation.terms if copies else equation.implicit, self._shape[:3]
        shape = *lead, self._m + layout.faces_size
        self.x, self.rows, self.base, self.lag = backend.zeros((4, *shape), equation.dtype)
        self.data = backend.zeros((*lead[:2], *equation.boundary.shape[2:]), equation.dtype)
        self.time, self.step = variable(), variable()
        self._nodes = self._room(*lead, layout.p**layout.ndim)
        self.flux = self._room(*lead, layout.faces_size)
        self._columns = lead[1] if equation.columns > 1 else 1  # of what does not take the state
        self.values: dict[Field, Array] = {}
        self.prepare: list[Step] = []
        self.terms: list[Array] = []
        if equation.source:
            self.terms.append(self._room(lead[0], self._columns, *self._shape[2:]))
            for out in self._copies(self.terms[0], 1):
                self.prepare += equation.source.plan(self.time, None, out)
        self._of_state = list(self._plan_coefficients())
        steps = [*self._of_state, *self._plan_terms(), *self._plan_walls()]
        if any("u" in given.names for given in coefficients.in_flux):
            steps.append(partial(_apply_floors, coefficients, self.values))
        # All that the functions take is made first, so that one compiled call does it.
        self._functions = sorted(steps, key=lambda step: not isinstance(step, tuple))
        self.weights, self.has_value = self._plan_weights()
        self._stored: list[Step] = []  # what a stage needs besides
        self._content = self.x
        if equation.stored:
            self._content = self._room(*self._shape)
            self._stored = list(self._plan_term(equation.stored.term, self._content))

    def _room(self, *shape: int) -> Array:
        return self._backend.empty(shape, self._equation.dtype)

    def _copies(self, values: Array, axis: int) -> list[Array]:
        """The parts of an array along its axis of columns, each as wide as the equation's data."""
        width, lead = self._equation.columns, (slice(None),) * axis
        return [values[*lead, k : k + width] for k in range(0, values.shape[axis], width)]

    def _upload(self, values: Entry, role: str = "A coefficient") -> Array:
        dtype = self._equation.dtype
        return self._backend.asarray(require_storable(values, dtype, role), dtype)

    def _state(self, u: Array) -> dict[str, Array]:
        return {"u": u if self._equation.statement.count else u[0]}

    def _plan_coefficients(self) -> Iterator[Step]:
        coefficients, (_, members, *points) = self._coefficients, self._nodes.shape
        for given, sampler in coefficients.dynamic.items():
            if "u" not in given.names:
                self.values[given] = self._room(self._columns, *points)
                for out in self._copies(self.values[given], 0):
                    self.prepare.append(Writer(self._backend, sampler, (self.time, None), out))
                continue
            out, own = self._room(members, *points), self._room(*self._nodes.shape)
            self.values[given] = out
            yield self._plan_nodes(own)  # the function may change it
            state = self._state(own)
            if given.derivatives:
                yield self._plan_nodes(smooth := self._room(*own.shape))
                kernels, slopes = coefficients.plan_slopes(smooth)
                yield from kernels
                state |= {name: self._state(each)["u"] for name, each in slopes.items()}
            yield Writer(self._backend, sampler, (self.time, state), out)

    def plan_values(self) -> tuple[list[Step], dict[Field, Array]]:
        """What finds the dynamic coefficients at the interior points, with no floor; and those."""
        leaf = self._leaf
        inside = {given: self._room(*v.shape[:2], self._m) for given, v in self.values.items()}
        boxes = (leaf.box(values, (INNER,) * leaf.ndim) for values in self.values.values())
        copies = list(map(copy, boxes, map(leaf.cubes, inside.values())))
        return [*self._of_state, Together(copies)], inside

    def _plan_nodes(self, out: Array) -> Kernel:
        return Chain([Together(list(map(self._leaf.plan_nodes, self.x, out)))])

    def _plan_terms(self) -> Iterator[Step]:
        for term in self._implicit:
            self.terms.append(self._room(*self._shape))
            yield from self._plan_term(term, self.terms[-1])

    def _plan_term(self, term: Function, out: Array) -> Iterator[Step]:
        interior = self._room(*out.shape)
        yield copy(
            *(view(each, -1, *each.shape[2:]) for each in (self.x[..., : self._m], interior))
        )
        state = interior, self.x[..., self._m :]
        yield from term.plan(self.time, state, out, derivative="conservative")

    def _plan_walls(self) -> Iterator[Step]:
        """The values that depend on `u` join the `data`."""
        layout, backend, walls = self._layout, self._backend, self._equation.walls
        self._joins: list[Kernel] = []
        for row in (row for row in self._face_rows.rows if row.value):
            assert row.value
            u = self._room(*self.x.shape[:2], len(row.faces), layout.face_size)
            yield walls.plan_take(self.x, u, row.faces)
            out, arguments = self._room(*u.shape[1:]), (self.time, self._state(u))
            yield Writer(backend, row.value, arguments, out, entry=row.component)
            self._joins.append(
                Scatter(out[None], backend.asarray(row.faces), self.data[row.equation])
            )
        self.spread = self._room(*self.x.shape[:3], layout.faces_size)
        if walls.count:
            sides, by_side = backend.asarray(walls.of_sides), (*self.x.shape[1:3], layout.sides, -1)
            pairs = zip(self.data, self.spread, strict=True)
            spread = [Gather(data[:, None], sides, out.reshape(by_side)) for data, out in pairs]
            self._joins.append(Chain([Together(spread)]))

    def _plan_weights(self) -> tuple[list[tuple[int, int, str, tuple[Array, ...]]], Array]:
        weights, has_value = self._face_rows.weights()
        found, moving = [], {}
        for (i, j, name, which), weight in weights.items():
            if which and which not in moving:
                moving[which] = self._plan_moving(*which)
            others = (moving[which],) if which else ()
            found.append((i, j, name, (self._upload(weight, "A Robin coefficient"), *others)))
        return found, self._upload(has_value)

    def _plan_moving(self, row: Row, quantity: str) -> Array:
        """A coefficient of a condition that varies in time, on the faces of all leaves."""
        layout, backend, sampler = self._layout, self._backend, row.coefficients[quantity]
        assert sampler
        own = self._room(self._columns, len(row.faces), layout.face_size)
        spread = backend.zeros((len(own), layout.count, layout.faces_size), own.dtype)
        sides = backend.asarray(self._equation.walls.index[row.faces])
        self.prepare += [
            Writer(backend, sampler, (self.time, None), c) for c in self._copies(own, 0)
        ]
        self.prepare.append(
            Scatter(own[None], sides, spread.reshape(len(own), -1, layout.face_size))
        )
        return spread

    def plan(self, dealiased: Dealiased, *, is_stage: bool, keeps_totals: bool) -> list[Step]:
        """Write `F` and the faces' rows to `rows`, or else the residual of a stage.

        The rows at contacts are left as fluxes, and a stage's faces then still lack their `lag`.
        If it `keeps_totals`, derivatives are taken of `u` less its first value in each leaf.
        """
        leaf, m, kernels = self._leaf, self._m, []
        x, nodes, outflows = self.x, self._nodes, list(self.flux)
        if self._coefficients.needs_corners:
            kernels += [leaf.plan_corners(*pair) for pair in zip(x[..., m:], nodes, strict=True)]
        if keeps_totals:
            x, nodes = self._room(*x.shape), self._room(*nodes.shape)
            for given, out in ((self.x, x), (self._nodes, nodes)):
                rows = zip(given, self.x[..., :1], out, strict=True)
                kernels += [Sum([Term(own), Term(level, -1.0)], out) for own, level, out in rows]
        u, products = (
            Derivatives(leaf, self._nodes, nodes),
            self._coefficients.products(self.values),
        )
        marks = {key: self._upload(each) for key, each in dealiased.items()}
        signs, sums = self._upload(outward(self._layout)), []
        volume = (
            1.0 if self._layout.metric is None else leaf.cubes(self._upload(self._layout.volume))
        )
        for i, outflow in enumerate(outflows):
            rate = u.rate(products, i, marks)
            rate += [Term(leaf.cubes(each[i])).times(volume) for each in self.terms]
            sums.append(Sum(rate, leaf.cubes(self.rows[i, ..., :m])))
            for axis in range(leaf.ndim):
                flux = [term.times(leaf.ends(signs, axis)) for term in u.flux(products, i, axis)]
                sums.append(Sum(flux, leaf.ends(outflow, axis)))
        finish = [self._plan_faces(i, x, outflows[i], is_stage=is_stage) for i in range(len(x))]
        changes = [self._room(*self._shape[1:]) for _ in x] if is_stage else []
        for i, change in enumerate(changes):
            now, base = (each[i, ..., :m] for each in (self._content, self.base))
            if not self._equation.statement.capacity[i].is_zero:
                sums.append(Sum([Term(now), Term(base, -1.0)], change))
            finish.append(self._plan_stage(i, leaf.cubes(change), volume))
        chain = Chain([*kernels, u.chain(Together(sums), Together(finish))], changes)
        gather = self._plan_nodes(self._nodes)
        functions = [*self._stored * is_stage, *self._functions, *self._joins]
        if self._backend.fuses:  # the nodes then stay in the cache
            return [*functions, gather, chain]
        return [gather, *functions, chain]  # it shares the first launch

    def plan_contacts(self, contacts: Contacts, *, is_stage: bool) -> list[Step]:
        """What `plan` has left undone."""
        lag, faces = (by_column(each)[..., self._m :] for each in (self.lag, self.rows))
        steps = contacts.plan(self.time, self.x, self.data, self.rows)
        return [*steps, Sum([Term(lag)], faces, add=True)] if is_stage else steps

    def _plan_faces(self, i: int, varying: Array, outflow: Array, *, is_stage: bool) -> Kernel:
        m, walls = self._m, self._equation.walls
        traces, out = [], self.rows[i, ..., m:]
        for equation, j, name, factors in self.weights:
            if equation == i and name in ("flux", "value"):
                faces = outflow if name == "flux" else self.x[j, ..., m:]
                traces.append(Trace("value", None, faces, factors))
            elif equation == i:
                traces.append(Trace(name, varying[j, ..., :m], varying[j, ..., m:], factors))
        if walls.count:
            traces.append(Trace("value", None, self.spread[i], (-self.has_value[i],)))
        if is_stage and not self._layout.contacts:  # whose rows come first
            traces.append(Trace("value", None, self.lag[i, ..., m:]))
        return Chain(self._leaf.plan_traces(traces, out))

    def _plan_stage(self, i: int, change: Array, volume: Entry) -> Kernel:
        """Inside, `step F - capacity change`; or for a constraint, `step (F + lag)`."""
        leaf, given = self._leaf, self._equation.statement.capacity[i]
        inside, lag = (leaf.cubes(each[i, ..., : self._m]) for each in (self.rows, self.lag))
        if given.is_zero:
            return Sum([Term(inside, self.step), Term(lag, self.step)], inside)
        capacity = self.values[given] if given.is_dynamic else self._coefficients.uploaded(given)
        if not is_number(capacity):
            capacity = leaf.box(self._upload(capacity), (INNER,) * leaf.ndim)
        elif isinstance(capacity, complex):
            capacity = self._upload(capacity)
        return Sum(
            [Term(inside, self.step), Term(change, -1.0).times(capacity).times(volume)], inside
        )


def _apply_floors(coefficients: Coefficients, values: dict[Field, Array]) -> None:
    if coefficients.floors:
        for given, floored in coefficients.floored(values).items():
            if given in coefficients.floors:
                values[given][...] = floored
