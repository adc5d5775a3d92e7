"""What describes a solution besides its snapshots, and how files spell it.

Format 1, the same in NetCDF and Zarr: a variable `u` over `t`, then `member` and `component` where
there are any, then `x`, `y`, `z`; a coordinate for each of these; and flat attributes. Every
`(p - 1)`-th point of an axis is a leaf edge, which fixes the grid.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._version import __version__
from ..spectral.grid import AXES, Grid

FORMAT = 1
MARK = "hpsgpu_format"
_STATS = ("steps", "rejected", "factorizations", "backend", "tail")
_SETTINGS = ("method", "formulation", "t_start", "t_end", "dt", "rtol", "atol")


@dataclass(frozen=True)
class Header:
    """The shape of a state, and the settings of the run."""

    grid: Grid
    components: tuple[Any, ...] | None
    ensemble: int | None
    dtype: np.dtype
    settings: dict[str, Any]

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels along each axis of a state."""
        lead = {"member": self.ensemble and range(self.ensemble), "component": self.components}
        labels = {name: np.array(values) for name, values in lead.items() if values}
        return labels | dict(zip(AXES, self.grid.axes, strict=False))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        return tuple(map(len, self.coordinates.values()))

    def attributes(self, status: str, stats: Mapping[str, Any]) -> dict[str, Any]:
        """All else that a file holds."""
        periodic = [name for name, flag in zip(AXES, self.grid.periodic, strict=False) if flag]
        grid = {"p": self.grid.p, "periodic": " ".join(periodic) or "none"}
        return {
            MARK: FORMAT,
            "hpsgpu_version": __version__,
            **grid,
            **self.settings,
            "status": status,
            **stats,
        }


def read_header(
    attributes: Mapping[str, Any], coordinates: Mapping[str, np.ndarray], dtype: np.dtype
) -> tuple[Header, str, dict[str, Any]]:
    """The header, status and statistics in a file."""
    plain = {
        name: np.asarray(attributes[name]).item()
        for name in (*_STATS, *_SETTINGS)
        if name in attributes
    }
    p, names = int(attributes["p"]), [name for name in AXES if name in coordinates]
    periodic = [name in attributes["periodic"].split() for name in names]
    grid = Grid.from_breaks([coordinates[name][:: p - 1] for name in names], p, periodic)
    for name, axis in zip(names, grid.axes, strict=True):
        found = coordinates[name]
        if found.shape != axis.shape or np.abs(found - axis).max() > 0.1 * np.diff(axis).min():
            raise ValueError(f"its {name} coordinates are not those of a grid with p = {p}")
    components = tuple(coordinates["component"].tolist()) if "component" in coordinates else None
    ensemble = len(coordinates["member"]) if "member" in coordinates else None
    settings, stats = ({n: plain[n] for n in group if n in plain} for group in (_SETTINGS, _STATS))
    return Header(grid, components, ensemble, dtype, settings), attributes["status"], stats
