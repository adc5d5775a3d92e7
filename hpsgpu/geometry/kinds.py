"""The two kinds of geometry, a grid's and a mesh's: all that is done one way for each."""

from typing import Any

import numpy as np

from ..backend import Backend, Ranks
from . import calculus, chebyshev, tables
from .base import Geometry
from .domain import Domain
from .grid import Grid, domain_of, given_point, given_values
from .layout import Layout
from .meshes import calculus as mesh_calculus
from .meshes import tables as mesh_tables
from .meshes.forest import Forest
from .meshes.mesh import Mesh, forest_of
from .meshes.part import MeshPart
from .part import GridPart, Part

Space = Grid | Mesh


def geometry_of(grid: Any) -> Domain | Forest:
    """That of the argument `grid`."""
    if not isinstance(grid, Space):
        raise TypeError(
            f"grid must be an hpsgpu.Grid or an hpsgpu.Mesh, got {type(grid).__name__}."
        )
    return domain_of(grid) if isinstance(grid, Grid) else forest_of(grid)


def layout_of(domain: Geometry, backend: Backend, ranks: Ranks) -> Layout:
    """This rank's leaves."""
    if isinstance(domain, Forest):
        return mesh_tables.layout_of(domain, backend, ranks)
    assert isinstance(domain, Domain)
    return tables.layout_of(domain, backend, ranks)


def part_of(layout: Layout) -> Part:
    """The entries of users' arrays that they lie in."""
    if isinstance(layout, mesh_tables.MeshLayout):
        return MeshPart(layout)
    assert isinstance(layout, tables.GridLayout)
    return GridPart(layout)


def integrate(domain: Geometry, values: np.ndarray, unit: np.ndarray) -> Any:
    """The integral over the last axes, by the rule with the weights `unit` on `p` points."""
    if isinstance(domain, Forest):
        return mesh_calculus.integrate(domain, values, unit)
    assert isinstance(domain, Domain)
    return calculus.integrate(domain, values, unit)


def interpolate(
    domain: Geometry, u: Any, point: tuple[Any, ...], *, is_limited: bool, may_jump: bool = False
) -> Any:
    """As `Grid.interpolate`; see `limiting`."""
    values, targets = given_values(u, domain), given_point(domain.names, *point)
    if isinstance(domain, Forest):
        return domain.interpolate(values, targets, is_limited=is_limited)
    assert isinstance(domain, Domain)
    return calculus.interpolate(domain, values, targets, is_limited=is_limited, may_jump=may_jump)


def find(domain: Geometry, targets: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each point, its leaf's number in `leaf_regions` or -1, and its place in that leaf."""
    if isinstance(domain, Forest):
        target, leaf, unit = domain.find(targets)
        numbers, places = np.full(targets[0].size, -1), np.zeros((domain.ndim, targets[0].size))
        numbers[target[::-1]], places[:, target[::-1]] = leaf[::-1], unit[:, ::-1]
        return numbers, places
    assert isinstance(domain, Domain)
    (position, unit), outside = calculus.find(domain, targets)
    return np.where(
        outside, -1, np.ravel_multi_index(tuple(position.astype(int)), domain.leaves)
    ), unit


def delta(domain: Geometry, point: list[float]) -> np.ndarray:
    """As `Grid.delta`."""
    if isinstance(domain, Forest):
        return mesh_calculus.delta(domain, point)
    assert isinstance(domain, Domain)
    return calculus.delta(domain, point)


def total(domain: Geometry, values: np.ndarray) -> Any:
    """The integral from the interior points alone. This is the sum that the scheme conserves."""
    return integrate(domain, values, chebyshev.weights(domain.p, is_inner=True))
