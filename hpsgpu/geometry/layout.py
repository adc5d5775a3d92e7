"""The leaves of one rank and the faces that join them, as plain tables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np

from ..backend import Array, Backend, Ranks
from . import chebyshev
from .base import Geometry, Points
from .leaf import Leaf, host_leaf
from .metric import Metric
from .partition import Lattice
from .regions import labels_of
from .traces import sort_points


@dataclass(frozen=True)
class Sites:
    """Where users' values are wanted: arrays are read at `points`, functions at `coordinates`.

    If there are regions, `leaves` has the number of each site's leaf, as in `leaf_regions`.
    """

    domain: Geometry
    points: Points
    coordinates: tuple[np.ndarray, ...]
    leaves: np.ndarray | None = None

    @classmethod
    def at(cls, domain: Geometry, points: Points, leaves: np.ndarray | None = None) -> Sites:
        """Exactly at `points`."""
        return cls(domain, points, domain.at(points), leaves)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each site."""
        return np.broadcast(*self.coordinates).shape

    def named(self, wanted: Collection[str]) -> dict[str, np.ndarray]:
        """The `wanted` coordinates, by name."""
        return self.domain.named(self.coordinates, wanted)

    def by_region(self, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray, Sites]]:
        """For each region that has any: their flat numbers, and those sites in one row."""
        assert self.leaves is not None
        labels = np.broadcast_to(labels_of(self.domain, names)[self.leaves], self.shape).ravel()
        for number, name in enumerate(names):
            if (index := np.flatnonzero(labels == number)).size:
                points, coordinates = (
                    tuple(np.broadcast_to(a, self.shape).ravel()[None, index] for a in each)
                    for each in (self.points, self.coordinates)
                )
                yield name, index, Sites(self.domain, points, coordinates)


@dataclass(frozen=True, eq=False)
class SideMatrices:
    """The sides whose points are not those of their face, as when they run the other way.

        values on the side = values on the face @ to_side,
        flux on the face  += flux on the side @ to_face.

    The scheme conserves if `to_face` keeps the integral of the flux. A wall's side has no matrix.

    Attributes:
        sides: Their numbers, `leaf * layout.sides + side`.
        to_side: `(sides, face_size, face_size)`.
        to_face: The same shape.
    """

    sides: np.ndarray
    to_side: np.ndarray
    to_face: np.ndarray


