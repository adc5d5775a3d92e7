"""Problems that can be stated in any units of length, of time and of each component."""

from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, pi, sin

from hpsgpu import Dirichlet, Flux, Grid, Neumann, Operator, Problem, Robin

CLOSED = Flux(0)


@dataclass(frozen=True)
class Units:
    """What the length 1, the time 1 and the value 1 of each component are called."""

    length: float = 1
    time: float = 1
    values: tuple = (1, 1, 1, 1)
    has_bystander: bool = False  # a last component that has nothing to do with the others


@dataclass(frozen=True)
class Plain:
    """A system in units of 1. Functions take `x` and a list `u`; `boundary` has `(kind, value)`."""

    diffusion: list  # per equation, a dict from components to a number or a function of `u`
    initial: list
    boundary: list
    implicit: object = None
    nonlinear: object = None
    capacity: list = None
    source: object = None
    drift: float = 0  # of the first component
    end: float = 1
    shape: tuple = (3, 12)
    coordinates: str = None
    ndim: int = 1

    def stated(self, units):
        """The problem in these units. Each equation has those of its component over the time."""
        length, time, values = units.length, units.time, units.values
        count, extra = len(self.initial), units.has_bystander
        sizes = [*values[:count], *values[-1:] * extra]

        def plain(u):
            return [u[i] / values[i] for i in range(count)]

        def scaled(function, factor):
            return (
                (lambda u: factor * function(plain(u))) if callable(function) else factor * function
            )

        def term(function):
            def rates(u):
                own = zip(function(plain(u)), values, strict=False)
                return [each * size / time for each, size in own] + [0] * extra

            return function and rates

        def wall(i, kind, value):
            per_unit = {Dirichlet: 1, Neumann: 1 / length, Flux: length / time, Robin: 1}[kind]
            given = scaled(value, values[i] * per_unit)
            return Robin(1, length, given) if kind is Robin else kind(given)

        def operator(i, j, given):
            drift = [self.drift * length / time] + [0] * (self.ndim - 1) if i == j == 0 else None
            return Operator(scaled(given, length**2 / time * values[i] / values[j]), drift=drift)

        def field(given, size):
            return (lambda x: size * given(x / length)) if callable(given) else size * given

        source = self.source and (
            lambda t, x: (
                [
                    each * size / time
                    for each, size in zip(self.source(t / time, x / length), values, strict=False)
                ]
                + [0] * extra
            )
        )
        sides = ("r-", "r+") if self.coordinates else ("x-", "x+")
        boundary = [
            own and {"*": CLOSED} | {s: wall(i, *c) for s, c in zip(sides, own, strict=True) if c}
            for i, own in enumerate(self.boundary)
        ]
        operators = [
            {j: operator(i, j, given) for j, given in own.items()} or None
            for i, own in enumerate(self.diffusion)
        ]
        capacity = [scaled(each, 1) for each in self.capacity or [1] * count]
        initial = [field(*pair) for pair in zip([*self.initial, 300], sizes, strict=False)]
        return Problem(
            Grid([(0, length)] * self.ndim, *self.shape, coordinates=self.coordinates),
            operators + [Operator(3e5 * length**2 / time)] * extra,
            components=len(sizes),
            initial=initial,
            boundary=boundary + [Dirichlet(300 * sizes[-1])] * extra,
            capacity=capacity + [1] * extra,
            source=source,
            implicit=term(self.implicit),
            nonlinear=term(self.nonlinear),
        )


def _bump(x):
    return 1 + cos(pi * x) / 2


SHUT = [None, None]
PLAIN = {
    "a quench from nothing": Plain([{0: 1}], [0], [[(Dirichlet, 1), None]], end=0.2),
    "a late source": Plain([{0: 1}], [0], [SHUT], source=lambda t, x: [t**4 * _bump(x)]),
    "a chain": Plain(
        [{0: 1}, {1: 0.1}, {2: 0.3}],
        [_bump, 0, 0],
        [SHUT, SHUT, SHUT],
        nonlinear=lambda u: [-3 * u[0], 3 * u[0] - u[1] ** 2, u[1] ** 2],
    ),
    "uptake": Plain(
        [{0: 1}],
        [0],
        [[None, (Robin, 1)]],
        implicit=lambda u: [-4 * u[0] / (0.5 + u[0])],
        coordinates="spherical",
    ),
    "a stiff approach": Plain([{0: 1}], [0], [SHUT], implicit=lambda u: [1e5 * (2 - exp(u[0]))]),
    "radiation": Plain(
        [{0: lambda u: 1 + u[0]}],
        [1],
        [[(Dirichlet, 1), (Flux, lambda u: 0.1 - 2 * u[0] ** 4)]],
        capacity=[lambda u: 2 + u[0] ** 2],
    ),
    "stored heat": Plain([{0: 1}], [_bump], [SHUT], capacity=[lambda u: 1 + u[0] ** 2], drift=1),
    "binding": Plain(
        [{0: 1}, {}],
        [_bump, 0],
        [SHUT, None],
        implicit=lambda u: [-(r := 50 * (u[0] * (1 - u[1]) - u[1])), r],
    ),
    "ions": Plain(
        [{0: 1, 2: lambda u: u[0]}, {1: 1, 2: lambda u: -u[1]}, {2: 0.05}],
        [1, 1, 0],
        [SHUT, SHUT, [(Dirichlet, -0.5), (Dirichlet, 0.5)]],
        capacity=[1, 1, 0],
        implicit=lambda u: [0, 0, u[0] - u[1]],
        end=0.1,
    ),
    "a blend": Plain(
        [{1: 1}, {0: 0.02}],
        [lambda x: 0.1 + 0.3 * cos(pi * x), 0],
        [SHUT, SHUT],
        capacity=[1, 0],
        implicit=lambda u: [0, u[1] - u[0] ** 3 + u[0]],
        end=0.1,
        shape=(4, 14),
    ),
    "terms that cancel": Plain(
        [{0: 1}, {1: 1}],
        [1 / 3, 0],
        [[(Dirichlet, 1 / 3), None], [(Dirichlet, 0), None]],
        nonlinear=lambda u: [0, 3 * u[0] - 1],
    ),
    "stiff terms that cancel": Plain(
        [{0: lambda u: 1 + u[0]}, {1: 1}],
        [1 / 3, 0],
        [[(Dirichlet, 1 / 3), None], [(Dirichlet, 0), None]],
        implicit=lambda u: [sin(3 * u[0] - 1), np.expm1(3 * u[0] - 1) - 100 * u[1]],
    ),
    "a square": Plain(
        [{0: 1}, {0: 0.3, 1: 0.5}],
        [_bump, 0],
        [[(Neumann, 0), (Dirichlet, 0.5)], [None, (Dirichlet, 0)]],
        implicit=lambda u: [-u[0] * u[1], u[0] ** 2 - u[1]],
        end=0.1,
        shape=(2, 9),
        ndim=2,
    ),
    "too coarse": Plain(
        [{0: 1e-3}], [0], [[(Dirichlet, 1), None]], implicit=lambda u: [-u[0]], shape=(2, 7)
    ),
}
