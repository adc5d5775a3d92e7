"""Melting and wetting at random, on the grids that a user tries first."""

import warnings
from typing import NamedTuple

import numpy as np

from hpsgpu import DivergenceError, Grid, ResolutionWarning, solve

from .fronts import SOILS, Melting


class Outcome(NamedTuple):
    """The `error` is the largest, relative to the size of `u`. It is NaN if the run has failed."""

    name: str
    error: float
    estimate: float


def _spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _melting(random, leaves, p):
    stefan, width = _spread(random, 0.01, 100), _spread(random, 1e-4, 10)
    at, drive = random.choice([0, 273.15]), random.choice([-20, 20])
    far = at - np.sign(drive) * (width / 2 + _spread(random, 0.1, 10))
    slab = Melting(at + drive, far, at, width, 2e6, 2e6 * 20 / stefan, 2)
    grid, end = Grid((0, 0.5), leaves, p), 3600
    name = f"Stefan {stefan:.2g}, width {width:.1g}, {far:.4g} to {slab.wall:.4g}"
    x = np.linspace(0, 0.5, 2001)
    return name, slab.problem(grid), end, lambda: (x, slab.exact(x, end), 0 * x)


def _wetting(random, leaves, p):
    name = random.choice(list(SOILS))
    soil, start = SOILS[name], -_spread(random, 1, 30) / SOILS[name].alpha
    share, depth = random.uniform(0.2, 0.9), 1
    top = {"pond": 0.01} if random.random() < 0.5 else {"rain": share * soil.saturated}
    end = 0.25 * depth * (soil.room - soil.water(start)) / top.get("rain", 1.5 * soil.saturated)
    problem = soil.problem(Grid((0, depth), leaves, p), start, **top)
    name = f"{name} at {start:.2g} m, {next(iter(top))}"

    def right():
        (_, fine), (x, u) = (
            soil.by_finite_volumes(depth, start, end, n, **top) for n in (500, 250)
        )
        return x, fine[::2], abs(fine[::2] - u)

    return name, problem, end, right


def draw(seed):
    """A name, a problem, its end, `dt`, and what gives some points and the right values there."""
    random = np.random.default_rng(seed)
    leaves, p = int(random.choice([8, 16])), int(random.choice([8, 12]))
    name, problem, end, right = (_wetting if seed % 2 else _melting)(random, leaves, p)
    steps = int(random.choice([10, 30, 100])) if seed % 4 < 2 else None
    name = f"{name}, {leaves} x {p}, {steps or 'adaptive'} steps"
    return name, problem, end, steps and end / steps, right


def outcome(seed):
    name, problem, end, dt, right = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResolutionWarning)
        try:
            found = solve(problem, end, dt=dt)
        except DivergenceError:
            return Outcome(name, np.nan, np.nan)
    x, u, doubt = right()
    error = (abs(found.at(x)[-1] - u) - doubt.max()).max() / abs(u).max()
    return Outcome(name, error, found.stats["error"])
