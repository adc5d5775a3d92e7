"""Systems that fix a component only up to a constant: they have the constant null vector.

A solver then factorizes a *regularized* system, with a weak decay of that component, and an
iteration removes the error that this makes. After each correction, a constant restores the
mean 0.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..backend import Array, to_host
from ..errors import SingularOperatorError
from ..geometry.domain import Domain
from ..geometry.layout import Layout
from .fluxform import Part
from .system import LinearSystem

# The weak decay, as a share of the slowest rate of diffusion. It changes all modes but the constant
# by about this share.
DECAY = 1e-4


def _anchors(system: LinearSystem, component: int) -> np.ndarray:
    """Per leaf, whether any equation takes the component itself, and not just a derivative."""
    layout, walls, rows = system.layout, system.walls, system.wall_rows
    anchored = np.zeros(layout.count, bool)
    anchored[walls.leaf[rows.fixed | rows.robin[component].any(axis=1)]] = True
    for (kind, _, j, what), factor in system.factors.items():
        if j == component and (what in ((), "value") or (kind == "flux" and len(what) == 1)):
            anchored |= to_host(factor.any(axis=1))
    if system.contacts and layout.contacts:
        own, other = system.contacts.own[:, component], system.contacts.other[:, component]
        is_felt = (abs(own + other) > 1e-6 * abs(own)).any(axis=(0, 2))  # they may be differences
        anchored[layout.contacts.sides[is_felt] // layout.sides] = True
    return anchored


def is_floating(system: LinearSystem, component: int = 0) -> bool:
    """Whether a constant can be added to the component everywhere, if the mass is left out."""
    return not system.layout.ranks.maximum(_anchors(system, component).any())


def require_anchored_pieces(system: LinearSystem, component: int = 0, name: str = "u") -> None:
    """Refuse a piece that is cut off, and on which a constant can be added to the component."""
    layout = system.layout
    if isinstance(layout.domain, Domain) and layout.domain.holes is None:
        return
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    own = layout.faces, layout.bounds.transpose(2, 0, 1), _anchors(system, component)
    faces, bounds, anchored = map(np.concatenate, zip(*layout.ranks.everyone(own), strict=True))
    leaves = np.repeat(np.arange(len(faces)), layout.sides)
    incidence = coo_array((np.ones(faces.size), (leaves, faces.ravel()))).tocsr()
    count, piece = connected_components(incidence @ incidence.T, directed=False)
    loose = ~np.isin(piece, piece[anchored])
    if count > 1 and loose.any():
        cause = "The holes" if isinstance(layout.domain, Domain) else "The walls"
        raise SingularOperatorError(
            f"{cause} cut off a piece, with the leaf at "
            f"{layout.domain.describe_box(*bounds[loose.argmax()])}, where any constant can be "
            f"added to {name}. Give it a Dirichlet or Robin wall, or remove it too."
        )


def slowest_rate(system: LinearSystem, equation: int, component: int) -> Array | None:
    """About `diffusion / length^2` for the smoothest mode, by point; `None` if it is zero."""
    rates = [
        system.frozen[key] * system.home.asarray(wavenumber**2)
        for axis, wavenumber in enumerate(system.layout.wavenumbers)
        if (key := (equation, component, (axis, axis))) in system.frozen
    ]
    return reduce(lambda a, b: np.where(abs(b) < abs(a), b, a), rates) if rates else None


def decay_rates(system: LinearSystem) -> np.ndarray:
    """Per component, about the rate in time of its smoothest mode; 0 if nothing gives it one.

    It is that of its diffusion, or else of its reaction, or else of the loop by which it acts on
    itself through another component.
    """
    count = system.components
    moving = np.flatnonzero(system.layout.ranks.maximum([bool(m.any()) for m in system.mass]))
    matrix = np.zeros((count, count))
    masses = np.array([_typical(mass) or 1 for mass in system.mass])
    for i, j in np.ndindex(count, count):
        rate = slowest_rate(system, i, j)
        rate = system.frozen.get((i, j, ())) if rate is None else rate
        matrix[i, j] = 0 if rate is None else _typical(rate)
    matrix = system.layout.ranks.maximum(matrix / masses[:, None])
    others = [i for i in range(count) if i not in moving]
    own = np.diag(matrix)
    through = matrix[:, others] / np.where(own > 0, own, np.inf)[others] @ matrix[others]
    rates = np.where(own > 0, own, np.diag(through))
    rates = np.where(rates > 0, rates, np.sqrt(np.diag(matrix[:, moving] @ matrix[moving])))
    rates[others] = 0
    return rates


def _typical(values: Array) -> float:
    """The median of their moduli; of two in the middle, the upper one."""
    return float(np.sort(abs(values), axis=None)[values.size // 2])


def slowest_decay(system: LinearSystem) -> float:
    """The least of the `decay_rates`; 1 if there are none."""
    rates = decay_rates(system)
    return float(rates[rates > 0].min()) if rates.any() else 1.0


def regularized(system: LinearSystem, equation: int, component: int) -> LinearSystem:
    """`system` with a weak decay of a floating component, in an equation where it diffuses."""
    rate = slowest_rate(system, equation, component)
    assert rate is not None
    decay = {Part("term", equation, component, ()): -DECAY * rate}
    return replace(system, factors=system.factors | decay)


def responses(system: LinearSystem) -> tuple[float, float]:
    """About how far a scalar system's solution moves for a unit of its source, and of its data."""
    layout, rate = system.layout, slowest_decay(system)
    pairs = zip(layout.wavenumbers, layout.scales, strict=True)
    wavenumber = min(float((k * scale).min()) for k, scale in pairs)
    weight = layout.ranks.maximum(np.abs(system.wall_rows.weight).max(initial=0))
    return 1 / rate, float(weight * wavenumber / rate / np.median(layout.volume))


class Integral:
    """The integral over the whole domain of values at the interior points."""

    def __init__(self, layout: Layout, real: np.dtype) -> None:
        self._layout = layout
        self._weights = layout.backend.asarray(layout.weights, real)
        self.volume = float(layout.ranks.total(layout.weights.sum()))

    def __call__(self, values: Array) -> Array:
        """From `(..., leaves, interior_size)` to `(..., 1, 1)`."""
        backend, ranks = self._layout.backend, self._layout.ranks
        total = backend.xp.sum(values * self._weights, axis=(-2, -1), keepdims=True)
        return total if ranks.size == 1 else backend.asarray(ranks.total(to_host(total)))


class FixedMean:
    """Holds the mean of one floating component at 0 during an iteration.

    Attributes:
        size: That of the solution if nothing in the data cancelled, where that is known.
    """

    def __init__(self, layout: Layout, real: np.dtype) -> None:
        self._integral, self._m = Integral(layout, real), layout.interior_size
        self.size: Array = 0
        self._removed: Array = None

    def restore(self, x: Array, change: Array) -> None:
        """Subtract a constant from `change`, such that `x + change` has the mean 0."""
        total = self._integral((x + change)[..., : self._m])
        self._removed = total / self._integral.volume
        change -= self._removed

    @property
    def imbalance(self) -> Array | None:
        """By how much the data have no solution, in the units of the component.

        Sources that the walls do not balance drive the regularized system to a constant of about
        `imbalance / DECAY`, which the latest call of `restore` had to remove.
        """
        return None if self._removed is None else DECAY * abs(self._removed)

    def is_gross(self) -> bool:
        """Whether the imbalance is so large that its rounding stops an iteration short."""
        return self.imbalance is not None and bool((self.imbalance > 1e-3 * self.size).any())
