"""The modes of a Jacobian, by Arnoldi's method on a shifted inverse, and how far to trust them."""

from functools import partial
from itertools import product

import numpy as np

from ..backend import Array, to_host
from ..discrete.coupling import Coupling
from ..discrete.linearization import Linearization
from ..discrete.nullspace import slowest_decay
from ..discrete.system import LinearSystem, real_if_possible
from ..discrete.truncation import defect
from ..errors import ConvergenceError, SingularOperatorError, warn
from ..iterative.arnoldi import dominant
from ..iterative.barriers import zero_rates
from ..iterative.jacobian import Jacobian
from ..model.coupling import with_flux
from .choice import Choice

# `near` is often a rate itself. The shift keeps from it by these multiples of the slowest rate.
_OFFSETS = 0.137, 1.71, 23.3
_NOISE = 1e-9  # of a mode, in balanced units: a component that is smaller has no part in it
_SENSITIVE = 3e-5  # the relative doubt about a rate that draws a warning
_DECAY = 0.02  # of the last Chebyshev coefficients, to the next ones
_ROUNDING = 1e-18  # the doubt that rounding adds to a rate, as a share of the fastest one
_CROWDED = 20  # restarts of the search, where infinitely many rates may lie in its way


def find_modes(
    linearization: Linearization, choice: Choice, count: int, near: complex
) -> tuple[np.ndarray, Array]:
    """The rates nearest to `near`, and their modes `(components, count, leaves, points)`."""
    equation, system = linearization.equation, linearization.system()
    unit = max(slowest_decay(system), 1e-3 * abs(near))
    limits = _limit_points(linearization, system)
    resolvent = _Resolvent(linearization, choice, near, unit)
    restarts = _CROWDED if limits.size else None
    try:
        rates, vectors = resolvent.nearest(count, restarts)
    except ConvergenceError as error:
        if limits.size:
            raise ConvergenceError(_explain_crowding(limits, near, count)) from error
        raise
    rates, vectors = rates[:count], vectors[:, :count]
    if (np.abs(limits - near) <= (1 + 1e-9) * abs(rates[-1] - near)).any():
        warn(_explain_crowding(limits, near, count))
    if resolvent.dtype.kind != "c" and not rates.imag.any():
        rates, vectors = rates.real, vectors.real
    states = equation.backend.xp.concat([resolvent.mode(v) for v in vectors.T], axis=1)
    # Without a flow or a coupling it is symmetric, and its rates are as accurate as its modes.
    anywhere = equation.layout.ranks.maximum
    has_flow = bool(anywhere(any(len(axes) == 1 for *_, axes in system.frozen)))
    if has_flow or anywhere(any(i != j for i, j, _ in system.frozen)):
        try:
            others = resolvent.nearest(count, restarts, is_disturbed=True)[0]
        except ConvergenceError:
            others = np.full(1, np.inf)
        noise = _noise(linearization, system, rates, states, near)
        moves = noise + np.abs(rates[:, None] - others).min(axis=1)
        # A rate that may be 0 is judged beside that of diffusion, and any other by its own size.
        is_slow = (noise > 0) & (2 * np.abs(rates) < unit)
        doubts = moves / (np.abs(rates) + np.where(is_slow, 2 * np.abs(rates) + 1e-300, unit))
        _warn_of_doubts(rates, doubts, is_slow, has_flow=has_flow)
    return rates, states


def _noise(
    linearization: Linearization,
    system: LinearSystem,
    rates: np.ndarray,
    states: Array,
    near: complex,
) -> np.ndarray:
    """The doubt that rounding casts on each rate that cannot be 0, and else 0; see `barriers`."""
    counts, noise = zero_rates(linearization.residual, system), np.zeros(len(rates))
    sizes = to_host(linearization.equation.largest(states))[..., 0, 0]
    has_part = sizes > 1e-2 * sizes.max(axis=0)  # modes with nearly the same rate mix a little
    has_part &= ~has_part[np.isinf(counts)].any(axis=0)
    order, limited = np.argsort(np.abs(rates)), np.flatnonzero(np.isfinite(counts))
    if abs(near) <= abs(rates[-1] - near) + abs(rates[order[0]]):
        has_part[:, order] &= ~_matched(has_part[limited][:, order], counts[limited].astype(int))
    for i in limited.tolist():
        noise[has_part[i]] = _ROUNDING * system.part([i]).mean_stiffness
    return noise


