"""Problems with fronts, and answers that owe nothing to the package."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import erfcx

from hpsgpu import Dirichlet, Flux, Operator, Problem

CLOSED = Flux(0)


@dataclass(frozen=True)
class Melting:
    """A half-space at `far` with its wall at `wall`. It melts over `width`, round `at`."""

    wall: float = 20
    far: float = -5
    at: float = 0
    width: float = 2e-3
    capacity: float = 4.2e6
    latent: float = 3.34e8
    k: float = 0.6

    def enthalpy(self, u):
        return self.capacity * u + self.latent * np.clip((u - self.at) / self.width + 0.5, 0, 1)

    def temperature(self, held):
        ends = self.at + np.array([-1e6, -self.width / 2, self.width / 2, 1e6])
        return np.interp(held, self.enthalpy(ends), ends)

    def corner(self, side, end, cells, x, y):
        """Between two walls at a right angle, by enthalpy finite volumes in explicit steps.

        Their error swings as the front crosses cells. But the solution is a function of
        `x / sqrt(t)` and `y / sqrt(t)`, so this takes its mean over the second half of the run.
        """
        h, found = side / cells, []
        steps = 32 * (int(end * 6 * self.k / (self.capacity * h**2)) // 32 + 1)
        held, u = np.full((cells, cells), self.enthalpy(self.far)), np.zeros((cells + 2, cells))
        nodes = np.r_[0, (np.arange(cells) + 0.5) * h, 10 * side]
        for step in range(1, steps + 1):
            u[1:-1] = self.temperature(held)
            u[0], u[-1] = 2 * self.wall - u[1], u[-2]
            gain = np.diff(u, 2, axis=0)
            held += end / steps * self.k / h**2 * (gain + gain.T)
            if 2 * step > steps and step % (steps // 32) == 0:
                whole = np.pad(self.temperature(held), (0, 1), "edge")
                whole = np.pad(whole, (1, 0), constant_values=self.wall)
                scaled = nodes * (steps / step) ** 0.5
                found.append(RegularGridInterpolator([scaled] * 2, whole)((x, y)))
        return np.mean(found, axis=0)

    def problem(self, grid, **more):
        walls = {"x-": Dirichlet(self.wall), "*": CLOSED}
        given = {"initial": self.far, "boundary": walls, "stored": self.enthalpy} | more
        return Problem(grid, Operator(self.k), **given)

    def _zones(self, slope):
        """Where each of three starts in `x / sqrt(t)`, with `|u - wall|` and its slope there."""
        middle, zones, s, drop = abs(self.at - self.wall), [], 0.0, 0.0
        ends = middle - self.width / 2, middle + self.width / 2, np.inf
        for end, extra in zip(ends, (0, self.latent / self.width, 0), strict=True):
            if end <= drop:
                continue
            zones.append(zone := (s, drop, slope, np.sqrt((self.capacity + extra) / self.k) / 2))
            if _within(zone, np.inf) <= end:
                break
            last = s + 30 / zone[3]
            s = brentq(lambda s: _within(zone, s) - end, s, last, xtol=1e-15 * last)  # noqa: B023
            drop, slope = end, slope * np.exp(zone[3] ** 2 * (zone[0] ** 2 - s**2))
        return zones

    def exact(self, x, t):
        """Neumann's solution, with a zone for the melting range; by shooting from the wall."""
        span, s = self.far - self.wall, np.asarray(x, float) / np.sqrt(t)
        least = abs(span) * np.sqrt(self.capacity / self.k) / 10
        miss = lambda slope: _within(self._zones(slope)[-1], np.inf) - abs(span)  # noqa: E731
        drop = 0 * s
        for zone in self._zones(brentq(miss, least, 1e4 * least, xtol=1e-300, maxiter=300)):
            drop = np.where(s >= zone[0], _within(zone, np.maximum(s, zone[0])), drop)
        return self.wall + np.sign(span) * drop

    def position(self, t):
        """Where it is half molten."""
        reach = 10 * np.sqrt(self.k / self.capacity * t)
        return brentq(lambda x: self.exact(x, t) - self.at, 0, reach, xtol=1e-9 * reach)


def _within(zone, s):
    start, drop, slope, a = zone
    rest = erfcx(a * s) * np.exp(a**2 * (start**2 - s**2))
    return drop + slope * np.sqrt(np.pi) / (2 * a) * (erfcx(a * start) - rest)


