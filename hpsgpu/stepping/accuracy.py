"""How far off the steps with monotone fluxes are, in space and in time."""

from typing import NamedTuple

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.roughness import Flags, Roughness
from ..iterative.fronts.newton import FrontNewton
from .monotone import Taken

# The constants are fitted to problems with known solutions.
_OF_BEND = 1 / 3  # the usual error at a kink, as a share of the largest, which is the bend
_IF_OBLIQUE = 1.5  # times that, where slopes across the edges are limited
_OF_LEAP = 3  # the error of a step over a steep `stored`, in units of its embedded estimate
_OF_EXCESS = 0.2  # the error that a share of false diffusion makes, as a share of the range
_LEVEL, _LEAST_SPAN = 1e-4, 0.03  # of its size: a range that is none; and the least that counts
_FLAT = 1e-6  # of the mean slope of `stored`
_SETTLED = 10  # errors fade faster once `u` would take this many runs to cross its range
_LEAST_BEND = 1e-4  # of the range of `stored`
_CELLS = 2  # the cells' worth that the fronts may misplace, by a step's estimate


class Accuracy(NamedTuple):
    """That of one step. Errors are relative to the size of each component, and on the host.

    Attributes:
        fronts: As in `Taken`, and so is `monotone`.
        in_space: `(leaves, axes)`, in the worst component and member. It is 0 in spectral leaves.
        smearing: The error that upwind fluxes would make, if all steps were like this one.
        outside: The estimated error in time, in the leaves that hold no front.
        at_fronts: That in the others, as a share of what a step may have.
        span: The range of `u`, in the component where that is least. Temperatures in kelvin need
            the leaves and steps that they would in degrees Celsius.
    """

    fronts: Flags
    monotone: Flags
    in_space: np.ndarray
    smearing: float
    outside: float
    at_fronts: float
    span: float

    def share(self, equation: Equation) -> float:
        """That of all ranks' leaves which were monotone."""
        counts = equation.layout.ranks.total(np.array([self.monotone.sum(), self.monotone.size]))
        return float(counts[0] / counts[1])


def accuracy(
    taken: Taken, equation: Equation, roughness: Roughness, newton: FrontNewton
) -> Accuracy:
    """That of the latest step.

    Point by point, the error in time at a front is as large as the front, and says only that it has
    crossed a cell. So there it is summed, and compared with what a cell of the front holds.
    """
    layout, (x, held), factors, m = equation.layout, taken.end, newton.factors, equation.shape[-1]
    upload, ranks = equation.backend.asarray, layout.ranks
    size = np.maximum(equation.largest(x), equation.scales.floor(1e-6, 1e9))
    fronts, monotone = upload(taken.fronts[..., None]), upload(taken.monotone[..., None])
    share = _OF_BEND * (_IF_OBLIQUE if newton.jacobian.two_point.is_oblique else 1)
    in_space = share * to_host((roughness.bends(x) * monotone / size).max(axis=(0, 1)))

    rows = equation.backend.zeros(x.shape, x.dtype)
    rows[..., :m] = taken.error * factors.volume
    if not equation.stored:
        rows[..., :m] = factors.times_masses(rows[..., :m])
    # Where `stored` is flat, `u` may jump in time, and forgets its error at once.
    least = _FLAT * equation.spread(held) * bool(equation.stored)
    lasts = factors.own_masses * equation.spread(x) > least
    outside = equation.largest(factors.respond(rows)[..., :m] * (~fronts & lasts))
    outside = float((outside / np.maximum(size, equation.scales.peak)).max())

    weights = newton.conservation.weights * fronts
    worth = roughness.bends(held).max(axis=-1, keepdims=True) * (_CELLS / layout.p)
    worth = worth + _LEAST_BEND * (equation.spread(held) + 1e-3 * equation.largest(held)) / layout.p
    sums = np.stack([(each * weights).sum(axis=(2, 3)) for each in (abs(taken.error), worth)])
    missed, allowed = ranks.total(to_host(sums))
    at_fronts = float((missed / (allowed + 1e-300)).max())
    smearing = float(ranks.maximum(_smearing(x / size, taken.monotone, newton)))
    spans = to_host(equation.spread(x) / size)
    span = max(float(spans.min(where=spans > _LEVEL, initial=1)), _LEAST_SPAN)
    return Accuracy(taken.fronts, taken.monotone, in_space, smearing, outside, at_fronts, span)


def _smearing(x: Array, monotone: Flags, newton: FrontNewton) -> float:
    found = 0.0
    for i, excess in newton.jacobian.two_point.excess.items() if monotone.any() else ():
        ranges = to_host(x[i].max(axis=-1) - x[i].min(axis=-1))[monotone]
        shares = np.fmin(to_host(excess).reshape(-1, *excess.shape[-2:])[0].max(axis=-1), 1e6)
        found = max(found, _OF_EXCESS * float((shares[: len(ranges)] * ranges).max()))
    return found


class FrontRecord:
    """What such steps have done to a run, since `start`.

    Attributes:
        steps: Their number, each counted by the share of the leaves that were monotone.
        leaf: Where the latest had its `largest` error, on this rank.
        is_hasty: Whether that was mostly one in time.
    """

    def __init__(self, start: float) -> None:
        self._start, self.steps, self.leaf, self.is_hasty = start, 0.0, 0, False
        self.largest = self._worst = self._smeared = self._widest = 0.0
        self._latest, self._speed = 0.0, np.inf

    def add(self, t: float, dt: float, found: Accuracy, equation: Equation) -> None:
        """Take in a step that ends at `t`."""
        ranks = equation.layout.ranks
        self.steps += found.share(equation)
        self.largest = float(found.in_space.max())
        in_space = self._latest = float(ranks.maximum(self.largest))
        in_time = max(in_space * found.at_fronts / 10, found.outside / 5)
        self.leaf, self.is_hasty = int(found.in_space.max(axis=1).argmax()), in_time > 2 * in_space
        self._worst = max(self._worst, max(in_space, in_time) * (t - self._start))
        self._smeared += found.smearing * dt
        self._widest = max(self._widest, min(found.smearing, 3 * in_space))

    def add_leap(self, t: float, errors: np.ndarray, equation: Equation) -> None:
        """Take in the `errors`, by leaf, of a fixed step that has leapt over a steep `stored`."""
        error = _OF_LEAP * float(equation.layout.ranks.maximum(float(errors.max())))
        if error * (t - self._start) > self._worst:
            self._worst, self.is_hasty = error * (t - self._start), True
            self.leaf, self.largest = int(errors.argmax()), float(errors.max())

    def note_speed(self, speed: float, *, has_front: bool) -> None:
        """After any step: how fast it has changed `u`, relative to its range."""
        self._speed, self._latest = speed, self._latest * has_front

    def error(self, t: float) -> float:
        """At the time `t`. An earlier step has made the solution a little early or late.

        Under diffusion that fades like `1 / t`, and faster once the solution settles.
        """
        duration = max(t - self._start, 1e-300)
        earlier = max(self._worst / duration, min(self._smeared / duration, self._widest))
        return min(1, max(self._latest, earlier * min(1, _SETTLED * self._speed * duration)))
