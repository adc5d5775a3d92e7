"""The result of a run."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from .._extras import require
from ..backend import Ranks, host
from ..geometry import kinds, measures
from ..geometry.grid import Grid
from . import netcdf, paraview, plots, store
from .files import checked_path
from .header import TIME, Header
from .series import Series

_BATCH = 200_000  # values in the snapshots that are measured together


class Solution:
    """Snapshots of a run. Made by `solve` and `load`.

    Attributes:
        t: The times.
        u: The snapshots, `(time, [member], [component], *grid.shape)`, on the host. From a
            streamed store they are read as they are indexed. `None` on ranks other than 0.
        grid: The `Grid` or `Mesh`. After `refine`, it is one mesh for all snapshots.
        components: The components' names (their numbers, if unnamed), or `None`.
        ensemble: The number of members, or `None`.
        scalars: By name, the values of each `Scalar`, `(time, [member])`.
        status: `"finished"`, or `"stopped"` if the run ended before its end time.
        stats: `steps`, `rejected`, `factorizations`, `iterations`, `solver` and `backend`;
            `error`, an estimate of the error in space, relative to each component's largest value;
            and `tail`, the largest of the snapshots' last Chebyshev coefficients, likewise.
            `monotone` is the share of all leaves and steps that took monotone fluxes, at a front.
            `steady` adds `route` and `residual`.

    Examples:
        >>> solution.u.shape
        (2, 45)
    """

    _series: Mapping[str, np.ndarray] = MappingProxyType({})

    def __init__(
        self,
        t: np.ndarray,
        u: Any,
        header: Header,
        status: str,
        stats: dict[str, Any],
        series: Series | None = None,
    ) -> None:
        self._series = series or {}
        self.t, self.u, self.stats = t, u, stats
        self.status = "finished" if status == "finished" else "stopped"
        self.grid, self.components, self.ensemble = header.grid, header.components, header.ensemble
        self._header = header

    def __repr__(self) -> str:
        span = f" from t={self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else ""
        named = {"components": self.components, "ensemble": self.ensemble}
        shown = "".join(f", {name}={value}" for name, value in named.items() if value)
        count = f"{len(self.t)} snapshot{'s' * (len(self.t) != 1)}"
        return (
            f"Solution({count}{span} on {self.grid}{shown}, "
            f"{self._header.dtype}, {self.status} after {self.stats['steps']} steps)"
        )

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        values = self._series.get("scalars", np.empty(0))
        return dict(zip(self._header.scalars, np.moveaxis(values, -1, 0), strict=False))

    @property
    def _snapshots(self) -> Any:
        if self.u is None:
            raise ValueError("The snapshots are on rank 0. Do this only where comm.rank == 0.")
        return self.u

    def _view(self, component: Any, member: int, cuts: plots.Cuts) -> plots.View:
        view = plots.View(self._header, self.t, self._snapshots, component, member, cuts)
        may_jump = (
            self._header.stepwise and self._header.domain.regions and isinstance(self.grid, Grid)
        )
        return view.without_swings() if self._has_fronts or may_jump else view

    @property
    def _has_fronts(self) -> bool:
        return bool(self.stats.get("monotone"))

    def at(self, x: Any, y: Any = None, z: Any = None) -> np.ndarray:
        """Every snapshot at these axes' coordinates: `(time, [member], [component], *points)`.

        Unlike `grid.interpolate`, it does not swing beside a front that has taken monotone fluxes,
        nor where a component that does not diffuse jumps between two leaves.

        Examples:
            >>> solution.at(0.5).round(4)
            array([1.    , 0.3727])
        """
        u, domain = self._snapshots, self._header.domain
        plain = partial(kinds.interpolate, domain, point=(x, y, z), is_limited=self._has_fronts)

        def at(values: np.ndarray) -> np.ndarray:
            found, axis = plain(values), values.ndim - domain.rank - 1
            for i in self._header.stepwise:
                index: Any = (*[slice(None)] * axis, i) if self.components else ...
                found[index] = plain(values[index], may_jump=True)
            return np.asarray(found)

        if isinstance(u, np.ndarray) or not len(u):
            return np.asarray(at(u))
        return np.array(list(map(at, u)))

    def total(self, name: str | None = None) -> np.ndarray:
        """The integral of `u` over a wall, a region or the domain: `(time, [member], [component])`.

        It uses the interior points of the leaves, which is the sum that the scheme conserves. So
        between closed walls it stays constant to rounding, even on a coarse grid. `Grid.integrate`
        uses all points, and differs from it by the error of the grid.

        Examples:
            >>> solution.total().round(4)
            array([0.6366, 0.2373])
        """
        if name is not None:
            return self._measured(name, is_mean=False)
        domain = self._header.domain
        return self._by_snapshot(partial(kinds.total, domain))

    def mean(self, name: str | None = None) -> np.ndarray:
        """`total`, divided by the volume or the area.

        Examples:
            >>> solution.mean("x+").round(4)
            array([0., 0.])
        """
        return self._measured(name, is_mean=True)

    def _by_snapshot(self, measure: Callable[[np.ndarray], Any]) -> np.ndarray:
        u, lead = self._snapshots, self._header.shape[: -self._header.domain.rank]
        if isinstance(u, np.ndarray) and len(u):
            batches = np.array_split(u, min(len(u), 1 + u.size // _BATCH))
            return np.concatenate([measure(batch) for batch in batches])
        return np.reshape([measure(snapshot) for snapshot in u], (len(self.t), *lead))

    def _measured(self, name: str | None, *, is_mean: bool) -> np.ndarray:
        domain = self._header.domain
        layout = kinds.layout_of(domain, host(), Ranks())
        leaves, weights = measures.integral(layout, name, self._header.keys, is_mean=is_mean)
        points = layout.points(np.hstack(layout.sorted_points[:2]), leaves)
        index, weights = (
            np.ravel_multi_index(points, domain.shape)[weights != 0],
            weights[weights != 0],
        )
        return self._by_snapshot(
            lambda u: u.reshape(*u.shape[: -domain.rank], -1).take(index, -1) @ weights
        )

    def outflow(self, wall: str | None = None) -> np.ndarray:
        """The flux out through a wall, integrated over it: `(time, [member], [component])`.

        The flux is `n . (drift u - diffusion grad u)`, as the scheme conserves it. What a
        `velocity` carries is no part of it.

        Args:
            wall: A key of `boundary`, or any other name of a wall. By default all walls.

        Examples:
            >>> solution.outflow("x+").round(3)
            array([3.142, 1.171])
        """
        walls = measures.open_walls(self._header.domain, wall, self._header.keys)
        if "outflow" not in self._series:
            raise ValueError(
                "This solution has no outflow. That takes the coefficients, so it is recorded "
                "during the run. An earlier release of hpsgpu began this one, or its file was "
                "cropped. Run it again; mean and total need only the snapshots."
            )
        return np.asarray(self._series["outflow"][..., walls].sum(axis=-1))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `u`, `outflow` and any `scalars`. Its attributes are the settings.

        Examples:
            >>> last = solution.to_xarray().u.sel(t=0.1)
        """
        xarray, coordinates = require("xarray", "io"), {"t": self.t, **self._header.coordinates}
        variables = {"u": (tuple(coordinates), np.asarray(self._snapshots))} | self._header.geometry
        variables |= self._header.variables(self._series)
        attributes = self._header.attributes(self.status, self.stats)
        return xarray.Dataset(variables, coordinates | {"t": ("t", self.t, TIME)}, attributes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (`.nc`), Zarr (`.zarr`) or a ParaView time series (`.pvd`).

        An earlier file of that name is replaced, once the new one is whole.

        Examples:
            >>> solution.save("rod.nc")
        """
        target = checked_path(path, "path", (".nc", ".zarr", ".pvd"))
        if target.suffix.lower() == ".pvd":
            paraview.write(target, self._header, self.t, self._snapshots)
        else:
            writer = netcdf.write if target.suffix.lower() == ".nc" else store.write
            attributes = self._header.attributes(self.status, self.stats)
            writer(target, self._header, attributes, self.t, self._snapshots, dict(self._series))

    def plot(
        self,
        t: float | None = None,
        *,
        ax: Any = None,
        component: int | str | None = None,
        member: int = 0,
        leaves: bool = False,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        **style: Any,
    ) -> Any:
        """Draw lines in 1D, an image in 2D and slices in 3D; the modulus of a complex field.

        Args:
            t: Draw the snapshot nearest this time. By default the last; in 1D, up to seven.
            ax: Matplotlib axes to draw on, one for each panel. By default a new figure.
            component: Draw only this one. By default all, side by side.
            member: The member of an ensemble to draw.
            leaves: Outline the leaves.
            x: In 3D, where to slice the first axis. By default through the middle of each axis.
            y: Likewise.
            z: Likewise.
            **style: Passed to Matplotlib's `plot` or `imshow`; on a curved grid, `pcolormesh`;
                on a mesh, `tripcolor`.

        Returns:
            The axes; an array of them if there are several panels.

        Examples:
            >>> ax = solution.plot(leaves=True)
        """
        view = self._view(component, member, (x, y, z))
        return view.plot(t, ax, leaves, style)

    def animate(
        self,
        path: str | os.PathLike[str],
        *,
        fps: float = 12,
        component: int | str | None = None,
        member: int = 0,
        leaves: bool = False,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        **style: Any,
    ) -> None:
        """Write a GIF with a frame per snapshot, all on one scale. The options are `plot`'s.

        Examples:
            >>> solution.animate("rod.gif")
        """
        view = self._view(component, member, (x, y, z))
        view.animate(checked_path(path, "path", (".gif",)), fps, leaves, style)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a `.nc` file or `.zarr` store that `Solution.save` or `solve(output=...)` wrote.

    Raises:
        ValueError: If it is damaged, is not hpsgpu's, or comes from a later release.

    Examples:
        >>> solution.save("rod.zarr")
        >>> hps.load("rod.zarr").t
        array([0. , 0.1])
    """
    source = checked_path(path, "path", (".nc", ".zarr"))
    if not source.exists():
        raise FileNotFoundError(f"There is no file {source}.")
    found = (netcdf.read if source.suffix.lower() == ".nc" else store.read)(source)
    return Solution(found.t, found.u, found.header, found.status, found.stats, found.series)
