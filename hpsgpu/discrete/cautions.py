"""Warnings of coefficients that are in range, but that the leaves or walls do not suit."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..backend import host
from ..errors import ResolutionWarning, warn
from ..model.field import Field
from ..model.operator import Form
from .coefficients import Coefficients
from .definiteness import diffusion_matrix
from .equation import Equation
from .probes import is_rounding

_ROUGH = 1e-3  # a coefficient's last Chebyshev coefficients, as a share of its largest value
_TOO_OBLIQUE = 0.5  # |k_nt| / sqrt(k_nn k_tt), beyond which a du/dn wall can have growing modes
_TOO_SKEWED = 0.01  # the sine of an angle


class Cautions:
    """Those of one equation. Values are on the host.

    Attributes:
        moving: The coefficients in time and position that have drawn no warning yet.
    """

    def __init__(self, equation: Equation, coefficients: Coefficients) -> None:
        self._equation, self._layout, self._coefficients = equation, equation.layout, coefficients
        self.moving = equation.statement.moving_coefficients()

    def of_roughness(self, given: Field, values: np.ndarray, t: float) -> None:
        """Warn if the leaves do not resolve these `values` of a coefficient."""
        if values.shape[1] == 1 or given in self._coefficients.floors:
            return
        layout, (interior, faces) = self._layout, self._layout.split(values)
        # The faces of a state need not meet its conditions yet.
        use_faces = given in self._coefficients.in_flux and "u" not in given.names
        tails = layout.leaf_for(values).tail(interior, faces if use_faces else None)
        size = np.abs(values if use_faces else interior).max(axis=1)
        roughness = tails / np.maximum(size, 1e-3 * size.max() + 1e-300)
        if roughness.max() > _ROUGH and not is_rounding(given, layout.interior_sites, t):
            when = f"at t = {t:g} " * ("t" in given.names)
            self.moving = [other for other in self.moving if other is not given]
            warn(
                f"The coefficient {given.role} jumps or varies too fast {when}inside the leaf at "
                f"{layout.describe(int(roughness.argmax()))}: its last Chebyshev coefficients are "
                f"{roughness.max():.0e} of its size. Put a leaf edge on each jump with "
                f"{layout.domain.new_edges}, or raise leaves or p.",
                ResolutionWarning,
            )

    def of_anisotropy(self, whole: Mapping[Field, np.ndarray], forms: Mapping[int, Form]) -> None:
        """Warn of walls and leaves that do not suit the diffusion of these components' `forms`."""
        for name in self._oblique_walls(whole, forms):
            warn(
                f"Side {name!r} prescribes du/dn under a strongly anisotropic diffusion, which can "
                "give growing modes. For an insulated or heated wall use Flux."
            )
        if self._coefficients.needs_corners:
            self._warn_if_skewed(whole)

    def _oblique_walls(
        self, whole: Mapping[Field, np.ndarray], forms: Mapping[int, Form]
    ) -> Iterator[str]:
        layout, walls = self._layout, self._equation.walls
        for i, form in forms.items():
            if all(a == b for a, b in form.second):
                continue
            points = np.zeros(layout.faces_size)
            fields = form.second.values()
            values = {f: walls.of(layout.on_faces(whole[f][0]) + points) for f in fields}
            matrix, normal = diffusion_matrix(form, values), walls.side[:, None] // 2
            is_oblique = np.zeros(walls.count, bool)
            for (a, b), entry in matrix.items():
                mixed = abs(entry) * (a != b) * (normal == a if layout.metric is None else 1)
                is_oblique |= (mixed**2 > _TOO_OBLIQUE**2 * abs(matrix[a, a] * matrix[b, b])).any(1)
            for patch in self._equation.patches[i]:
                if "du/dn" in patch.wall.row and is_oblique[patch.faces].any():
                    yield patch.name

    def _warn_if_skewed(self, whole: Mapping[Field, np.ndarray]) -> None:
        """In the metric of the diffusion, the axes of a leaf must not be nearly parallel."""
        layout, first = self._layout, {given: each[0] for given, each in whole.items()}
        factors, sines = self._coefficients.factors(first, host()), np.ones(layout.count)
        for part, mixed in factors.items():
            if part.kind != "flux" or part.equation != part.component or len(set(part.what)) < 2:
                continue
            one, other = (factors.get(part._replace(what=(a, a)), 0) for a in part.what)
            mean = (mixed + factors.get(part._replace(what=part.what[::-1]), 0)) / 2
            if np.any(product := one * other):
                squares = abs(1 - mean**2 / (product + 1e-300))[:, : layout.interior_size]
                sines = np.minimum(sines, np.median(squares, axis=1) ** 0.5)
        if sines.min() < _TOO_SKEWED:
            warn(
                f"The leaf at {layout.describe(int(sines.argmin()))} is too skewed: as its "
                f"diffusion sees it, its angle is {np.degrees(sines.min()):.1g} degrees. The error "
                "can then be far above its estimate, and modes can grow. Make thin leaves "
                "rectangular, and lay them along a strong anisotropy."
            )
