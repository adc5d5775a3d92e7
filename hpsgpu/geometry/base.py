"""What the rest of the package knows of a `Grid` or a `Mesh`."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .coordinates import Coordinates

# Entries of an array of a geometry's `shape`, as one array of indices per axis. They broadcast.
Points = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class WallNames:
    """The walls by their numbers, and the keys of `boundary` that reach them.

    Attributes:
        labels: What messages call each wall.
        keys: For each wall, the names that it has. `"*"` is among them if that serves it.
        periodic: The walls that are none, since they lie across a periodic axis.
        collapsed: Those that have no area.
        inner: Those that have leaves on both sides. They are walls only where a condition cuts.
        open: Those that need a condition.
    """

    labels: tuple[str, ...]
    keys: tuple[tuple[str, ...], ...]
    periodic: frozenset[int]
    collapsed: frozenset[int]
    inner: frozenset[int]
    open: frozenset[int]

    def called(self, key: str) -> frozenset[int]:
        """The walls that have this name."""
        return frozenset(number for number, own in enumerate(self.keys) if key in own)

    @property
    def valid(self) -> list[str]:
        """All keys: first the walls' own, then those that several share, and last `"*"`."""
        ranked = sorted((own.index(key), n, key) for n, own in enumerate(self.keys) for key in own)
        return [*dict.fromkeys(key for *_, key in ranked if key != "*"), "*"]


class Named:
    """Points by the names of their `coordinates`. That is the *own* system of a geometry."""

    coordinates: Coordinates

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates

    def cartesian(self, point: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The position in space of points whose own coordinates broadcast."""
        return self.coordinates.to_cartesian(point)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of its own coordinates."""
        return self.coordinates.names

    def named(self, point: Sequence[np.ndarray], wanted: Collection[str]) -> dict[str, np.ndarray]:
        """The `wanted` ones among the coordinates of `point`, Cartesian ones included."""
        found = dict(zip(self.names, point, strict=True))
        if any(name in wanted and name not in found for name in self.coordinates.cartesian):
            found = dict(zip(self.coordinates.drawn, self.cartesian(point), strict=True)) | found
        return {name: values for name, values in found.items() if name in wanted}

    def describe_box(self, low: np.ndarray, high: np.ndarray) -> str:
        """Where a leaf with these bounds lies, for messages."""

        def interval(a: float, b: float) -> str:
            digits = next((n for n in range(4, 16) if f"{a:.{n}g}" != f"{b:.{n}g}"), 4)
            return f"[{a:.{digits}g}, {b:.{digits}g}]"

        places = zip(self.names, low, high, strict=True)
        return ", ".join(f"{name} in {interval(a, b)}" for name, a, b in places)

    def describe_point(self, point: Sequence[float]) -> str:
        """Where a point lies, for messages."""
        return ", ".join(f"{name} = {c:.6g}" for name, c in zip(self.names, point, strict=True))


class Geometry(Named, ABC):
    """Leaves in space, with the names of their coordinates and walls.

    Attributes:
        p: Points per leaf and axis.
        periodic: Per coordinate.
        noun: What messages call it.
        smaller_leaves: What they name as the means to those, as `new_edges` is for a jump.
    """

    p: int
    periodic: tuple[bool, ...]
    regions: Mapping[str, np.ndarray] | None
    noun: str
    smaller_leaves: str
    new_edges: str

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The number of a leaf's axes."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of an array with a value at each point."""

    @property
    @abstractmethod
    def labels(self) -> dict[str, np.ndarray]:
        """The names of that array's axes, and the labels along them."""

    @property
    @abstractmethod
    def wall_names(self) -> WallNames:
        """Its walls."""

    @property
    @abstractmethod
    def extent(self) -> np.ndarray:
        """The least and the greatest of each of its own coordinates, `(2, names)`."""

    @property
    @abstractmethod
    def is_curved(self) -> bool:
        """Whether the axes of any leaf are other than x, y and z."""

    @property
    @abstractmethod
    def span(self) -> int:
        """About how many points lie along a line across it."""

    @property
    def outside(self) -> np.ndarray | None:
        """Which entries of an array belong to no leaf, if any do."""
        return None

    @abstractmethod
    def at(self, points: Points) -> tuple[np.ndarray, ...]:
        """The own coordinates of these entries."""

    @property
    @abstractmethod
    def leaf_regions(self) -> Mapping[str, np.ndarray]:
        """By name, which leaves belong to each region. `"*"` has all that are present."""

    @abstractmethod
    def describe_leaf_number(self, number: int) -> str:
        """Where one of those leaves lies, for messages."""

    def cut_by(self, keys: Collection[str]) -> "Geometry":
        """The same, once the inner walls with these names have a condition."""
        return self

    @property
    def rank(self) -> int:
        """The number of axes of an array."""
        return len(self.shape)
