"""Two layers with a linear contact, solved by the Laplace transform."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ive, kve

import hpsgpu as hps


def inverted(transform, t, n=28):
    """Talbot's method, on the contour of Trefethen, Weideman and Schmelzer (2006)."""
    angle = np.pi * (2 * np.arange(n) + 1 - n) / n
    a, b, c, d = 0.5017, 0.6407, 0.6122, 0.2645
    z = n * (a * angle / np.tan(b * angle) - c + 1j * d * angle)
    slope = a / np.tan(b * angle) - a * b * angle / np.sin(b * angle) ** 2 + 1j * d
    terms = [np.exp(s) * w * transform(s / t) for s, w in zip(z, slope, strict=True)]
    return (sum(terms) / (1j * t)).real


@dataclass
class Layers:
    """Steel and a ceramic, in SI units. They start at 0, and the walls are at 100 and 0."""

    resistance: float = 0
    ratio: float = 1
    is_round: bool = False
    edges = 0.02, 0.03, 0.05
    conductivity = 45, 12
    capacity = 3.6e6, 2e6

    def _waves(self, s, layer, x):
        """Two solutions in a layer, and their fluxes."""
        k, (low, high) = self.conductivity[layer], self.edges[layer : layer + 2]
        m = np.sqrt(s * self.capacity[layer] / k)
        rising, falling = np.exp(m * (x - high)), np.exp(m * (low - x))
        if not self.is_round:
            return np.array([rising, falling]), k * m * np.array([-rising, falling])
        rising = np.exp(m.real * (x - high))
        values, slopes = (
            np.array([ive(n, m * x) * rising, kve(n, m * x) * falling]) for n in (0, 1)
        )
        return values, k * m * np.array([-slopes[0], slopes[1]])

    def _transform(self, s, x):
        inner, middle, outer = self.edges
        (u, q), (v, onward) = self._waves(s, 0, middle), self._waves(s, 1, middle)
        rows = [
            [*self._waves(s, 0, inner)[0], 0, 0],
            [*(u - self.resistance * q), *(-v / self.ratio)],
            [*q, *-onward],
            [0, 0, *self._waves(s, 1, outer)[0]],
        ]
        shares = np.linalg.solve(rows, [100 / s, 0, 0, 0]).reshape(2, 2)
        first, second = (shares[n] @ self._waves(s, n, x)[0] for n in (0, 1))
        return np.where(x < middle, first, second)

    def at(self, t, x):
        return inverted(lambda s: self._transform(s, x), t)

    def _drop(self, layer, low, high):
        return (np.log(high / low) if self.is_round else high - low) / self.conductivity[layer]

    @property
    def flow(self):
        """At rest, per unit of area or of angle."""
        inner, middle, outer = self.edges
        contact = self.resistance / (middle if self.is_round else 1)
        return 100 / (
            self._drop(0, inner, middle) + contact + self._drop(1, middle, outer) / self.ratio
        )

    def at_rest(self, x):
        inner, middle, outer = self.edges
        first, second = (
            100 - self.flow * self._drop(0, inner, x),
            self.flow * self._drop(1, x, outer),
        )
        return np.where(x < middle, first, second)

    def grid(self, ndim=1, p=14):
        across = [[0.02, 0.025, 0.03, 0.04, 0.05], [0, 0.01, 0.03], [0, 0.02]][:ndim]
        regions = {"steel": lambda x: x < 0.03, "ceramic": lambda x: x > 0.03}
        if self.is_round:
            regions = {"steel": lambda r: r < 0.03, "ceramic": lambda r: r > 0.03}
        coordinates = "cylindrical" if self.is_round else None
        return hps.Grid.from_breaks(across, p, regions=regions, coordinates=coordinates)

    def rings(self, p=16, n=8):
        """A mesh whose contact is a circle."""
        radii = dict(zip(("bore", "joint", "skin"), self.edges, strict=True))
        angles = 2 * np.pi * (np.arange(n) + 0.2 * np.sin(np.arange(n))) / n
        rings = [[(n * i + k, n * i + (k + 1) % n) for k in range(n)] for i in range(3)]
        return hps.Mesh(
            [(r * np.cos(a), r * np.sin(a)) for r in self.edges for a in angles],
            [(a, b, b + n, a + n) for a, b in rings[0] + rings[1]],
            p,
            walls=dict(zip(radii, rings, strict=True)),
            regions={"steel": range(n), "ceramic": range(n, 2 * n)},
            curves={name: lambda x, y, r=r: np.hypot(x, y) - r for name, r in radii.items()},
        )

    def problem(self, grid, contact=None, walls=None, **changes):
        first, last = walls or (("r-", "r+") if self.is_round else ("x-", "x+"))
        rest = {"*": hps.Flux(0)} if grid.ndim > 1 and not walls else {}
        arguments = {
            "operator": hps.Operator(self.by_region(self.conductivity)),
            "capacity": self.by_region(self.capacity),
            "initial": 0,
            "boundary": {first: hps.Dirichlet(100), last: hps.Dirichlet(0), **rest},
            "interfaces": {
                ("steel", "ceramic"): contact or hps.Contact(self.resistance, self.ratio)
            },
        }
        return hps.Problem(grid, **arguments | changes)

    @staticmethod
    def by_region(values):
        return hps.ByRegion(dict(zip(("steel", "ceramic"), values, strict=True)))
