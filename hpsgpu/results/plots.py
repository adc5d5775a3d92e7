"""Pictures of snapshots, resampled spectrally so that they show no trace of the grid."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import real_number, whole_number
from .._extras import require
from ..spectral.grid import AXES, stencil
from .files import replacing
from .header import Header

_MOST_LINES = 7


@dataclass(frozen=True)
class Panel:
    """One component, and in 3D one slice: the axis that it cuts, and where."""

    component: int
    cut: tuple[int, float] | None


class View:
    """The panels that show a solution."""

    def __init__(
        self,
        header: Header,
        t: np.ndarray,
        u: Any,
        component: Any,
        member: int,
        cuts: tuple[Any, ...],
    ) -> None:
        self._header, self._grid, self._t, self._u = header, header.grid, t, u
        if not len(t):
            raise ValueError("There is no snapshot to draw: the run ended before its first output.")
        members, names = header.ensemble or 1, header.components or (0,)
        if whole_number(member, "member", least=0) >= members:
            raise ValueError(f"member must be below {members}, got {member}.")
        self._member = member
        if component is not None and component not in (*names, *range(len(names))):
            raise ValueError(f"component must be one of {names}, got {component!r}.")
        shown = [i for i, name in enumerate(names) if component in (None, name, i)]
        given = [(a, real_number(c, AXES[a])) for a, c in enumerate(cuts) if c is not None]
        if given and self._grid.ndim < 3:
            raise ValueError("x, y and z choose slices of a 3D solution. For a line, use at().")
        middles = [(a, (edges[0] + edges[-1]) / 2) for a, edges in enumerate(self._grid.breaks)]
        slices = [*(given or middles)] if self._grid.ndim == 3 else [None]
        self._panels = [Panel(i, cut) for i in shown for cut in slices]
        self._columns = len(slices) if len(slices) > 1 else len(shown)

    def plot(self, t: float | None, ax: Any, leaves: bool, style: dict[str, Any]) -> Any:
        """See `Solution.plot`."""
        if t is not None:
            frames = [int(np.abs(self._t - real_number(t, "t")).argmin())]
        elif self._grid.ndim == 1:
            frames = sorted(set(np.linspace(0, len(self._t) - 1, _MOST_LINES).round().astype(int)))
        else:
            frames = [len(self._t) - 1]
        axes = (
            self._new_axes(require("matplotlib.pyplot", "plot").figure)
            if ax is None
            else np.ravel(ax)
        )
        if len(axes) != len(self._panels):
            raise ValueError(
                f"ax has {len(axes)} axes, but there are {len(self._panels)} panels to draw. Pass "
                "that many, or choose one with component= and, in 3D, x=, y= or z=."
            )
        self._draw(axes, frames, leaves, style, self._limits(frames))
        return axes[0] if len(axes) == 1 else axes

    def animate(self, path: Path, fps: float, leaves: bool, style: dict[str, Any]) -> None:
        """See `Solution.animate`."""
        writer = require("matplotlib.animation", "plot").PillowWriter(
            real_number(fps, "fps", above=0)
        )
        axes = self._new_axes(require("matplotlib.figure", "plot").Figure)
        limits, figure = self._limits(range(len(self._t))), axes[0].figure
        artists = self._draw(axes, [0], leaves, style, limits)
        with replacing(path) as draft, writer.saving(figure, draft, dpi=90):
            for frame in range(len(self._t)):
                for ax, artist, panel, values in zip(
                    axes, artists, self._panels, self._values(frame), strict=True
                ):
                    ax.set_title(self._title(panel, frame))
                    if values.ndim == 1:
                        artist.set_ydata(values)
                        low, high = limits[panel.component]
                        ax.update_datalim([(0, low), (0, high)], updatex=False)
                        ax.autoscale_view()
                    else:
                        artist.set_data(values.T)
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the panels would twitch with their titles

    def _new_axes(self, new_figure: Any) -> np.ndarray:
        rows = len(self._panels) // self._columns
        size = (5.6 if self._grid.ndim == 1 else 4.7) * self._columns, 3.9 * rows
        figure = new_figure(figsize=size, layout="compressed")
        return np.ravel(figure.subplots(rows, self._columns))

    def _draw(
        self,
        axes: np.ndarray,
        frames: list[int],
        leaves: bool,
        style: dict[str, Any],
        limits: dict[int, Any],
    ) -> list[Any]:
        artists, by_frame = [], [self._values(frame) for frame in frames]
        for number, (ax, panel) in enumerate(zip(axes, self._panels, strict=True)):
            shown = [a for a in range(self._grid.ndim) if not panel.cut or a != panel.cut[0]]
            edges = [self._grid.breaks[a] for a in shown]
            if len(shown) == 1:
                for frame, values in zip(frames, by_frame, strict=True):
                    label = {"label": f"t = {self._t[frame]:.5g}"}
                    (artist,) = ax.plot(self._pixels(0), values[number], **label | style)
                if len(frames) > 1:
                    ax.legend(fontsize="small")
                ax.margins(x=0)
            else:
                artist = _image(ax, by_frame[0][number], edges, limits[panel.component], style)
            for line, cuts in zip((ax.axvline, ax.axhline), edges if leaves else (), strict=False):
                for cut in cuts[1:-1]:
                    line(cut, color="0.5", linewidth=0.5)
            ax.set_xlabel(AXES[shown[0]])
            ax.set_ylabel(AXES[shown[1]] if len(shown) > 1 else self._name(panel))
            ax.set_title(self._title(panel, frames[0]) if len(frames) == 1 else "")
            artists.append(artist)
        return artists

    def _name(self, panel: Panel) -> str:
        name = (self._header.components or ("u",))[panel.component]
        name = name if isinstance(name, str) else f"u[{name}]"
        return f"|{name}|" if self._header.dtype.kind == "c" else name

    def _title(self, panel: Panel, frame: int) -> str:
        where = f", {AXES[panel.cut[0]]} = {panel.cut[1]:.4g}" if panel.cut else ""
        return f"{self._name(panel)} at t = {self._t[frame]:.5g}{where}"

    def _pixels(self, axis: int) -> np.ndarray:
        edges = self._grid.breaks[axis]
        finest = 2 * self._grid.p * (edges[-1] - edges[0]) / np.diff(edges).min()
        if self._grid.ndim == 1:
            return np.interp(np.arange(0, len(edges) - 0.999, 1 / 128), range(len(edges)), edges)
        return np.linspace(edges[0], edges[-1], 2 * int(np.clip(finest, 400, 1200)) + 1)[1::2]

    def _values(self, frame: int) -> list[np.ndarray]:
        """What each panel shows of a snapshot."""
        state = np.reshape(self._u[frame], (self._header.ensemble or 1, -1, *self._grid.shape))
        pictures = []
        for panel in self._panels:
            values = state[self._member, panel.component]
            targets = {panel.cut[0]: np.array([panel.cut[1]])} if panel.cut else {}
            targets |= {a: self._pixels(a) for a in range(self._grid.ndim) if a not in targets}
            for axis, points in targets.items():
                index, weights = stencil(self._grid, axis, points)
                lines = np.moveaxis(values, axis, -1)
                total: Any = sum(lines[..., i] * w for i, w in zip(index.T, weights.T, strict=True))
                values = np.moveaxis(total, -1, axis)
            pictures.append(np.squeeze(np.abs(values) if np.iscomplexobj(values) else values))
        return pictures

    def _limits(self, frames: Any) -> dict[int, Any]:
        """The range of each component over all its panels and these snapshots."""
        ranges = np.array([[(v.min(), v.max()) for v in self._values(frame)] for frame in frames])
        owners = np.array([panel.component for panel in self._panels])
        return {
            int(i): (ranges[:, owners == i].min(), ranges[:, owners == i].max())
            for i in set(owners)
        }


def _image(
    ax: Any, values: np.ndarray, edges: list[np.ndarray], limits: Any, style: dict[str, Any]
) -> Any:
    low, high = limits
    signed = min(-low, high) > 0.2 * max(-low, high)
    width, height = (e[-1] - e[0] for e in edges)
    options = {
        "origin": "lower",
        "extent": [e[end] for e in edges for end in (0, -1)],
        "aspect": "equal" if 1 / 4 <= width / height <= 4 else "auto",
        "cmap": "RdBu_r" if signed else "viridis",
    }
    if "norm" not in style:
        options["vmin"], options["vmax"] = (min(low, -high), max(high, -low)) if signed else limits
    image = ax.imshow(values.T, **options | style)
    ax.figure.colorbar(image, ax=ax, shrink=0.9)
    return image
