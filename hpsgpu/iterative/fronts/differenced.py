"""The Jacobian of each leaf as a matrix, from differences of the residual.

A front changes it at every iteration, so it must cost far less than a `Linearization`. A leaf's
rows take only that leaf's values, so all leaves are varied at once. In a monotone leaf they take
only a point's neighbours, so a few *colours* of points are enough (Curtis, Powell and Reid, 1974).
"""

import math

import numpy as np

from ...backend import Array, Program
from ...discrete.differences import Differences, Function, Slopes
from ...discrete.evaluator import Evaluator
from ...discrete.residual import Residual, Stage
from ...discrete.system import ContactRows
from ...discrete.twopoint import Safeguards, TwoPoint
from ...geometry.stencils import stencils


class _Copies:
    """`F` and the faces' rows for several states at once, `(components, copies, items, points)`.

    Each item's rows take that item alone, until `join` has made those of any contacts.
    """

    def __init__(self, residual: Residual, copies: int) -> None:
        equation = self._equation = residual.equation
        self.evaluator = evaluator = Evaluator(
            equation, residual.coefficients, residual.face_rows, copies
        )
        steps = evaluator.plan(residual.dealiased, is_stage=False, keeps_totals=True)
        self._prepare, self._run = (
            Program(equation.backend, s) for s in (evaluator.prepare, steps)
        )
        at_contacts = residual.contacts and evaluator.plan_contacts(
            residual.contacts, is_stage=False
        )
        self.join = Program(equation.backend, at_contacts) if at_contacts else None
        count, columns, *faces = evaluator.data.shape
        self._data = evaluator.data.reshape(
            count, columns // equation.columns, equation.columns, *faces
        )
        self.two_point, self.time = TwoPoint(residual, evaluator), math.nan
        shape = equation.shape[0], copies, -1, evaluator.x.shape[-1]
        self.x, self._rows = evaluator.x.reshape(shape), evaluator.rows.reshape(shape)

    def pose(self, stage: Stage, bounds: Array, safeguards: Safeguards) -> None:
        evaluator, time = self.evaluator, self._equation.inside(stage.t)
        evaluator.time[()], self._data[...] = time, stage.data[:, None]
        if evaluator.prepare and time != self.time:
            self.time = math.nan  # should a function fail
            self._prepare()
        self.time = time
        self.two_point.pose(bounds, safeguards)

    def __call__(self, *, is_spectral: bool = False) -> Array:
        """If `is_spectral`, no item takes monotone fluxes."""
        self._run()
        if not is_spectral:
            self.two_point()
        return self._rows


