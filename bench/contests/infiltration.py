"""Water enters a dry column, in the two problems of Celia, Bouloutas and Zarba (1990).

Lengths are in cm, and `x` is the depth. The error is the root of the mean square of the water
content, as a share of its range. The peer has finite volumes under SciPy's BDF, and steps either
the pressure or the water content. The reference is the same on 4,000 cells.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags

import hpsgpu as hps

from . import Contest, remembered


class Column(NamedTuple):
    """`water` and `k` take the suction; `capacity` is minus the slope of the first."""

    depth: float
    end: float
    dry: float
    wet: float
    water: object
    capacity: object
    suction: object
    k: object

    @property
    def points(self):
        return self.depth * (np.arange(1000) + 0.5) / 1000

    def share(self, suction):
        return self.water(suction) / (self.water(self.wet) - self.water(self.dry))


def _mualem(s):
    root = (1 + s * s) ** -0.5
    return 0.00922 * root**0.5 * (1 - s * root) ** 2


COLUMNS = {
    "sand": Column(
        *(40, 360, 61.5, 20.7),
        lambda s: 0.212 / (1 + s**3.96 / 1.611e6),
        lambda s: 0.212 * 3.96 * s**2.96 / 1.611e6 / (1 + s**3.96 / 1.611e6) ** 2,
        lambda water: (1.611e6 * (0.212 / water - 1)) ** (1 / 3.96),
        lambda s: 0.00944 / (1 + s**4.74 / 1.175e6),
    ),
    "dry soil": Column(
        *(100, 86400, 1000, 75),
        lambda s: 0.266 * (1 + (0.0335 * s) ** 2) ** -0.5,
        lambda s: 0.266 * 0.0335**2 * s * (1 + (0.0335 * s) ** 2) ** -1.5,
        lambda water: ((0.266 / water) ** 2 - 1) ** 0.5 / 0.0335,
        lambda s: _mualem(0.0335 * s),
    ),
}


def reference(name):
    return remembered(f"infiltration {name}", lambda: with_scipy(name, 4000, 1e-8, True)()[0])


def ours(name, leaves, p, steps):
    soil = COLUMNS[name]
    problem = hps.Problem(
        hps.Grid((0, soil.depth), leaves, p),
        hps.Operator(lambda x, u: soil.k(abs(u + x))),
        stored=lambda x, u: soil.water(abs(u + x)),
        initial=lambda x: -soil.dry - x,
        boundary={"x-": hps.Dirichlet(-soil.wet), "x+": hps.Dirichlet(-soil.dry - soil.depth)},
    )
    solution = hps.solve(problem, soil.end, soil.end / steps)
    return lambda: (soil.share(-solution.at(soil.points)[-1] - soil.points), [name])


def with_scipy(name, cells, rtol, by_water):
    soil = COLUMNS[name]
    h, suction = soil.depth / cells, np.full(cells + 1, float(soil.dry))
    suction[0] = soil.wet

    def slope(_, values):
        suction[1:-1] = soil.suction(values) if by_water else values
        k = soil.k(suction)
        gain = -np.diff((k[1:] + k[:-1]) / 2 * (np.diff(suction) / h + 1)) / h
        return gain if by_water else -gain / soil.capacity(values)

    start = soil.water(suction[1:-1]) if by_water else suction[1:-1].copy()
    pattern = diags([1.0, 1.0, 1.0], [-1, 0, 1], (cells - 1, cells - 1))
    run = solve_ivp(slope, (0, soil.end), start, "BDF", [soil.end], rtol=rtol, jac_sparsity=pattern)
    slope(0, run.y[:, -1])
    nodes = np.arange(cells + 1) * h
    return lambda: (np.interp(soil.points, nodes, soil.share(suction)), [name])


def _contest(name, own, scipy):
    entrants = {
        "hpsgpu": ("infiltration:ours", [(name, *each) for each in own]),
        "SciPy's BDF": ("infiltration:with_scipy", [(name, *each) for each in scipy]),
    }
    return Contest("infiltration:reference", 1e-3, entrants, is_rms=True)


CONTESTS = {
    "sand": _contest(
        "sand", [(6, 16, 5), (6, 18, 5), (5, 20, 6)], [(200, 1e-2, True), (200, 1e-3, False)]
    ),
    "dry-soil": _contest("dry soil", [(64, 8, 40)], [(600, 1e-2, True), (600, 1e-3, False)]),
}
