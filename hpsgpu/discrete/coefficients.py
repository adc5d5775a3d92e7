"""Steady coefficients on each leaf, sampled and checked on the host."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ..errors import ResolutionWarning, warn
from ..geometry.layout import Layout, Sites, compact
from ..model.field import Field
from ..model.operator import Form
from ..model.sampling import sample_scalar

_ROUGH = 1e-3  # a coefficient's last Chebyshev coefficients, relative to its size

Matrix = dict[tuple[int, int], np.ndarray]
Vector = dict[int, np.ndarray]


@dataclass
class Coefficients:
    """`div(second grad u - drift u) + plain : grad grad u - velocity . grad u + reaction u`.

    Components are physical. Arrays are `(leaves, points)`, of length 1 along any axis where they
    are constant. The points are the interior, and for what enters the flux, the faces too.

    Attributes:
        plain: Second derivatives outside the divergence, as a symmetric matrix.
    """

    second: Matrix = field(default_factory=dict)
    drift: Vector = field(default_factory=dict)
    plain: Matrix = field(default_factory=dict)
    velocity: Vector = field(default_factory=dict)
    reaction: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))


def arrange(form: Form, values: dict[Field, np.ndarray]) -> Coefficients:
    """The coefficients of `form`, from the values of its fields."""
    second = {axes: values[given] for axes, given in form.second.items()}
    first = {axis: values[given] for axis, given in form.first.items()}
    if form.divergence:
        drift = {axis: values[given] for axis, given in form.drift.items()}
        return Coefficients(second, drift, {}, first, values[form.zeroth])
    # uxy is the sum of two entries of a symmetric matrix.
    mixed = {(a, b): entry / 2 for (a, b), entry in second.items() if a != b}
    plain = second | mixed | {(b, a): entry for (a, b), entry in mixed.items()}
    velocity = {axis: -entry for axis, entry in first.items()}
    return Coefficients({}, {}, plain, velocity, values[form.zeroth])


def sample_form(form: Form, layout: Layout) -> Coefficients:
    """The coefficients of a form that depends on position alone."""
    in_flux = {*form.second.values(), *form.drift.values()}
    values = {each: sample_coefficient(each, layout, each in in_flux) for each in form.fields}
    return arrange(form, values)


def sample_coefficient(given: Field, layout: Layout, faces: bool) -> np.ndarray:
    """A coefficient at the interior points, and with `faces` at those, seen from inside."""
    if given.is_number:
        anywhere = (np.zeros((1, 1), int),) * layout.ndim
        return sample_scalar(given, Sites.at(layout.domain, anywhere))
    within = np.hstack(layout.sorted_points[: 1 + faces])
    values = compact(sample_scalar(given, layout.sites(within)))
    if values.shape[1] == 1:
        return values
    leaf, m = layout.leaf_for(values), layout.interior_size
    interior, on_faces = values[:, :m], values[:, m:] if faces else None
    if on_faces is not None and given.array is not None:
        # An array has one value on an edge. Where it does not continue this leaf's, it is the
        # neighbour's.
        change = interior - interior[:, :1]
        inside = leaf.extrapolated(change) + interior[:, :1]
        slack = 10 * layout.p * leaf.tail(change)[:, None]
        on_faces[...] = np.where(np.abs(on_faces - inside) > slack, inside, on_faces)
    warn_if_rough(given.role, layout, leaf.tail(interior, on_faces), values)
    return compact(values)


def warn_if_rough(role: str, layout: Layout, tails: np.ndarray, values: np.ndarray) -> bool:
    """Warn, and say so, if the last Chebyshev coefficients of a leaf's `values` are large."""
    size = np.abs(values).max(axis=1)
    roughness = tails / np.maximum(size, 1e-3 * size.max() + 1e-300)
    if not roughness.max() > _ROUGH:
        return False
    warn(
        f"The coefficient {role} jumps or varies too fast inside the leaf at "
        f"{layout.describe(int(roughness.argmax()))}: its last Chebyshev coefficients are "
        f"{roughness.max():.0e} of its size. Put a leaf edge on each jump with Grid.from_breaks, "
        "or raise leaves or p.",
        ResolutionWarning,
    )
    return True


def require_elliptic(coefficients: Coefficients, layout: Layout, parabolic: bool) -> None:
    """Refuse a diffusion that is not positive. It may vanish on a face, for `Regular`."""
    m, either_sign = layout.interior_size, bool(coefficients.plain) and not parabolic
    matrix = {axes: v[:, :m] for axes, v in (coefficients.plain or coefficients.second).items()}
    d = 1 + max(a for a, _ in matrix)
    # Turning by 45 degrees either way admits an imaginary diffusion, as in Schroedinger's.
    turns = np.exp(0.25j * np.pi * np.arange(8)) if either_sign else np.array([1, 1 + 1j, 1 - 1j])

    def lowest(turn: complex) -> np.ndarray:
        """The least eigenvalue of the real symmetric part, relative to its diagonal."""
        scales = [np.abs(matrix[a, a]).max(axis=1, keepdims=True) + 1e-300 for a in range(d)]
        if len(matrix) == d:
            parts = [(turn * matrix[a, a]).real / scales[a] for a in range(d)]
            return np.asarray(reduce(np.minimum, parts))
        dense = np.zeros((*np.broadcast_shapes(*(v.shape for v in matrix.values())), d, d))
        for (a, b), values in matrix.items():
            dense[..., a, b] = (turn * values).real / np.sqrt(scales[a]) / np.sqrt(scales[b])
        return np.linalg.eigvalsh(dense + dense.swapaxes(-1, -2))[..., 0] / 2

    unturned = lowest(1)
    if unturned.min() > 1e-11 or (either_sign and lowest(-1).min() > 1e-11):
        return
    good = max((lowest(turn) > 1e-11 for turn in turns), key=np.count_nonzero)
    good = good if either_sign else good & (unturned > -1e-11)
    if not good.all():
        where = layout.describe(int(good.all(axis=1).argmin()))
        name = "The diffusion (uxx, uyy, ...)" if coefficients.plain else "diffusion"
        raise ValueError(
            f"{name} must be positive (as a matrix, positive definite; if complex, nonzero "
            f"with no negative real part), but is negative or zero in the leaf at {where}. "
            "For a component that does not diffuse, give the operator None."
        )


def sample_capacity(given: Field, layout: Layout) -> np.ndarray:
    """A steady capacity at the interior points."""
    values = sample_coefficient(given, layout, faces=False)
    bad = (values == 0) | ((values.imag == 0) & (values.real < 0))
    if bad.any() and not given.is_zero:
        raise ValueError(
            f"{given.role} must be positive, but is negative or zero in the leaf at "
            f"{layout.describe(int(bad.any(axis=1).argmax()))}. For an equation without a time "
            "derivative, give the number 0."
        )
    return values
