"""Checking that the grid resolves sources, wall values and arrays.

Diffusion smooths the solution, so its Chebyshev coefficients do not show that a source was missed.
So a function is compared with its interpolant at *probes* between the points.
"""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ..backend import Array, Backend, host, to_host
from ..errors import ResolutionWarning, warn
from ..geometry import chebyshev
from ..geometry.layout import Layout, Sites
from ..geometry.leaf import host_leaf
from ..geometry.walls import Walls
from ..model.entries import Entry, is_number
from ..model.field import Field, require_finite
from ..model.sampling import Sampler, call, sample

_MISFIT = 1e-2  # of the largest value; a jump inside a leaf misfits by half of its height
_PROBES = 6000  # in all, if that is more than there are points
_MOST_PROBES = 400_000


class Probes:
    """Probes for values on *cells*: the leaves, or some `faces` among the `walls`."""

    def __init__(
        self, layout: Layout, real: np.dtype, faces: tuple[Walls, np.ndarray] | None = None
    ) -> None:
        self._layout, self._faces, self._real = layout, faces, real
        self._sites = faces[0].sites(faces[1]) if faces else layout.interior_sites
        self._rank, self._cells = layout.ndim - bool(faces), self._sites.shape[1:-1]
        self.missed = 0.0  # the largest misfit that it has warned of
        self._later: dict[Field, tuple[Sampler, Array]] = {}

    @classmethod
    def of_walls(cls, walls: Walls, faces: np.ndarray, real: np.dtype) -> Self | None:
        """Probes for these wall faces, unless those are single points."""
        return cls(walls.layout, real, (walls, faces)) if walls.layout.ndim > 1 else None

    def _unit(self, least: int) -> np.ndarray:
        """The probes along one axis of a cell, if there are at `least` so many in all."""
        cells = math.prod(self._cells)
        count = max(self._layout.p, round((least / cells) ** (1 / self._rank)))
        return _spaced(max(3, min(count, int((_MOST_PROBES / cells) ** (1 / self._rank)))))

    def _probes(self, unit: np.ndarray) -> Sites:
        layout = self._layout
        within = unit[np.indices((len(unit),) * self._rank).reshape(self._rank, -1)]
        if self._faces:
            walls, faces = self._faces
            coordinates = walls.coordinates(faces, within)
            return Sites(layout.domain, (), tuple(c[None] for c in coordinates), self._sites.leaves)
        return layout.sites_inside(within)

    def sample(self, field: Field, components: int | None, shared: bool = False) -> list[Entry]:
        """`sampling.sample` for a steady field, with a warning if the points miss part of it."""
        if field.parts:
            return [self.sample(part, None)[0] for part in field.parts]
        if field.has_arrays or not field.names:
            entries = sample(field, self._sites, components, shared)
            if not field.is_point_mass:
                for entry in {id(e): e for e in entries if not is_number(e)}.values():
                    self.check_array(field, to_host(entry))
            return entries
        unit, size = self._unit(_PROBES), self._sites.shape[-1]
        entries = []
        for both in call(field, self._with_probes(unit), components, shared):
            is_flat = is_number(both) or both.shape[-1:] in ((), (1,))
            entries.append(both if is_flat else np.ascontiguousarray(to_host(both)[..., :size]))
            require_finite(entries[-1], f"The result of {field.label}")
            if not is_flat:
                self.judge(field, self._misfit(to_host(both), unit))
        return entries

    def check_steady(self, field: Field, components: int | None) -> None:
        """The warning of `sample`, for a function whose values are not needed."""
        if field.parts or field.has_arrays or not field.names:
            return
        joint = self._with_probes(unit := self._unit(_PROBES))
        for is_dense in (False, True):  # most functions broadcast, which saves most of their work
            try:
                entries = call(field, joint, components, is_dense=is_dense)
            except Exception:  # it may be made for the shape of the grid alone
                continue
            for both in (e for e in entries if np.shape(e)[-1:] == joint.shape[-1:]):
                self.judge(field, self._misfit(to_host(both), unit))
            return

    def check_function(self, field: Field, components: int | None, t: float, u: np.ndarray) -> None:
        """Warn if a function of the state jumps with position, where each component is uniform."""
        for part in field.parts:
            self.check_function(part, components, t, u)
        names = field.names & set(self._layout.domain.coordinates.offered)
        if field.parts or not names:
            return
        joint = self._with_probes(unit := self._unit(_PROBES // 4))
        state = np.multiply.outer(u if components else u[0], np.ones(joint.shape))
        offered = {name: state.copy() for name in field.names if name[0] == "u"}
        try:
            how = host(), np.dtype(float), components
            sampler = Sampler(field, joint, *how, shared=True, dynamic=True)
            entries = sampler(t, offered | {"u": state, "integral": np.mean})
        except Exception:  # it is not made for this state, or for the host
            return
        for values in (each for each in entries if np.shape(each)[-1:] == joint.shape[-1:]):
            if self.judge(field, self._misfit(values[:1], unit)):
                return

    def _with_probes(self, unit: np.ndarray) -> Sites:
        pairs = zip(self._sites.coordinates, self._probes(unit).coordinates, strict=True)
        joined = []
        for points, probes in pairs:
            cells, size = map(max, points.shape[:-1], probes.shape[:-1]), points.shape[-1]
            joined.append(both := np.empty((*cells, size + probes.shape[-1])))
            both[..., :size], both[..., size:] = points, probes
        return Sites(self._layout.domain, (), tuple(joined), self._sites.leaves)

    def check_array(self, field: Field, values: np.ndarray) -> None:
        """Warn of values on the points whose last Chebyshev coefficients are large."""
        dense = np.broadcast_to(values, self._sites.shape).astype(np.result_type(values, float))
        cells = dense.reshape(-1, dense.shape[-1])
        tails = host_leaf(self._layout.p, self._rank, cells.dtype).tail(cells)
        self.judge(field, tails / (np.abs(cells).max() + 1e-300))

    def _interpolation(self, unit: np.ndarray, backend: Backend, dtype: Any) -> Array:
        return backend.asarray(_to_probes(self._layout.p, len(unit)), dtype)

    def _fitted(self, values: Array, matrix: Array, backend: Backend) -> Array:
        """The interpolant of contiguous `values`, at the probes."""
        cubes = values.reshape(-1, *(self._layout.p - 2,) * self._rank)
        for axis in range(1, 1 + self._rank):
            shape = (*cubes.shape[:axis], matrix.shape[1], *cubes.shape[axis + 1 :])
            cubes = backend.along(
                matrix, cubes, axis - cubes.ndim, backend.empty(shape, values.dtype)
            )
        return cubes.reshape(*values.shape[:-1], -1)

    def _misfit(self, both: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """What `judge` takes, from host values at the points and then at the probes."""
        size = self._sites.shape[-1]
        values = host().asarray(both[..., :size], np.result_type(both, float))
        fitted = self._fitted(values, self._interpolation(unit, host(), values.dtype), host())
        probed = host().asarray(both[..., size:], fitted.dtype)
        if not np.isfinite(largest := host().largest(probed)):
            probed = np.where(np.isfinite(probed), probed, fitted)
            largest = host().largest(probed)
        fitted -= probed
        return np.asarray(host().largest(fitted, -1) / (largest + 1e-300))

    def prepare(self, sampler: Sampler, components: int | None, shared: bool) -> None:
        """Upload what `misfit` needs for a field that varies in time. Its steady parts are 0."""
        backend, unit = self._layout.backend, self._unit(_PROBES // 4)
        place = self._probes(unit), backend, self._real, components
        probing = Sampler(sampler.field, *place, shared=shared, evaluate=lambda *_: [0.0])
        self._later[sampler.field] = probing, self._interpolation(unit, backend, self._real)

    def misfit(self, sampler: Sampler, t: float) -> Array:
        """Per cell, on the backend: the misfit at time `t`, and then the largest value."""
        backend, (probing, matrix) = self._layout.backend, self._later[sampler.field]
        worst = backend.zeros((2, *self._cells), self._real)
        for values, probed in zip(sampler(t), probing(t), strict=True):
            if is_number(probed) or probed.shape[-1:] in ((), (1,)):
                continue
            fitted = self._fitted(backend.asarray(values.real, self._real), matrix, backend)
            gap = backend.largest(fitted - probed.real, (0, -1))
            backend.xp.maximum(worst[0], gap, out=worst[0])
            backend.xp.maximum(worst[1], backend.largest(probed, (0, -1)), out=worst[1])
        return worst

    def judge(self, field: Field, misfit: np.ndarray, t: float | None = None) -> bool:
        """Warn, and say so, if the relative `misfit` of any cell is too large by time `t`."""
        if not misfit.max(initial=0) > _MISFIT or is_rounding(field, self._sites, t or 0):
            return False
        self.missed = max(self.missed, min(float(misfit.max()), 1))
        role = field.role if t is None else f"{field.role} by t = {t:g}"
        if misfit.size != math.prod(self._cells):
            misfit = np.broadcast_to(misfit, (1, *self._cells))
        cell, domain = int(misfit.argmax()), self._layout.domain
        leaf = self._faces[0].leaf[self._faces[1][cell]] if self._faces else cell
        warn(
            f"The grid cannot see all of {role}: it jumps, or is narrower than the points' "
            f"spacing, in the leaf at {self._layout.describe(leaf)}, where the "
            f"points miss {min(misfit.max(), 1):.0%} of its largest value. Put a leaf edge on "
            f"each jump with {domain.new_edges}, refine there, or smooth it; for a point, use "
            f"{domain.noun}.delta.",
            ResolutionWarning,
        )
        return True


@lru_cache(maxsize=8)
def _spaced(count: int) -> np.ndarray:
    """Evenly in [-1, 1], and never on a round number."""
    return np.asarray(2 * (np.arange(count) + 0.4627) / count - 1)


@lru_cache(maxsize=8)
def _to_probes(p: int, count: int) -> np.ndarray:
    return chebyshev.interpolation(chebyshev.points(p)[1:-1], _spaced(count)).T.copy()


def is_rounding(field: Field, sites: Sites, t: float) -> bool:
    """Whether a function is 0 but for rounding error, as `1 - x^2 - y^2` is on the unit circle.

    It then changes by as much as its size when the points move by a few roundings. Both moves go
    the same way, so that a jump on a point does not count.
    """
    if field.function is None or "u" in field.names:
        return False
    found = []
    for factor in (1, 1 + 1e-14, 1 + 3e-14):
        moved = Sites(sites.domain, (), tuple(factor * c for c in sites.coordinates))
        named = {n: np.broadcast_to(c, sites.shape) for n, c in moved.named(field.names).items()}
        try:
            result = field.function(named | {"t": t, "xp": host().xp})
            each = result if isinstance(result, list | tuple) else [result]
            found.append(np.array(np.broadcast_arrays(*each), complex))
        except Exception:  # it is not made for the host
            return False
    change, size = (
        np.abs(np.nan_to_num(a)).reshape(len(a), -1).max(axis=1)
        for a in (found[2] - found[1], found[0])
    )
    is_rough = np.ptp(found[0].real.reshape(len(size), -1), axis=1) > 0
    return bool(is_rough.any() and (change > 0.1 * size)[is_rough].all())