def barenblatt(t, *position):
    """The drop that solves `u_t = div(u grad u)`, and has the height 1 at `t = 1`."""
    d = len(position)
    squared = sum(x**2 for x in position) * t ** (-2 / (d + 2))
    return t ** (-d / (d + 2)) * np.maximum(1 - squared / (2 * (d + 2)), 0)


@dataclass(frozen=True)
class Soil:
    """Van Genuchten's and Mualem's laws, in metres and seconds. `x` is the depth."""

    room: float
    alpha: float
    n: float
    saturated: float

    def _suction(self, pressure):
        return (self.alpha * np.maximum(-pressure, 0)) ** self.n

    def water(self, pressure):
        return self.room * (1 + self._suction(pressure)) ** (1 / self.n - 1)

    def k(self, pressure):
        s, m = self._suction(pressure), 1 - 1 / self.n
        return self.saturated * (1 + s) ** (-m / 2) * (1 - (s / (1 + s)) ** m) ** 2

    def problem(self, grid, start, *, pond=None, rain=None):
        """In the total head `u = pressure - x`. The bottom keeps its pressure."""
        top = Flux(rain) if pond is None else Dirichlet(pond)
        return Problem(
            grid,
            Operator(lambda x, u: self.k(u + x)),
            stored=lambda x, u: self.water(u + x),
            initial=lambda x: start - x,
            boundary={"x-": top, "x+": Dirichlet(lambda x: start - x)},
        )

    def by_finite_volumes(self, depth, start, end, cells, *, pond=None, rain=None):
        """The total heads at the ends of the cells, by BDF2 with half as many steps as cells."""
        h, power, x = depth / cells, max(1, 1 / (self.n - 1)), np.linspace(0, depth, cells + 1)
        widths = np.r_[h / 2, np.full(cells - 1, h)]

        def pressure(v):  # in `v`, the conductivity has a finite slope at saturation
            return np.r_[np.where(v < 0, -(np.abs(v) ** power), v) / self.alpha, start]

        def rows(v, before, dt):
            k, rise = self.k(p := pressure(v)), np.diff(p)
            mean = (k[1:] + k[:-1]) / 2  # the root makes it upstream where gravity dominates
            down = mean - np.sign(rise) * np.hypot(mean * rise / h, np.diff(k) / 2)
            found = self.water(p[:-1]) - before + dt * np.diff(down, prepend=rain or 0) / widths
            return found if rain else np.r_[v[0] - self.alpha * pond, found[1:]]

        def solved(v, before, dt):
            for _ in range(30):
                if abs(now := rows(v, before, dt)).max() < 1e-9:
                    return v
                bands, nudges = np.zeros((3, cells)), np.where(v < 0, -1e-7, 1e-7) * (1 + abs(v))
                for own in (np.arange(cells) % 3 == colour for colour in range(3)):
                    change = np.r_[0, rows(v + own * nudges, before, dt) - now, 0]
                    bands += own * np.array([change[:-2], change[1:-1], change[2:]]) / nudges
                most = (0.1 + abs(v)) / (2 * power)
                new = v - np.clip(solve_banded((1, 1), bands, now), -most, most)
                v = np.where((new * v < 0) & (abs(v) > 1e-8), 1e-9 * new, new)
            return None

        v = np.full(cells, -((-self.alpha * start) ** (1 / power)))
        v[0] = v[0] if rain else self.alpha * pond
        t, last, water, gain = 0, 1e-5 * end, self.water(pressure(v)[:-1]), 0
        while t < end * (1 - 1e-12):
            dt = min(1.2 * last, 2 * end / cells, end - t)
            while True:
                ratio = dt / last
                before = water + ratio**2 / (1 + 2 * ratio) * gain
                if (new := solved(v, before, dt * (1 + ratio) / (1 + 2 * ratio))) is not None:
                    break
                dt /= 2
                assert dt > 1e-14 * end
            v, t, last, gain = new, t + dt, dt, self.water(pressure(new)[:-1]) - water
            water = water + gain
        return x, pressure(v) - x


# Carsel and Parrish, Water Resources Research 24 (1988), 755.
SOILS = {
    "sand": Soil(0.385, 14.5, 2.68, 8.25e-5),
    "sandy loam": Soil(0.345, 7.5, 1.89, 1.23e-5),
    "loam": Soil(0.352, 3.6, 1.56, 2.89e-6),
    "silt": Soil(0.426, 1.6, 1.37, 6.94e-7),
    "clay loam": Soil(0.315, 1.9, 1.31, 7.22e-7),
    "clay": Soil(0.312, 0.8, 1.09, 5.56e-7),
}