@dataclass(frozen=True, eq=False)
class ContactSides:
    """The sides whose values need not be those of their face, in the order of their contacts.

    The side across from each is the *holder* of that face, and has the face's own values.

    Attributes:
        sides: Their numbers, as in `SideMatrices`.
        contact: The number of each one's contact.
        is_first: Whether it lies in the first region of that.
        face: The number of its face, among those of all ranks' contacts.
        holders: For each of those faces, the number of its holder; -1 if another rank has that.
        mortars: The matrices of all these sides, if any has one.
    """

    sides: np.ndarray
    contact: np.ndarray
    is_first: np.ndarray
    face: np.ndarray
    holders: np.ndarray
    mortars: SideMatrices | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout(ABC):
    """The leaves that this rank holds, in any order, and each turned in any way.

    A leaf has `2 * ndim` *sides*: the lower and the upper one across each of its own axes. Sides
    that touch share a *face*. Values are stored by leaf, as `interior (..., leaves, interior_size)`
    and `faces (..., leaves, faces_size)`, so each side has its own copy of its face's values.

    Attributes:
        faces: `(leaves, sides)`, the number of each side's face. All ranks use the same numbers.
        walls: `(leaves, sides)`, the number of each side's wall; -1 where there is a neighbour.
        scales: Per axis of the leaves, `2 / width`, as `(leaves or 1, 1)`.
        metric: At the interior and then the face points; `None` if those axes are x, y and z.
        leaf_shape: How users' functions see the axis of leaves. Its product is their number.
        side_matrices: For the sides that have one.
        contacts: Set if the problem has any, on whichever rank.
        lattice: Set if the leaves are a box in C order. Solvers can then take short cuts.
    """

    domain: Geometry
    backend: Backend
    ranks: Ranks
    faces: np.ndarray
    walls: np.ndarray
    scales: tuple[np.ndarray, ...]
    metric: Metric | None
    leaf_shape: tuple[int, ...]
    side_matrices: SideMatrices | None = None
    contacts: ContactSides | None = None
    lattice: Lattice | None = None
    _leaves: dict[np.dtype, Leaf] = field(default_factory=dict, init=False)

    p: int = field(init=False)
    ndim: int = field(init=False)
    count: int = field(init=False)
    sides: int = field(init=False)
    interior_size: int = field(init=False)
    face_size: int = field(init=False)
    faces_size: int = field(init=False)

    # Whether faces lie just where users put them. Those of a mesh may be rounded or fitted.
    has_exact_faces: ClassVar[bool] = True

    def __post_init__(self) -> None:
        (count, sides), p, ndim = self.faces.shape, self.domain.p, self.domain.ndim
        face = (p - 2) ** (ndim - 1)
        vars(self).update(p=p, ndim=ndim, count=count, sides=sides, face_size=face)
        vars(self).update(interior_size=(p - 2) * face, faces_size=sides * face)

    def repeated(self, copies: int) -> Layout:
        """So many copies of its leaves, one after another, which do not touch."""

        def tiled(values: np.ndarray, axis: int = 0) -> np.ndarray:
            is_shared = values.shape[axis] < self.count
            return values if is_shared else np.concatenate([values] * copies, axis)

        def shifted(numbers: np.ndarray, apart: int) -> np.ndarray:
            return np.concatenate([numbers + copy * apart for copy in range(copies)])

        def matrices(given: SideMatrices | None) -> SideMatrices | None:
            if given is None:
                return None
            both = (np.concatenate([each] * copies) for each in (given.to_side, given.to_face))
            return SideMatrices(shifted(given.sides, self.faces.size), *both)

        metric, contacts = self.metric, self.contacts
        if metric:
            metric = Metric(tiled(metric.volume), {k: tiled(f) for k, f in metric.gradient.items()})
        if contacts:
            contacts = ContactSides(
                shifted(contacts.sides, self.faces.size),
                np.tile(contacts.contact, copies),
                np.tile(contacts.is_first, copies),
                shifted(contacts.face, len(contacts.holders)),
                shifted(contacts.holders, self.faces.size),
                matrices(contacts.mortars),
            )
        return replace(
            self,
            faces=shifted(self.faces, 1 + self.faces.max()),
            walls=tiled(self.walls),
            scales=tuple(map(tiled, self.scales)),
            metric=metric,
            leaf_shape=(copies * self.count,),
            side_matrices=matrices(self.side_matrices),
            contacts=contacts,
            lattice=None,
            **self._places(copies),
        )

    @abstractmethod
    def _places(self, copies: int) -> dict[str, Any]:
        """For `repeated`: the fields that say where the leaves lie."""

    @cached_property
    def at_contacts(self) -> np.ndarray:
        """`(leaves, sides)`: whether a side is one of its `contacts`, or the holder of one."""
        found = np.zeros(self.faces.shape, bool)
        if self.contacts:
            found.flat[self.contacts.sides] = True
            found.flat[self.contacts.holders[self.contacts.holders >= 0]] = True
        return found

    @cached_property
    def may_jump(self) -> np.ndarray:
        """The same for the former alone."""
        sides = self.contacts.sides if self.contacts else np.empty(0)
        return np.isin(np.arange(self.faces.size), sides).reshape(self.faces.shape)

    @property
    def sharers(self) -> int:
        """How many ranks share the backend's memory."""
        return 1 if self.backend.is_device else self.ranks.neighbours

    def free_bytes(self) -> float:
        """This rank's share of the backend's free memory."""
        return self.backend.free_bytes() / self.sharers

    def leaf(self, dtype: Any) -> Leaf:
        """The reference leaf for backend arrays of `dtype`."""
        dtype = np.dtype(dtype)
        if not self.backend.is_device:
            return host_leaf(self.p, self.ndim, dtype)
        if dtype not in self._leaves:
            self._leaves[dtype] = Leaf(self.p, self.ndim, self.backend, dtype)
        return self._leaves[dtype]

    def leaf_for(self, values: np.ndarray) -> Leaf:
        """The reference leaf for this host array."""
        return host_leaf(self.p, self.ndim, values.dtype)

    def split(self, x: Array) -> tuple[Array, Array]:
        """Copies of the interior and of the faces of a state `(..., interior + faces)`."""
        return x[..., : self.interior_size].copy(), x[..., self.interior_size :].copy()

    @cached_property
    def volume(self) -> np.ndarray:
        """`J`, the volume per unit of the coordinates, at the interior points."""
        if self.metric is None:
            return np.ones((1, 1))
        return compact(self.metric.volume[:, : self.interior_size])

    @cached_property
    def stretch(self) -> Any:
        """On the backend: by what share `J` varies in each leaf. That raises a flux's degree."""
        if self.metric is None:
            return 0
        volume = self.metric.volume
        return self.backend.asarray(np.ptp(volume, axis=1) / volume.max(axis=1), np.float32)

    @cached_property
    def gradient(self) -> dict[tuple[int, int], np.ndarray]:
        """`G[c, a]`, such that `du/dx_c = sum_a G[c, a] D_a u`, with `D` on the reference leaf."""
        if self.metric is None:
            return {(axis, axis): scale for axis, scale in enumerate(self.scales)}
        return {(c, a): compact(f * self.scales[a]) for (c, a), f in self.metric.gradient.items()}

    def derivative(self, name: str) -> dict[int, np.ndarray]:
        """By axis, the row of `gradient` for a derivative such as `"ux"`."""
        coordinates, found = self.domain.coordinates, dict[int, np.ndarray]()
        if name[1:] in coordinates.directions:
            direction = coordinates.directions.index(name[1:])
            return {a: f for (c, a), f in self.gradient.items() if c == direction}
        point = self.domain.at(self.points(np.hstack(self.sorted_points[:2])))
        shares = coordinates.unit_vector(name[1:], point)
        for (c, a), factor in self.gradient.items():
            found[a] = found.get(a, 0) + shares[c] * factor
        return {a: factor for a, factor in found.items() if factor.any()}

    @cached_property
    def face_weights(self) -> np.ndarray:
        """The quadrature on the faces `(leaves, faces_size)`, per unit of their coordinates."""
        line = chebyshev.inner_weights(self.p)
        unit = line[np.indices((len(line),) * (self.ndim - 1))].prod(axis=0).ravel()
        sizes = np.hstack(np.broadcast_arrays(*self.scales)) / reduce(np.multiply, self.scales)
        found = np.kron(sizes.repeat(2, axis=1), unit[None])
        return np.broadcast_to(found, (self.count, self.faces_size))

    @cached_property
    def area(self) -> np.ndarray:
        """The area of the faces per unit of the coordinates, `(leaves or 1, faces_size)`."""
        if self.metric is None:
            return np.ones((1, self.faces_size))
        crossed = np.arange(self.faces_size) // (2 * self.face_size)
        areas = (self.on_faces(self.metric.area(axis)) for axis in range(self.ndim))
        return np.asarray(sum(each * (crossed == axis) for axis, each in enumerate(areas)))

    def on_faces(self, values: Array) -> Array:
        """The face points of an array on the interior and face points."""
        return values if values.shape[-1] == 1 else values[..., self.interior_size :]

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature on the interior points. Closed walls conserve this sum."""
        unit = reduce(np.multiply.outer, [chebyshev.inner_weights(self.p)] * self.ndim).ravel()
        weights = unit * self.volume / reduce(np.multiply, self.scales)
        return np.broadcast_to(weights, (self.count, self.interior_size))

    @property
    def sorted_points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions `(ndim, count)` within a leaf of its interior, face and corner points."""
        return sort_points(self.p, self.ndim)

    @property
    @abstractmethod
    def wavenumbers(self) -> list[np.ndarray]:
        """Per axis of the reference leaf, about that of a wave as long as the domain."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The least and the greatest coordinates of each leaf, `(2, coordinates, leaves)`."""

    @abstractmethod
    def points(self, within: np.ndarray, leaves: Any = slice(None)) -> Points:
        """The entries `(leaves, count)` at the positions `within (ndim, [leaves], count)`."""

    @abstractmethod
    def coordinates(self, unit: np.ndarray, leaves: Any = slice(None)) -> list[np.ndarray]:
        """The coordinates `(leaves, count)` of places `unit (ndim, [leaves], count)` in [-1, 1]."""

    @abstractmethod
    def folded_coordinates(self, unit: np.ndarray) -> list[np.ndarray]:
        """`folded` of `coordinates` for places inside all leaves."""

    @abstractmethod
    def sites(self, within: np.ndarray) -> Sites:
        """These points of every leaf. Those on a face lie a rounding error inside their leaf."""

    def folded(self, values: np.ndarray) -> np.ndarray:
        """From `(leaves, count)` to what broadcasts to `(1, *leaf_shape, count)`.

        Axes along which nothing changes are cut, so `sin(x)` is not evaluated again for each `y`.
        """
        cut = compact(values.reshape(1, *self.leaf_shape, -1))
        return cut.repeat(values.shape[-1] // cut.shape[-1], -1)

    @cached_property
    def interior_sites(self) -> Sites:
        """The interior points, `folded`."""
        points = tuple(map(self.folded, self.points(self.sorted_points[0])))
        return Sites.at(self.domain, points, self._folded_labels)

    def sites_inside(self, unit: np.ndarray) -> Sites:
        """Places `unit (ndim, count)` inside all leaves, likewise."""
        return Sites(self.domain, (), tuple(self.folded_coordinates(unit)), self._folded_labels)

    @property
    def _folded_labels(self) -> np.ndarray | None:
        return None if self.labels is None else self.folded(self.labels)

    @cached_property
    def labels(self) -> np.ndarray | None:
        """`Sites.leaves`, as `(leaves, 1)`."""
        return self.leaf_numbers[:, None] if self.domain.regions else None

    @property
    @abstractmethod
    def leaf_numbers(self) -> np.ndarray:
        """Those of its leaves in `Geometry.leaf_regions`."""

    @property
    def wall_numbers(self) -> np.ndarray:
        """`walls`, with the inner ones that have no condition."""
        return self.walls

    def describe(self, leaf: int) -> str:
        """Where a leaf lies, for messages."""
        return self.domain.describe_box(*self.bounds[:, :, leaf])


def compact(values: Array) -> Array:
    """`values` with every axis along which it is constant cut to length 1."""
    corner = (0,) * values.ndim
    for axis, length in enumerate(values.shape if values.size else ()):
        if length > 1 and values[corner] == values[*corner[:axis], -1, *corner[axis + 1 :]]:
            first = values[*(slice(None),) * axis, :1]
            if (values == first).all():
                values = first.copy()
    return values
