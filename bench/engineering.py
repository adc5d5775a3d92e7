"""What contacts, measures and scalars add to a run, beside the same run without them."""

import sys
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

import hpsgpu as hps
from hpsgpu import ByRegion, Contact, Dirichlet, Flux, Operator, Problem, Robin, Scalar

from .tools import race, report

HALVES = {"left": lambda x: x < 0.5, "right": lambda x: x > 0.5}
SIZES = {1: [(16, 12)], 2: [(8, 12), (32, 12)], 3: [(4, 8)]}  # leaves an axis, and p


def boxes():
    for ndim, sizes in SIZES.items():
        for leaves, p in sizes:
            yield (
                f"{leaves}^{ndim} leaves, p = {p}",
                hps.Grid([(0, 1)] * ndim, leaves, p, regions=HALVES),
            )


def two_materials(grid, **more):
    """It starts smoothly, so that no run warns."""
    operator = Operator(ByRegion({"left": 1, "right": 0.2}))
    walls = {"x-": Dirichlet(lambda t: t**4), "x+": Robin(2, 1, 0)} | {"*": Flux(0)}
    return Problem(grid, operator, initial=0, boundary=walls, **more)


def row(name, works):
    without, added = race(works)
    return {
        "size": name,
        "without, s": without,
        "with, s": added,
        "adds, %": 100 * (added / without - 1),
    }


def contacts():
    paste = {("left", "right"): Contact(resistance=0.3)}
    for name, grid in boxes():
        for kind, space in (("Grid", grid), ("Mesh", hps.Mesh.from_grid(grid))):

            def run(space=space, **more):
                return hps.solve(two_materials(space, **more), 1, 0.01)

            assert run(interfaces=paste).stats["iterations"] == 0
            yield row(f"{kind} of {name}", [run, partial(run, interfaces=paste)])


def measures():
    """The run records each outflow in any case. `bench.against` shows what that costs."""
    for name, grid in boxes():

        def run(grid=grid):
            return hps.solve(two_materials(grid), 10, 0.1, t_eval=np.linspace(0.1, 10, 100))

        def measured():
            solution = run()
            return solution.outflow("x+"), solution.mean("x+"), solution.total("left")

        yield row(name, [run, measured])


def heated(grid, t_eval=None, **more):
    walls = {"x-": Robin(2, 1, 0), "x+": more.pop("wall")} | {"*": Flux(0)}
    problem = Problem(grid, Operator(lambda u: 1 + u**2), initial=0, boundary=walls, **more)
    return hps.solve(problem, 1, 0.01, t_eval=t_eval)


def scalars():
    """A bath, a controller and a meter; beside their own courses, given as functions of time."""
    three = {
        "bath": Scalar(0, lambda state: state.outflow("x+"), capacity=2),
        "power": Scalar(0, lambda t, state: 20 * (t**3 - state.mean("left"))),
        "energy": Scalar(0, lambda power: power),
    }
    given = {"wall": Dirichlet(lambda bath: bath), "source": lambda power: power, "scalars": three}
    times = (1 - np.cos(np.linspace(0, np.pi, 40))) / 2
    courses = heated(next(boxes())[1], times, **given).scalars
    bath, power = (
        Polynomial.fit(times, courses[name], list(range(4, 11)), [-1, 1])
        for name in ("bath", "power")
    )
    known = {"wall": Dirichlet(lambda t: bath(t)), "source": lambda t: power(t)}
    for name, grid in boxes():
        works = [partial(heated, grid, **each) for each in (known, given)]
        plain, bordered = (work() for work in works)
        assert abs(plain.u - bordered.u).max() < 1e-4
        counts = " and ".join(str(each.stats["factorizations"]) for each in (plain, bordered))
        yield row(name, works) | {"factorizations": counts}


if __name__ == "__main__":
    for study in (contacts, measures, scalars):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            report(study.__name__, list(study()))
