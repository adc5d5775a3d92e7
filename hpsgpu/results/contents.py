"""From the variables in a file to a solution, even after xarray has turned or cropped them."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry import chebyshev
from ..geometry.coordinates import CARTESIAN, Coordinates, system
from ..geometry.grid import Grid, domain_of, grid_of
from ..geometry.meshes.mesh import Mesh, mesh_of
from ..geometry.shapes import with_collapsed_sides
from . import meshfile
from .header import RUN, SETTINGS, STATS, Header, Variable, axis_names, unused
from .series import Series


class ChangedError(ValueError):
    """A file was ours, but no longer holds whole leaves. The message says what was changed."""


@dataclass(frozen=True)
class Contents:
    """The arguments of a `Solution`."""

    t: np.ndarray
    u: Any
    header: Header
    status: str
    stats: dict[str, Any]
    series: Series


def native(values: Any) -> np.ndarray:
    """An array from a file, in this machine's byte order.

    The dtype does not spell that order out, as zarr's do, because netCDF4 warns of those.
    """
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        return array
    return array.astype(array.dtype.type, copy=False).view(array.dtype.type)


class Arrangement:
    """How the `dimensions` of `u` in a file map to ours. `variables` are all the others.

    Attributes:
        t: The times, ascending.
        is_ours: Whether `u` lies as we write it.
    """

    def __init__(
        self,
        attributes: Mapping[str, Any],
        dimensions: tuple[str, ...],
        variables: Mapping[str, Variable],
    ) -> None:
        self._attributes, self._dimensions, self._variables = attributes, dimensions, variables
        self._p, possible = int(attributes["p"]), axis_names(attributes)
        self._axes = [name for name in possible if name in dimensions]
        self._order = ["t", *(n for n in ("member", "component") if n in dimensions), *self._axes]
        for name in dimensions:
            if name not in self._order:
                raise ChangedError(f"u has the dimension {name!r}, which was added or renamed")
        for name in ("t", *self._axes):
            if name not in variables:
                raise ChangedError(f"the coordinate {name} was dropped, or reduced away")
        cut = [name for name in possible if name in variables and name not in dimensions]
        are_known = tuple(self._axes) == possible[: len(self._axes)]
        if not self._axes or (cut and "axes" in attributes) or not are_known:
            lost = cut or [name for name in possible if name not in dimensions]
            raise ChangedError(f"the axis {lost[0]} was cut to one point, reduced or renamed")
        sorted_by = "t", *self._axes
        self._sorting = {n: np.argsort(np.ravel(variables[n][1]), kind="stable") for n in sorted_by}
        self.t = np.ravel(variables["t"][1])[self._sorting["t"]].astype(float)
        in_order = all((np.diff(order) == 1).all() for order in self._sorting.values())
        self.is_ours = in_order and list(dimensions) == self._order

    def arrange(
        self, dimensions: tuple[str, ...], values: np.ndarray, order: list[str] | None = None
    ) -> np.ndarray:
        """A variable with its dimensions in our `order` (by default that of `u`), all ascending."""
        order = order or self._order
        if "t" in order and "t" not in dimensions:
            dimensions, values = ("t", *dimensions), values[None]
        values = values.transpose([dimensions.index(name) for name in order])
        for axis, name in enumerate(order):
            if name in self._sorting and not (np.diff(self._sorting[name]) == 1).all():
                values = values.take(self._sorting[name], axis)
        return np.ascontiguousarray(values)

    def contents(self, u: Any) -> Contents:
        """With the snapshots `u`, which are arranged already."""
        known = *STATS, *SETTINGS
        plain = {n: np.asarray(v).item() for n, v in self._attributes.items() if n in known}
        settings, stats = ({n: plain[n] for n in each if n in plain} for each in (SETTINGS, STATS))
        components = ensemble = None
        if "component" in self._order:
            components = tuple(range(u.shape[self._order.index("component")]))
            if "component" in self._variables:
                components = tuple(self._variables["component"][1].tolist())
        if "member" in self._order:
            ensemble = u.shape[1]
        space = self._mesh(u) if meshfile.ATTRIBUTE in self._attributes else self._grid(u)
        header = Header(space, components, ensemble, u.dtype, settings)
        run = json.loads(self._attributes.get(RUN, "{}"))
        stepwise = [
            i for i, name in enumerate(components or (0,)) if name in run.get("stepwise", ())
        ]
        names = self._variables.get(unused("scalar", self._axes), ((), np.empty(0)))[1]
        scalars = (
            tuple(np.ravel(names).tolist())
            if unused("scalars", self._axes) in self._variables
            else ()
        )
        header = replace(
            header, keys=tuple(run.get("keys", ())), stepwise=tuple(stepwise), scalars=scalars
        )
        series = self._series(header, is_cropped=run.get("shape") != list(header.domain.shape))
        return Contents(self.t, u, header, self._attributes["status"], stats, series)

    def _series(self, header: Header, *, is_cropped: bool) -> Series:
        """Those that it has whole. The outflow of a domain that was larger does not count."""
        found = {}
        for name, axes in header.series.items():
            order, shape = ["t", *axes], (len(self.t), *header.series_shapes[name])
            dimensions, values = self._variables.get(unused(name, self._axes), ((), np.empty(0)))
            lost = [each for each in order if each not in dimensions]
            if not shape[-1]:
                found[name] = np.empty(shape)
            elif (
                dimensions
                and values.size == math.prod(shape)
                and len(lost) + len(dimensions) == len(order)
            ):
                whole = values.reshape(*(1,) * len(lost), *values.shape)
                found[name] = self.arrange((*lost, *dimensions), whole, order)
        return {name: each for name, each in found.items() if name != "outflow" or not is_cropped}

    def _mesh(self, u: Any) -> Mesh:
        forest = meshfile.forest_from(
            self._attributes[meshfile.ATTRIBUTE],
            self._p,
            lambda name: self._geometry(name, list(meshfile.DIMENSIONS[name])),
            lambda: self._geometry("points", ["direction", *self._axes]),
        )
        if u.shape[-len(self._axes) :] != forest.shape or not meshfile.is_whole(forest):
            raise ChangedError("some of its leaves, or of their points, were dropped")
        return mesh_of(forest)

    def _grid(self, u: Any) -> Grid:
        p, ndim = self._p, len(self._axes)
        periodic = [name in self._attributes["periodic"].split() for name in self._axes]
        for axis in range(ndim) if isinstance(u, np.ndarray) and u.size else ():
            ends = u.take([0, -1], axis - ndim)  # a crop no longer wraps round
            gap = np.abs(np.diff(ends, axis=axis - ndim))
            periodic[axis] &= not (gap > 1e-6 * np.nanmax(np.abs(u), initial=0)).any()
        box = domain_of(Grid.from_breaks([self._breaks(name) for name in self._axes], p, periodic))
        kind = self._attributes.get("coordinate_system", "cartesian")
        if kind == "mapped":
            points = self._geometry("points", [unused("direction", self._axes), *self._axes])
            coordinates = Coordinates(kind, tuple(self._axes), CARTESIAN[: len(points)])
            box = replace(box, coordinates=coordinates, positions=points)
        else:
            box = replace(box, coordinates=system(kind, ndim))
        names = tuple(json.loads(self._attributes.get("hole_names", "[]")))
        if names:
            holes = self._geometry("holes", self._axes)[(slice(1, None, p - 1),) * ndim]
            if holes.any():
                box = replace(box, hole_names=names, holes=holes.astype(np.int16))
        if names := tuple(json.loads(self._attributes.get("region_names", "[]"))):
            order = [unused("region", self._axes), *self._axes]
            marks = self._geometry(unused("regions", self._axes), order) > 0
            by_leaf = marks[:, *(slice(1, None, p - 1),) * ndim]
            box = replace(box, regions=dict(zip(names, by_leaf, strict=True)))
        return grid_of(with_collapsed_sides(box))

    def _geometry(self, name: str, order: list[str]) -> np.ndarray:
        if name not in self._variables:
            raise ChangedError(f"the variable {name}, which describes its shape, was dropped")
        dimensions, values = self._variables[name]
        if dimensions.count("direction") > 1:  # older stores gave an axis this name as well
            dimensions = order[0], *dimensions[1:]
        return self.arrange(dimensions, values, order)

    def _breaks(self, name: str) -> np.ndarray:
        found, p = self._variables[name][1][self._sorting[name]], self._p
        edges, unit = found[:: p - 1], (chebyshev.points(p)[:-1] + 1) / 2
        expected = np.append(edges[:-1, None] + np.diff(edges)[:, None] * unit, edges[-1])
        whole = len(edges) > 1 and expected.shape == found.shape
        if not whole or np.abs(found - expected).max() > 0.1 * np.diff(expected).min():
            raise ChangedError(
                f"its {name} coordinates were cropped inside a leaf, thinned or resampled: they "
                f"are not those of whole leaves with p = {p}"
            )
        return np.asarray(edges)
