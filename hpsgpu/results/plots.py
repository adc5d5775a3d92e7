"""Pictures of snapshots, resampled spectrally so that they show no trace of the grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import real_number, whole_number
from .._extras import require
from ..geometry import limiting
from ..geometry.meshes.forest import Forest
from . import mesh_painters, painters
from .files import replacing
from .header import Header
from .painters import Style

Cuts = tuple[float | None, ...]  # where to slice each axis
Limits = dict[int, tuple[float, float]]  # the range of each component
_MOST_LINES = 7


@dataclass(frozen=True)
class Panel:
    """One component, and in 3D one slice: the axis that it cuts, and where."""

    component: int
    cut: tuple[int, float] | None


class View:
    """The panels that show a solution."""

    def __init__(
        self, header: Header, t: np.ndarray, u: Any, component: Any, member: int, cuts: Cuts
    ) -> None:
        self._header, self._grid, self._t, self._u = header, header.domain, t, u
        if not len(t):
            raise ValueError("There is no snapshot to draw: the run ended before its first output.")
        members, names = header.ensemble or 1, header.components or (0,)
        if whole_number(member, "member", least=0) >= members:
            raise ValueError(f"member must be below {members}, got {member}.")
        self._member = member
        if component is not None and component not in (*names, *range(len(names))):
            raise ValueError(f"component must be one of {names}, got {component!r}.")
        shown = [i for i, name in enumerate(names) if component in (None, name, i)]
        given = [(a, real_number(c, "xyz"[a])) for a, c in enumerate(cuts) if c is not None]
        if given and self._grid.ndim < 3:
            raise ValueError("x, y and z choose slices of a 3D solution. For a line, use at().")
        middles = list(enumerate(self._grid.extent.mean(axis=0).tolist()))
        slices = [*(given or middles)] if self._grid.ndim == 3 else [None]
        self._panels = [Panel(i, cut) for i in shown for cut in slices]
        self._painters = [self._painter(panel.cut) for panel in self._panels]
        self._columns = len(slices) if len(slices) > 1 else len(shown)

    def without_swings(self) -> "View":
        """Itself, but with straight lines between the points, for a solution that has a front."""
        for painter in self._painters:
            painter.interpolation = limiting.linear
        return self

    def _painter(self, cut: painters.Cut) -> painters.Painter:
        if isinstance(self._grid, Forest):
            return mesh_painters.painter(self._grid, cut)
        return painters.painter(self._grid, cut)

    def plot(self, t: float | None, ax: Any, leaves: bool, style: dict[str, Any]) -> Any:
        if t is not None:
            frames = [int(np.abs(self._t - real_number(t, "t")).argmin())]
        elif self._grid.ndim == 1:
            frames = sorted(set(np.linspace(0, len(self._t) - 1, _MOST_LINES).round().astype(int)))
        else:
            frames = [len(self._t) - 1]
        if ax is None:
            ax = self._new_axes(require("matplotlib.pyplot", "plot").figure)
        axes = np.ravel(ax)
        if len(axes) != len(self._panels):
            raise ValueError(
                f"ax has {len(axes)} axes, but there are {len(self._panels)} panels to draw. Pass "
                "that many, or choose one with component= and, in 3D, x=, y= or z=."
            )
        self._draw(axes, frames, leaves, style, self._limits(frames))
        return axes[0] if len(axes) == 1 else axes

    def animate(self, path: Path, fps: float, leaves: bool, style: dict[str, Any]) -> None:
        fps = real_number(fps, "fps", above=0)
        writer = require("matplotlib.animation", "plot").PillowWriter(fps)
        axes = self._new_axes(require("matplotlib.figure", "plot").Figure)
        limits, figure = self._limits(range(len(self._t))), axes[0].figure
        artists = self._draw(axes, [0], leaves, style, limits)
        with replacing(path) as draft, writer.saving(figure, draft, dpi=90):
            for frame in range(len(self._t)):
                new = self._values(frame)
                drawn = zip(axes, artists, self._panels, self._painters, new, strict=True)
                for ax, artist, panel, painter, values in drawn:
                    ax.set_title(self._title(panel, frame))
                    painter.update(ax, artist, values, limits[panel.component])
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the panels would twitch with their titles

    def _new_axes(self, new_figure: Any) -> np.ndarray:
        rows = len(self._panels) // self._columns
        size = (5.6 if self._grid.ndim == 1 else 4.7) * self._columns, 3.9 * rows
        figure = new_figure(figsize=size, layout="compressed")
        for i, painter in enumerate(self._painters, start=1):
            figure.add_subplot(rows, self._columns, i, projection=painter.projection)
        return np.array(figure.axes)

    def _draw(
        self, axes: np.ndarray, frames: list[int], leaves: bool, style: Style, limits: Limits
    ) -> list[Any]:
        artists, by_frame = [], [self._values(frame) for frame in frames]
        for number, (ax, panel) in enumerate(zip(axes, self._panels, strict=True)):
            painter, own = self._painters[number], limits[panel.component]
            for frame, values in zip(frames, by_frame, strict=True):
                label = {"label": f"t = {self._t[frame]:.5g}"} if self._grid.ndim == 1 else {}
                artist = painter.draw(ax, values[number], own, label | style)
            if len(frames) > 1:
                ax.legend(fontsize="small")
            if self._grid.ndim == 1:
                ax.set_ylabel(self._name(panel))
            if leaves:
                painter.outline(ax)
            ax.set_title(self._title(panel, frames[0]) if len(frames) == 1 else "")
            artists.append(artist)
        return artists

    def _name(self, panel: Panel) -> str:
        name = (self._header.components or ("u",))[panel.component]
        name = name if isinstance(name, str) else f"u[{name}]"
        return f"|{name}|" if self._header.dtype.kind == "c" else name

    def _title(self, panel: Panel, frame: int) -> str:
        where = f", {self._grid.names[panel.cut[0]]} = {panel.cut[1]:.4g}" if panel.cut else ""
        return f"{self._name(panel)} at t = {self._t[frame]:.5g}{where}"

    def _values(self, frame: int) -> list[np.ndarray]:
        """What each panel shows of a snapshot."""
        state = np.reshape(self._u[frame], (self._header.ensemble or 1, -1, *self._grid.shape))
        pairs = zip(self._panels, self._painters, strict=True)
        own = state[self._member]
        pictures = [painter.resample(own[panel.component]) for panel, painter in pairs]
        return [np.abs(values) if np.iscomplexobj(values) else values for values in pictures]

    def _limits(self, frames: Any) -> Limits:
        """The range of each component over all its panels and these snapshots."""
        ranges = np.array([list(map(_extremes, self._values(frame))) for frame in frames])
        owners = np.array([panel.component for panel in self._panels])
        return {
            i: (ranges[:, owners == i, 0].min(), ranges[:, owners == i, 1].max()) for i in owners
        }


def _extremes(values: np.ndarray) -> tuple[float, float]:
    return np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
