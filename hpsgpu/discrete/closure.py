"""One component with steady coefficients and linear walls, as a `LinearSystem`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import warn
from ..geometry.layout import compact
from ..geometry.walls import Walls
from ..model.boundary import Dirichlet, Flux, Regular, Sides
from ..model.sampling import sample_scalar
from .coefficients import Coefficients
from .conditions import Patch
from .reference import Traces, area, discretize, unit_flux, volume
from .system import Closure, LinearSystem, tidy, tidy_flux

_TOO_OBLIQUE = 0.5  # |a_nt| / sqrt(a_nn a_tt) beyond which a du/dn wall can have growing modes


def scalar_system(
    walls: Walls,
    coefficients: Coefficients,
    sides: Sides,
    patches: Sequence[Patch],
    stored: np.dtype,
    capacity: np.ndarray | None = None,
) -> LinearSystem:
    """The system of `L u / capacity`, with a mass of 1. `stored` is the factors' real dtype."""
    layout = walls.layout
    operator = discretize(coefficients, layout)
    rows = _WallRows(walls, operator.flux, bool(coefficients.plain), stored)
    dirichlet = whole_dirichlet([sides], layout.sides)
    fixed = np.isin(walls.wall, np.flatnonzero(dirichlet))
    for patch in patches:
        if not fixed[patch.faces[0]]:
            rows.add(patch)
            if patch.wall.kind not in (Dirichlet, Flux, Regular):
                _warn_if_oblique(walls, patch, coefficients)
    loss, weight = (v if v.imag.any() else v.real for v in (rows.loss, rows.weight))
    system = LinearSystem(
        walls,
        Closure(dirichlet, fixed, loss[None], weight[None]),
        (np.ones((1, 1)),),
        {(0, 0, axes): factor for axes, factor in operator.terms.items()},
        tidy_flux({(0, 0, trace): factor for trace, factor in rows.flux().items()}),
        {(0, 0, *key): factor for key, factor in operator.flows.items()},
    ).expanded()
    if layout.metric is not None or capacity is not None:
        divisor = volume(layout) * (1 if capacity is None else capacity)
        system.terms.update(tidy({key: compact(f / divisor) for key, f in system.terms.items()}))
    return system


def whole_dirichlet(
    equations: Sequence[Sides], sides: int, own: Sequence[int] = ()
) -> tuple[bool, ...]:
    """Per side of the domain, whether it is Dirichlet's throughout, for each `own` component."""

    def is_fixed(number: int, side: int) -> bool:
        conditions = equations[number][side]
        return bool(conditions) and all(
            wall.kind is Dirichlet
            and not wall.is_live
            and (not own or wall.component == own[number])
            for wall in conditions
        )

    return tuple(all(is_fixed(n, side) for n in range(len(equations))) for side in range(sides))


def penalty(stored: np.dtype) -> float:
    """A loss this many times the flux's factor holds `u` to its value, to far below rounding."""
    return float(np.finfo(stored).eps) ** -2


def require_degenerate(walls: Walls, patch: Patch, normal: np.ndarray) -> None:
    """Refuse `Regular` where a condition is needed; `normal` is the flux's factor of `du/dn`."""
    layout = walls.layout
    largest = np.abs(np.broadcast_to(normal, (layout.count, layout.faces_size))).max(axis=1)
    share = np.abs(walls.of(normal)[patch.faces]).max(axis=1) / largest[walls.leaf[patch.faces]]
    if (share > 1e-6).any() and walls.wall[patch.faces[0]] not in layout.domain.collapsed:
        raise ValueError(
            f"Side {patch.name!r} is Regular(), but the diffusion across it does not vanish beside "
            f"the leaf at {layout.describe(walls.leaf[patch.faces[share.argmax()]])}. Give it a "
            "condition: Flux(0) closes it."
        )


def require_a_condition(alpha: np.ndarray, beta: np.ndarray, name: str) -> None:
    """Refuse a Robin condition that says nothing."""
    if ((alpha == 0) & (beta == 0)).any():
        raise ValueError(
            f"Robin's alpha and beta are both zero on side {name!r}, which imposes nothing. Make "
            "one of them nonzero at every point."
        )


