"""Regions that users give as a test on positions, and that must consist of whole leaves."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import ResolutionWarning, warn
from . import chebyshev
from .base import Geometry, Named
from .domain import Domain

_INSET = 1e-7  # of a leaf's width: a region may end this near its edge
_ROUNDING = 1e-11  # of the coordinates; or this near
_SAMPLES = 17  # along each axis of a leaf
_BISECTIONS = 40


class OfPosition:
    """A user's function of position, bound by name. Messages call it `label`."""

    result = "a number"

    def __init__(self, function: Any, label: str, domain: Named) -> None:
        offered = domain.coordinates.offered
        wanted = f"a function of {', '.join(offered)} that is {self.result}"
        if not callable(function):
            raise TypeError(f"{label} must be {wanted}; got {function!r}.")
        parameters = inspect.signature(function).parameters.values()
        self._names = [p.name for p in parameters if p.default is p.empty]
        unknown = [name for name in self._names if name not in offered]
        if unknown:
            raise TypeError(f"{label} has the parameter {unknown[0]!r}, but must be {wanted}.")
        self._function, self._label, self._domain = function, label, domain

    def __call__(self, point: Sequence[np.ndarray]) -> np.ndarray:
        dense = [np.array(c) for c in np.broadcast_arrays(*point)]
        values = np.asarray(self._function(**self._domain.named(dense, self._names)))
        return np.broadcast_to(values, dense[0].shape)


