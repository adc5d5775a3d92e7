"""What describes a solution besides its snapshots, and how files spell it.

Format 1, the same in NetCDF and Zarr: a variable `u` over `t`, then `member` and `component` where
there are any, then `x`, `y`, `z`; a coordinate for each of these; and flat attributes. Every
`(p - 1)`-th point of an axis is a leaf edge, which fixes the grid.

Format 2 is for grids that are no plain box. The axes have their own names, and the variables
`points` and `holes` give each point's Cartesian position and the hole that it lies in.

Format 3 is for meshes, whose axes are `leaf`, `i`, `j`, `k`; `meshfile` has their variables. It is
also for grids with regions: the variable `regions` marks the points in each.

Format 4 is for runs with scalars. The variable `scalars` is over `t`, any `member`, and `scalar`.

Any of them may have the variable `outflow` over `t`, `member`, `component` and `wall`, which a
release that does not know it passes over. The attribute `run` then says what the run's walls were.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._version import __version__
from ..geometry.coordinates import CARTESIAN
from ..geometry.domain import Domain
from ..geometry.kinds import Space, geometry_of
from ..geometry.meshes.forest import Forest
from ..model.statement import Statement
from . import meshfile

FORMAT = 4
MARK, RUN = "hpsgpu_format", "run"
STATS = ("steps", "rejected", "factorizations", "iterations", "solver", "backend",
         "tail", "error", "monotone", "route", "residual")  # fmt: skip
SETTINGS = ("method", "formulation", "t_start", "t_end", "dt", "rtol", "atol", "refine")
# How the CF conventions mark time. Its unit is the user's, and xarray would decode one to dates.
TIME = {"axis": "T", "standard_name": "time"}

Variable = tuple[tuple[str, ...], np.ndarray]  # its dimensions and values


@dataclass(frozen=True)
class Header:
    """The shape of a state, and the settings of the run.

    Attributes:
        keys: Those of the argument `boundary`.
        stepwise: The numbers of the components that may jump between leaves.
        scalars: Their names.
    """

    grid: Space
    components: tuple[Any, ...] | None
    ensemble: int | None
    dtype: np.dtype
    settings: dict[str, Any]
    keys: tuple[str, ...] = ()
    stepwise: tuple[int, ...] = ()
    scalars: tuple[str, ...] = ()
    scalar_dtype: type = float

    @classmethod
    def of(
        cls, grid: Space, statement: Statement, dtype: np.dtype, settings: dict[str, Any]
    ) -> Self:
        """That of a run of this problem."""
        scalars = statement.scalars.names if statement.scalars else ()
        kind = (
            complex if statement.scalars and np.iscomplexobj(statement.scalars.initial) else float
        )
        lead = grid, statement.components, statement.ensemble, dtype, settings
        return cls(*lead, statement.keys, tuple(statement.stepwise), scalars, kind)

    @property
    def domain(self) -> Domain | Forest:
        return geometry_of(self.grid)

    @property
    def format(self) -> int:
        """The oldest that can hold it, so that earlier releases open what they can."""
        domain = self.domain
        if self.scalars:
            return 4
        return 3 if isinstance(domain, Forest) or domain.regions else 1 if domain.is_box else 2

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels along each axis of a state."""
        lead = {"member": self.ensemble and range(self.ensemble), "component": self.components}
        labels = {name: np.array(values) for name, values in lead.items() if values}
        return labels | self.domain.labels

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        return tuple(map(len, self.coordinates.values()))

    @property
    def series(self) -> dict[str, dict[str, np.ndarray]]:
        """For each of the `Series`, the labels along its axes after time."""
        domain, axes = self.domain, self.domain.labels
        lead = {name: labels for name, labels in self.coordinates.items() if name not in axes}
        walls = [
            keys[0] if isinstance(domain, Domain) else ", ".join(keys)
            for keys in domain.wall_names.keys
        ]
        found = {"outflow": lead | {unused("wall", axes): np.array(walls, str)}}
        if self.scalars:
            members = {name: labels for name, labels in lead.items() if name == "member"}
            found["scalars"] = members | {unused("scalar", axes): np.array(self.scalars)}
        return found

    @property
    def series_shapes(self) -> dict[str, tuple[int, ...]]:
        """Their shapes at one time."""
        return {name: tuple(map(len, axes.values())) for name, axes in self.series.items()}

    def variables(self, series: Mapping[str, np.ndarray]) -> dict[str, Variable]:
        """Those that a file has for these `series`. A closed surface has no walls to list."""
        found: dict[str, Variable] = {}
        for name, axes in self.series.items():
            last, labels = list(axes.items())[-1]
            if name in series and labels.size:
                found[last] = (last,), labels
                found[unused(name, self.domain.labels)] = ("t", *axes), series[name]
        return found

    @property
    def description(self) -> dict[str, Any]:
        """The attribute `run`. By its `shape`, a file that was cropped is known."""
        names, domain = self.components or (0,), self.domain
        return {
            "keys": list(self.keys),
            "stepwise": [names[i] for i in self.stepwise],
            "shape": list(domain.shape),
        }

    @property
    def geometry(self) -> dict[str, Variable]:
        """The variables that describe a grid which is no plain box."""
        domain, variables = self.domain, {}
        if isinstance(domain, Forest) or domain.is_curved:
            dimensions = unused("direction", domain.labels), *domain.labels
            variables["points"] = dimensions, np.array(self.grid.points())
        if isinstance(domain, Forest):
            return variables | meshfile.variables(domain)
        if domain.regions:
            marks = np.array(list(domain.regions.values()), np.int8)
            for axis, size in enumerate(domain.shape, start=1):
                marks = marks.take(np.arange(size) // (domain.p - 1), axis, mode="clip")
            dimensions = unused("region", domain.names), *domain.names
            variables[unused("regions", domain.names)] = dimensions, marks
        if domain.holes is not None:
            labels = domain.holes
            for axis, size in enumerate(domain.shape):  # each point takes the larger of its leaves'
                sides = [(np.arange(size) - k) // (domain.p - 1) for k in (0, 1)]
                labels = np.maximum(*(labels.take(leaf, axis, mode="clip") for leaf in sides))
            variables["holes"] = domain.names, np.where(domain.inside, 0, labels).astype(np.int16)
        return variables

    def attributes(self, status: str, stats: Mapping[str, Any]) -> dict[str, Any]:
        """All else that a file holds."""
        versions = {MARK: self.format, "hpsgpu_version": __version__}
        return {
            **versions,
            **self._of_grid(),
            **self.settings,
            "status": status,
            **stats,
            RUN: json.dumps(self.description),
        }

    def _of_grid(self) -> dict[str, Any]:
        domain = self.domain
        if isinstance(domain, Forest):
            described = meshfile.description(domain)
            return {"p": domain.p, "axes": " ".join(domain.labels), meshfile.ATTRIBUTE: described}
        periodic = [name for name, flag in zip(domain.names, domain.periodic, strict=True) if flag]
        grid = {"p": domain.p, "periodic": " ".join(periodic) or unused("none", domain.names)}
        if self.format > 1:
            grid["coordinate_system"] = domain.coordinates.kind
            grid["axes"] = " ".join(domain.names)
            grid["hole_names"] = json.dumps(domain.hole_names)
        if domain.regions:
            grid["region_names"] = json.dumps(list(domain.regions))
        return grid


def unused(name: str, axes: Collection[str]) -> str:
    """A `name` of ours, with underscores added until none of the user's `axes` has it."""
    return unused(f"{name}_", axes) if name in axes else name


def axis_names(attributes: Mapping[str, Any]) -> tuple[str, ...]:
    """Those that the axes in a file can have."""
    return tuple(attributes["axes"].split()) if "axes" in attributes else CARTESIAN