class _WallRows:
    """Writes each condition as `flux + loss u = weight value`.

    The factor of `du/dn` stays the operator's own, so that leaves at a wall are like the others
    and share their operators.
    """

    def __init__(self, walls: Walls, conormal: Traces, plain: bool, stored: np.dtype) -> None:
        self._walls, self._conormal, self._penalty = walls, conormal, penalty(stored)
        self._unit = unit_flux(walls.layout)
        self._between = self._unit if plain else conormal  # what is continuous between leaves
        self._area = walls.of(area(walls.layout))
        self._changes: dict[str, np.ndarray] = {}
        self.weight = np.ones((walls.count, walls.layout.face_size), complex)
        self.loss = np.zeros_like(self.weight)

    def add(self, patch: Patch) -> None:
        """Write the rows of these faces."""
        faces, kind = patch.faces, patch.wall.kind
        present = self._on(self._between, faces)
        if kind is Regular:
            require_degenerate(self._walls, patch, self._conormal["normal"])
            self._replace(faces, present, {"regular": np.ones(1)})
            return
        wanted = self._on(self._conormal if kind is Flux else self._unit, faces)
        size = np.abs(self._between["normal"]).max()
        if kind is Dirichlet:
            self.loss[faces] = self.weight[faces] = self._penalty * size
            return
        if (np.abs(self._on(self._conormal, faces)["normal"]) < 1e-13 * size).all():
            raise ValueError(
                f"The diffusion across side {patch.name!r} vanishes, so {patch.wall.label} cannot "
                "act there. Give that side Regular()."
            )
        ratio = np.where(
            present["normal"] == wanted["normal"], 1, present["normal"] / wanted["normal"]
        )
        scaled = {trace: ratio * factor for trace, factor in wanted.items()}
        self.weight[faces] = ratio * self._area[faces]
        self.loss[faces] = scaled.pop("value", 0) - present.pop("value", 0)
        del scaled["normal"], present["normal"]
        self._replace(faces, present, scaled)
        if patch.wall.robin:
            sites = self._walls.sites(faces)
            alpha, beta = (sample_scalar(field, sites)[0] for field in patch.wall.robin)
            require_a_condition(alpha, beta, patch.name)
            # Where beta is 0, one far below rounding keeps the condition in the same form.
            least = alpha * self._area[faces] / wanted["normal"] / self._penalty
            self.weight[faces] /= np.where(beta == 0, least, beta)
            self.loss[faces] += self.weight[faces] * alpha

    def _on(self, flux: Traces, faces: np.ndarray) -> Traces:
        return {trace: self._walls.of(factor)[faces] for trace, factor in flux.items()}

    def _replace(self, faces: np.ndarray, old: Traces, new: Traces) -> None:
        for trace in old.keys() | new.keys():
            change = self._changes.setdefault(trace, np.zeros_like(self.loss))
            change[faces] = new.get(trace, 0) - old.get(trace, 0)

    def flux(self) -> Traces:
        """The flux between leaves, and on each wall what its condition wants."""
        layout, flux = self._walls.layout, dict(self._between)
        for trace, change in self._changes.items():
            if change.any():
                change = change if change.imag.any() else change.real
                by_slot = np.zeros((layout.count * layout.sides, layout.face_size), change.dtype)
                by_slot[self._walls.slot] = change
                flux[trace] = flux.get(trace, 0) + by_slot.reshape(layout.count, -1)
        return flux


def _warn_if_oblique(walls: Walls, patch: Patch, coefficients: Coefficients) -> None:
    layout, matrix = walls.layout, coefficients.second or coefficients.plain

    def on_patch(values: np.ndarray) -> np.ndarray:
        on_faces = values if values.shape[1] == 1 else values[:, layout.interior_size :]
        return walls.of(np.broadcast_to(on_faces, (len(values), layout.faces_size)))[patch.faces]

    normal = walls.side[patch.faces, None] // 2
    for (a, b), values in matrix.items():
        if a != b:
            mixed = np.abs(on_patch(values)) * (normal == a if layout.metric is None else 1)
            if (mixed**2 > _TOO_OBLIQUE**2 * np.abs(on_patch(matrix[a, a] * matrix[b, b]))).any():
                warn(
                    f"Side {patch.name!r} prescribes du/dn under a strongly anisotropic diffusion, "
                    "which can give growing modes. For an insulated or heated wall use Flux."
                )
                return
