"""Whether the separable solver pays: a model of its time and of the tree's, on a lattice.

It only has to rank them. On the CPU its constants are fitted to `bench.solver_choice`; on a device
they are assumed, and no timing stands behind them.
"""

import math
from dataclasses import dataclass

from ...discrete.system import LinearSystem
from ...geometry.partition import bisect, replaced
from .lines import lattice_shape
from .symmetry import products_by_cells

_THIN = 0.35  # the share of a large product's speed that a thin one reaches
# Of the modelled times, what the compiled kernels leave for one component in 2D.
_SEPARABLE_SOLVE, _TREE_SOLVE, _TREE_BUILD = 0.4, 0.2, 0.6
_EIGENVALUES = 4e9  # flop/s on the host, at 25 n^3 flops


@dataclass(frozen=True)
class Workload:
    """What a solver is asked for.

    Attributes:
        separable_share: What each solve costs the separable solver, in plain solves: less for whole
            steps on the modes, and more where faces go in and out.
        has_faces: Whether they may, which keeps a periodic axis from its cheaper transform.
    """

    solves: float
    factorizations: float = 1
    separable_share: float = 1
    has_faces: bool = True


@dataclass(frozen=True)
class Cost:
    """Seconds."""

    setup: float
    factorization: float
    solve: float

    def total(self, work: Workload) -> float:
        return self.setup + work.factorizations * self.factorization + work.solves * self.solve


def separable_cost(
    system: LinearSystem, columns: int, is_complex: bool, has_faces: bool = True
) -> Cost:
    """`2 d` large products, and three passes over the points."""
    layout, rates = system.layout, system.layout.backend.rates
    lengths = [count * (layout.p - 2) for count in lattice_shape(layout)]
    numbers = math.prod(lengths) * columns * system.components
    if _is_compiled(system) and not has_faces and all(len(a) == 1 for a in system.arrays()):
        axes = zip(lengths, lattice_shape(layout), layout.domain.periodic, strict=True)
        # An axis of equal cells costs what a shorter one with only its mirror does.
        lengths = [
            round(2 * min(products_by_cells(n, leaves).values())) if is_periodic else n
            for n, leaves, is_periodic in axes
        ]
    flops = 4 * sum(lengths) * numbers * (4 if is_complex else 1)
    moved = 8 * (1 + is_complex) * (6 * numbers + 2 * sum(n * n for n in lengths))
    eigenvalues = sum(25 * n**3 / 4 for n in set(lengths)) / _EIGENVALUES
    solve = rates.seconds(6 + 3 * layout.ndim, flops, moved)
    solve *= _SEPARABLE_SOLVE if _is_compiled(system) else 1
    return Cost(2e-3 + eigenvalues, rates.seconds(8, 0, 40 * numbers), solve)


def tree_cost(system: LinearSystem, columns: int) -> Cost:
    """Two thin products and two gathers a level; stored operators are read once a solve."""
    layout, rates, c = system.layout, system.layout.backend.rates, system.components
    m, e, leaves = c * layout.interior_size, c * layout.faces_size, layout.count
    shared = all(len(factor) == 1 for factor in system.arrays())
    constant = all(factor.shape[1] == 1 for factor in system.terms.values()) and not system.fluxes
    is_symmetric = all(len(axes) != 1 for _, _, axes in system.terms)
    if constant and c == 1 and layout.ndim > 1 and is_symmetric:
        per_leaf, stored, build = 2 * layout.ndim * layout.p * m + 2 * m * e, 0, 2 * m * e * e
    else:
        per_leaf, stored, build = m * m + 2 * m * e, m * (m + e), 2 * m * m * (m + e)
    distinct = 1 if shared else leaves
    products, stored, build = leaves * per_leaf, distinct * stored, distinct * build
    gathered, levels = leaves * (3 * m + 4 * e), 0
    shape, boxes = lattice_shape(layout), 1
    while max(shape) > 1:
        axis, cut, *_ = bisect(shape, range(1))
        areas = [math.prod(shape) // n * c * layout.face_size for n in shape]
        i = areas[axis]
        sides = zip(areas, shape, lattice_shape(layout), strict=True)
        outer = sum(area * (1 if 2 * n >= whole else 2) * (n < whole) for area, n, whole in sides)
        kinds = min(boxes, 4) if shared else boxes
        products += boxes * i * (i + 2 * outer)
        stored += kinds * i * (i + 2 * outer)
        build += kinds * 2 * i * (i + outer) ** 2
        gathered += boxes * (8 * i + 3 * outer)
        shape, boxes, levels = replaced(shape, axis, shape[axis] - cut), 2 * boxes, levels + 1
    moved = 8 * (stored + gathered * columns)
    solve = rates.seconds(10 + 9 * levels, 2 * products * columns / _THIN, moved)
    factorization = rates.seconds(190 + 400 * levels, build / _THIN, 24 * stored) + 4.5 * solve
    setup = 1e-3 + 1.5e-3 * levels + 2e-5 * leaves
    if _is_compiled(system):  # it gains less where the operators must be read
        solve *= _TREE_SOLVE if shared else _SEPARABLE_SOLVE
        return Cost(_TREE_BUILD * setup, _TREE_BUILD * factorization, solve)
    return Cost(setup, factorization, solve)


def _is_compiled(system: LinearSystem) -> bool:
    return system.layout.backend.fuses and system.layout.ndim == 2 and system.components == 1


def iterated_cost(system: LinearSystem, columns: int, contrast: float) -> Cost:
    """The separable solver as a preconditioner, with each iteration's residual and mixing."""
    layout, once = system.layout, separable_cost(system, columns, False)
    points = layout.count * (layout.interior_size + layout.faces_size)
    numbers = points * columns * system.components
    iteration = 1.5 * once.solve + layout.backend.rates.seconds(90, 0, 8 * 110 * numbers)
    return Cost(once.setup, once.factorization, (6 + 6 * math.sqrt(contrast)) * iteration)