def _matched(has_part: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which modes, taken in order, can each be one of the `counts` zeros of a component in them.

    The zeros of several components mix freely, so a mode may belong to any that it has a part in.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import structural_rank

    zeros = csr_array(has_part.repeat(counts, axis=0))
    ranks = [structural_rank(zeros[:, : n + 1]) for n in range(has_part.shape[1])]
    return np.asarray(np.diff(ranks, prepend=0) > 0)


def _warn_of_doubts(
    rates: np.ndarray, doubts: np.ndarray, is_slow: np.ndarray, *, has_flow: bool
) -> None:
    if (is_doubtful := doubts > _SENSITIVE).any():
        first = int(is_doubtful.argmax())
        advice = has_flow * (
            " In a fast flow from an inlet to an outlet, that helps up to a Peclet number of about "
            "50; beyond it, solve for u * exp(-velocity * x / (2 * diffusion)), whose equation has "
            "no flow."
        )
        if is_slow[first]:
            advice = (
                " It is slow because the flow and diffusion all but cancel. Over a barrier of more "
                "than about 20 kT, no grid helps; there Kramers' formula is accurate."
            )
        warn(
            f"The rate {rates[first]:.6g} is too sensitive to trust: the errors of rounding and of "
            f"the grid move it by {min(doubts[first], 1):.0e} of its size or more, and "
            f"{is_doubtful.sum()} of the {len(rates)} rates are so. Compare with a finer grid."
            + advice
        )


def _limit_points(linearization: Linearization, system: LinearSystem) -> np.ndarray:
    """The rates of ever shorter waves in components that do not diffuse: their reactions'."""
    statement, layout = linearization.equation.statement, system.layout
    others = {*with_flux(statement.operators), *statement.constraints}
    still = [i for i in range(system.components) if i not in others]
    local = np.zeros((layout.count, len(still), len(still)), complex)
    for (a, i), (b, j) in product(enumerate(still), repeat=2):
        local[:, a, b] = (system.terms.get((i, j, ()), 0) / system.mass[i])[:, 0]
    return np.concatenate(layout.ranks.everyone(np.linalg.eigvals(local).ravel()))


def _explain_crowding(limits: np.ndarray, near: complex, count: int) -> str:
    nearest = real_if_possible(limits)[np.abs(limits - near).argmin()]
    return (
        f"The {count} rates nearest to {near:g} cannot be told apart. A component does not "
        f"diffuse, so the rates of ever shorter waves crowd at {nearest:.4g}, that of its own "
        "reaction, and there are infinitely many. For the long waves, give a near that is closer "
        "to their rates, which may be complex; or give that component a little diffusion."
    )


class _Resolvent:
    """`inv(J - shift C) C`, on one host vector of all ranks' components that have a capacity.

    It is weighted by the quadrature, which makes a symmetric problem nearly symmetric, and by units
    in which the components are alike. The shift is a share of `unit` away from `near`.
    """

    def __init__(
        self, linearization: Linearization, choice: Choice, near: complex, unit: float
    ) -> None:
        equation, exact = linearization.equation, partial(choice.exact, remembers=False)
        self._equation, self._near, self._unit = equation, near, unit
        for offset in _OFFSETS:
            self._shift = near + offset * unit
            self._jacobian = Jacobian(
                linearization, exact, choice.tally, pace=unit, rate=self._shift
            )
            try:
                self._jacobian.factor(1, 0)
                break
            except SingularOperatorError:
                if offset == _OFFSETS[-1]:
                    raise
        layout, system = equation.layout, self._jacobian.whole
        reacting = [i for i, _, axes in linearization.system().terms if not axes]
        has_terms = np.isin(range(system.components), reacting)
        self._is_flux = ~layout.ranks.maximum(has_terms) & equation.statement.is_divergence
        moving = set(range(system.components)) - set(equation.statement.constraints)
        self._moving = sorted(moving | {k for i, k in linearization.masses if i != k})
        self._crossed = {k: mass[0] for k, mass in linearization.masses.items() if k[0] != k[1]}
        self._mass = np.array([system.mass[i] + 0 * layout.weights for i in self._moving])
        units = Coupling(system, unit).units
        self._units = np.ones(system.components) if units is None else units
        volume = layout.ranks.total(layout.weights.sum())
        self._weight = np.sqrt(layout.weights / volume) / self._units[self._moving, None, None]
        ends = np.cumsum([0, *layout.ranks.everyone(self._mass.size)])
        self._own, self._size = slice(*ends[layout.ranks.rank :][:2]), int(ends[-1])
        self.dtype = system.dtype(np.dtype(float))

    def mode(self, vector: np.ndarray) -> Array:
        """The state of an eigenvector, without rounding error in the components that it spares."""
        equation, state = self._equation, self.state(vector)
        sizes = to_host(equation.largest(state)).ravel() / self._units
        return state * equation.backend.asarray((sizes > _NOISE * sizes.max()).reshape(-1, 1, 1, 1))

    def state(self, vector: np.ndarray) -> Array:
        """The image of `vector`, with its faces and constraints."""
        equation, layout = self._equation, self._equation.layout
        shape = *equation.shape[:-1], layout.interior_size + layout.faces_size
        rows = np.zeros(shape, np.result_type(vector, self.dtype))
        u = vector[self._own].reshape(self._mass.shape) / self._weight
        rows[self._moving, 0, :, : layout.interior_size] = self._mass * u
        for (i, k), mass in self._crossed.items():
            rows[i, 0, :, : layout.interior_size] += mass * u[self._moving.index(k)]
        return self._jacobian.solve_exactly(layout.backend.asarray(self._unit * rows))

    def _disturbed(self, state: Array) -> Array:
        """The image under a `J` that is off by the grid's defect; see `truncation`."""
        layout, system = self._equation.layout, self._jacobian.whole
        found = layout.leaf(state.dtype).last_coefficients(*layout.split(state))
        omitted = _DECAY * to_host(found[:, 2:]).sum(axis=1).mean(axis=1)
        rows = defect(system, omitted, self._is_flux)
        rows = np.pad(rows, [(0, 0)] * 3 + [(0, layout.faces_size)])
        return state + self._jacobian.solve_exactly(layout.backend.asarray(rows))

    def _apply(self, vector: np.ndarray, *, is_disturbed: bool) -> np.ndarray:
        layout, state = self._equation.layout, self.state(vector)
        image = to_host(self._disturbed(state) if is_disturbed else state)
        own = image[self._moving, 0, :, : layout.interior_size] * self._weight
        return np.concatenate(layout.ranks.everyone(own.ravel()))

    def nearest(
        self, count: int, restarts: int | None, *, is_disturbed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """At least `count` rates, the nearest first, and their vectors."""
        near = self._near
        if count > self._size:
            raise ValueError(f"k is {count}, but this grid has only {self._size} modes. Refine it.")

        def least(values: np.ndarray) -> float:
            distances = np.sort(np.abs(self._shift + self._unit / values - near))
            reach = distances[min(count, len(values)) - 1] + abs(self._shift - near)
            return float(self._unit / reach)

        apply = partial(self._apply, is_disturbed=is_disturbed)
        values, vectors = dominant(apply, self._size, self.dtype, count, least, restarts)
        rates = self._shift + self._unit / values
        order = np.argsort(np.abs(rates - near), kind="stable")
        rates, vectors = rates[order], vectors[:, order]
        # Rounding splits a repeated rate, and leaves its vectors skew, or a complex pair.
        slack = 1e-8 * np.abs(rates - self._shift)
        if self.dtype.kind != "c":
            is_real = np.abs(rates.imag) < slack
            parts = np.where(rates.imag < 0, vectors.imag, vectors.real)
            vectors = np.where(is_real, parts, vectors)
            rates = np.where(is_real, rates.real, rates)
        for i in range(count):
            same = np.flatnonzero(np.abs(rates[:count] - rates[i]) < slack[i])
            if len(same) > 1 and same[0] == i:
                vectors[:, same] = np.linalg.qr(vectors[:, same])[0]
        return rates, vectors