class Differenced:
    """An *item* is a leaf of one member. The methods take states, and return their rows.

    Attributes:
        matrices: `(items, unknowns, rows)`. Both come in the order of a `MatrixSolver`.
        places: `(components, points)`, the number of each value in that order.
        contacts: The derivative of their rows, as `Contacts.matrix` gives it.
        is_local: Whether colours suffice. A term with a derivative takes its whole grid line.
        is_constant: Whether the matrices depend on nothing but which items are monotone.
    """

    def __init__(self, residual: Residual) -> None:
        equation, layout = residual.equation, residual.equation.layout
        count, members, leaves, m = equation.shape
        self._backend, upload = layout.backend, layout.backend.asarray
        side, point = np.divmod(np.arange(layout.faces_size), layout.face_size)
        each = np.arange(count)[:, None]
        on_faces = count * m + (side * count + each) * layout.face_size + point
        places = np.hstack([each * m + np.arange(m), on_faces])
        self.places, self._order = upload(places), upload(places.argsort(axis=None))
        self.matrices = layout.backend.zeros((members * leaves, places.size, places.size), float)

        self._spectral: Array = None  # if those are constant, what they are with no monotone item
        self._residual, self._single = residual, _Copies(residual, 1)
        self.contacts: list[ContactRows] = []
        is_oblique = self._single.two_point.is_oblique
        self.is_local = not any(term.directions for term in equation.terms)
        is_linear = equation.statement.has_linear_operator and not equation.terms
        self.is_constant = is_linear and not is_oblique
        colours, (points, rows) = stencils(layout.p, layout.ndim).colouring(
            has_diagonals=is_oblique
        )
        by_colour = colours == np.arange(colours.max() + 1)[:, None]
        self._many = _Copies(residual, 1 + count * len(by_colour))
        self.two_point = self._many.two_point
        varied = np.kron(np.eye(count), by_colour).reshape(-1, count, 1, len(colours))
        self._varied = upload(np.pad(varied.swapaxes(0, 1), [(0, 0), (1, 0), (0, 0), (0, 0)]))
        # For each entry of a monotone item's matrix: its difference, its step and its place.
        k, i, width = each[:, None], each[None], len(colours)
        difference = ((i * count + k) * len(by_colour) + colours[points]) * width + rows
        entries = difference, k * width + points, places[k, points] * places.size + places[i, rows]
        self._entries = [upload(index.ravel()) for index in np.broadcast_arrays(*entries)]

    def select(self, items: Array, new: Array, former: Array) -> None:
        """These take monotone fluxes from now on. The `new` ones did not, and the `former` did."""
        self._items, self.matrices[new] = items, 0
        if self._spectral is not None:
            self.matrices[former] = self._spectral[former]
        for each in (self._single, self._many):
            each.two_point.select(items)

    def pose(self, stage: Stage, bounds: Array, safeguards: Safeguards) -> None:
        """Take in its time and data."""
        self._posed = bounds, safeguards
        for each in (self._single, self._many):
            each.pose(stage, bounds, safeguards)

    def forget_time(self) -> None:
        """See `Residual`."""
        self._single.time = self._many.time = math.nan

    def rows(self, x: Array) -> Array:
        """`F` and the faces' rows. They hold until the next call."""
        self._single.x[:, 0] = _by_item(x)
        rows = self._single()
        if self._single.join:
            self._single.join()
        return rows.reshape(x.shape)

    @property
    def evaluated(self) -> tuple[Array, Array]:
        """The `flux` and the `data` of the evaluator, at the state of the latest `rows`."""
        return self._single.evaluator.flux, self._single.evaluator.data

    def evaluated_with(self, x: Array, items: Array) -> tuple[Array, Array]:
        """The same at `x`, if these items took monotone fluxes."""
        self._single.two_point.select(items)
        try:
            self._single.two_point.pose(*self._posed)
            self.rows(x)
        finally:
            self._single.two_point.select(self._items)
        return self.evaluated

    def _with_contacts(self, x: Array, rows: Array) -> Array:
        """The `rows` of the first copy; and the derivative of any contacts' rows."""
        if not (contacts := self._residual.contacts):
            return rows[:, 0].reshape(x.shape)
        rows, equation = self.rows(x), self._residual.equation
        sizes = equation.scales.for_differences(equation.largest(x))

        def derivative(function: Function, u: Array, k: int) -> Slopes:
            has_zeros = not bool(sizes[k].all())
            return Differences(function, u, k, self._backend).forward(sizes[k], has_zeros=has_zeros)

        if not (self.contacts and contacts.is_steady):
            self.contacts = contacts.matrix(self._single.time, x, self.evaluated[0], derivative)
        return rows

    def of_monotone(self, x: Array, steps: Array, units: Array) -> Array:
        """`rows`; and renew the matrices of the monotone items, for unknowns in these `units`."""
        many, items, (difference, step, place) = self._many, self._items, self._entries
        np.add(_by_item(x)[:, None], self._varied * _by_item(steps)[:, None], out=many.x)
        rows = many()
        own = rows.transpose(2, 0, 1, 3)[items]
        changes = (own[:, :, 1:] - own[:, :, :1]).reshape(len(own), many.x[:, 1:, 0].size)
        factors = _by_item(units / steps).swapaxes(0, 1)[items].reshape(len(own), self.places.size)
        found = changes.take(difference, 1) * factors.take(step, 1)
        self.matrices.reshape(len(self.matrices), -1)[items[:, None], place] = found
        return self._with_contacts(x, rows)

    def of_all(self, x: Array, steps: Array, units: Array) -> Array:
        """The same for all items. Constant matrices need it once, if the `units` stay."""
        if not self.is_constant:
            return self._by_unknown(x, steps, units, is_spectral=False)
        self._by_unknown(x, steps, units, is_spectral=True)
        self._spectral, self.matrices[self._items] = self.matrices.copy(), 0
        return self.of_monotone(x, steps, units)

    def _by_unknown(self, x: Array, steps: Array, units: Array, *, is_spectral: bool) -> Array:
        many, upload, size = self._many, self._backend.asarray, self.places.size
        batch, factors = many.x.shape[1] - 1, self.ordered(_by_item(units / steps))
        for start in range(0, size, batch):
            varied = np.arange(start, min(start + batch, size))
            k, point = map(upload, np.divmod(varied, x.shape[-1]))
            many.x[...] = _by_item(x)[:, None]
            many.x[k, upload(1 + varied - start), :, point] += _by_item(steps)[k, :, point]
            rows, sources = many(is_spectral=is_spectral), self.places[k, point]
            changes = self.ordered(rows[:, 1 : 1 + len(varied)] - rows[:, :1])
            self.matrices[:, sources] = changes.swapaxes(0, 1) * factors[:, sources, None]
        return self._with_contacts(x, rows)

    def ordered(self, values: Array) -> Array:
        """From `(components, ..., points)` to `(..., unknowns)`."""
        if len(values) == 1:
            return values[0]
        together = self._backend.xp.moveaxis(values, 0, -2)
        return together.reshape(*together.shape[:-2], -1).take(self._order, -1)

    def apart(self, values: Array) -> Array:
        """The inverse of that."""
        if len(self.places) == 1:
            return values[None]
        return self._backend.xp.moveaxis(values.take(self.places, -1), -2, 0)


def _by_item(values: Array) -> Array:
    return values.reshape(len(values), -1, values.shape[-1])