class Region(OfPosition):
    """One that is true or false."""

    result = "true or false"

    def holds(self, point: Sequence[np.ndarray]) -> np.ndarray:
        """Whether it does at these points."""
        verdict = self(point)
        if verdict.dtype != bool:
            raise TypeError(
                f"{self._label} must return true or false, as in `lambda x: x < 0`; got "
                f"{verdict.dtype} values."
            )
        return verdict

    def covers(self, place: Callable[[np.ndarray], Sequence[np.ndarray]], rank: int) -> np.ndarray:
        """Whether it holds on each of some leaves or faces, which have `rank` axes.

        `place` gives their coordinates `(cells, count)` at places `(rank, count)` in [-1, 1].
        """
        line = chebyshev.points(_SAMPLES) * (1 - 2 * _INSET)
        cube = (len(line),) * rank
        point = place(line[np.indices(cube).reshape(rank, len(line) ** rank)])
        verdicts = self.holds(point)
        at_centre = verdicts[:, verdicts.shape[1] // 2]
        cut = (verdicts != at_centre[:, None]).any(axis=1)
        if cut.any():
            differs, (is_on_rim, is_rounding) = (
                verdicts != at_centre[:, None],
                _rim(np.array(point)),
            )
            cut = (differs & ~is_on_rim).any(axis=1)
            if not cut.any() and (differs & ~is_rounding).any():
                advice = self._advice(np.reshape(point, (len(point), -1, *cube)), verdicts)
                warn(
                    f"{self._label} ends just inside a leaf, and is taken to end on its edge. A "
                    f"thin layer there is lost. {advice}",
                    ResolutionWarning,
                )
        if cut.any():
            ends = np.array(place(np.tile([-1.0, 1.0], (rank, 1))))[:, cut.argmax()]
            where = self._domain.describe_box(ends.min(axis=1), ends.max(axis=1))
            advice = self._advice(np.reshape(point, (len(point), -1, *cube)), verdicts)
            raise ValueError(
                f"{self._label} cuts through the leaf at {where}, but must end on leaf edges. "
                + advice
            )
        return np.asarray(at_centre)

    def _advice(self, point: np.ndarray, verdicts: np.ndarray) -> str:
        """The edges that would fit, by bisection between neighbours that disagree."""
        domain, verdicts = self._domain, verdicts.reshape(point.shape[1:])
        edges: dict[str, str] = {}
        for axis in range(1, verdicts.ndim):
            below = np.nonzero(np.diff(verdicts, axis=axis))
            above = tuple(i + (a == axis) for a, i in enumerate(below))
            low, high = (np.array([c[index] for c in point]) for index in (below, above))
            if not low.size:
                continue
            moving = int(abs(high - low)[:, 0].argmax())
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                same = self.holds(list(middle)) == verdicts[below]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            if not isinstance(domain, Domain):
                return f"Give the mesh a point at {domain.describe_point(low[:, 0].tolist())}."
            extent = np.ptp(domain.breaks[moving])
            found = np.unique(np.round(low[moving], 9 - int(np.log10(extent)))) + 0.0
            if len(found) > 8:
                return "Its outline is curved or slanted: follow it with a mapping in coordinates=."
            edges[domain.names[moving]] = ", ".join(f"{edge:.9g}" for edge in found)
        listed = " and ".join(f"{name} = {places}" for name, places in edges.items())
        return f"With Grid.from_breaks, put edges at {listed}."


def _rim(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of some cells' samples are outermost; and which of those rounding can put outside."""
    slack = _ROUNDING * abs(point).max(axis=(1, 2), keepdims=True)
    low, high = point.min(axis=2, keepdims=True), point.max(axis=2, keepdims=True)
    is_near = np.minimum(point - low, high - point) <= slack
    is_near &= high - low > 0.1 * (high - low).max(axis=0)
    return is_near.any(axis=0), (is_near & (_INSET * (high - low) <= 10 * slack)).any(axis=0)


def by_name(given: Any, argument: str, example: str) -> dict[str, Any]:
    """An argument that maps names to things, or is `None`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by name, as in {example}; got {given!r}.")
    for name in given:
        if not isinstance(name, str) or name in ("", "*"):
            raise ValueError(f"{argument} has the name {name!r}. Use a string other than '*'.")
    return dict(given)


def marked_regions(
    given: Any, count: int, holds: Callable[[Any, str], np.ndarray]
) -> dict[str, np.ndarray]:
    """The argument `regions`, as marks on so many cells. `holds` tells where a function does."""
    found = {}
    for name, each in by_name(given, "regions", "{'core': lambda x: x < 0.1}").items():
        label, marks = f"The region {name!r}", np.zeros(count, bool)
        if callable(each):
            marks = holds(each, label)
        elif (numbers := np.ravel(list(each) if np.iterable(each) else each)).size:
            is_mask = numbers.dtype == bool and numbers.size == count
            if not (
                is_mask or (numbers.dtype.kind in "iu" and np.isin(numbers, range(count)).all())
            ):
                raise ValueError(
                    f"{label} must be a function of position, or numbers of cells from 0 to "
                    f"{count - 1}; got {each!r}."
                )
            marks[numbers] = True
        if not marks.any():
            raise ValueError(f"{label} holds no cell. Check its units, or leave it out.")
        found[name] = np.array(marks)
    return found


def require_regions(domain: Geometry, names: Sequence[str], whose: str) -> None:
    """Refuse `names` that are no regions, or regions that share a leaf."""
    known = domain.leaf_regions
    for name in names:
        if name not in known:
            listed = ", ".join(repr(each) for each in known if each != "*")
            remedy = f"The regions are {listed}."
            if not listed:
                remedy = f"This {domain.noun} has none: name them with its argument regions=."
            raise ValueError(f"{whose} has the unknown region {name!r}. {remedy}")
    for first, second in combinations((name for name in names if name != "*"), 2):
        if (both := known[first] & known[second]).any():
            raise ValueError(
                f"{whose} has the regions {first!r} and {second!r}, which overlap in the leaf at "
                f"{domain.describe_leaf_number(int(both.argmax()))}. Give each leaf to only one."
            )


def labels_of(domain: Geometry, names: Sequence[str]) -> np.ndarray:
    """For each leaf, the number among `names` of its region, or -1. `"*"` takes what is left."""
    known = domain.leaf_regions
    labels = np.full(len(known["*"]), -1)
    for name in sorted(names, key=lambda name: name != "*"):
        labels[known[name]] = list(names).index(name)
    return labels


def require_partition(domain: Geometry, names: Sequence[str], whose: str) -> None:
    """Refuse regions that do not hold each leaf once."""
    require_regions(domain, names, whose)
    if "*" in names and list(names).index("*") not in labels_of(domain, names):
        warn(
            f"{whose} has a value for '*', but its other regions hold all leaves. If that is for a "
            "thin layer, give it leaves of its own; otherwise leave it out."
        )
    if (gap := (labels_of(domain, names) < 0) & domain.leaf_regions["*"]).any():
        leaf = int(gap.argmax())
        own = [repr(n) for n, marks in domain.leaf_regions.items() if marks[leaf] and n != "*"]
        raise ValueError(
            f"{whose} has no value for the leaf at {domain.describe_leaf_number(leaf)}. Give one "
            f"for {''.join(f'its region {name}, or for ' for name in own[:1])}'*', which is the "
            "rest."
        )
