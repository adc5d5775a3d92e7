"""From physical coefficients to the factors of derivatives on the reference leaf.

With `G` the matrix that takes derivatives along the axes to the physical gradient, and `J` the
volume per unit of the coordinates, a diffusion `K` becomes `J G^T K G`, and a vector `v` becomes
`J G^T v`. So equations are per unit of the coordinates: `J` times the physical ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..geometry.layout import Layout, compact
from ..geometry.traces import tangential_axis
from .coefficients import Coefficients, Matrix, Vector
from .system import accumulate, product_rule, tidy

Traces = dict[str, np.ndarray]  # factors `(leaves or 1, faces_size)`


@dataclass(frozen=True)
class Discretized:
    """One operator's `terms`, `flows` and `flux`, as in `LinearSystem` but with no components."""

    terms: dict[tuple[int, ...], np.ndarray]
    flows: dict[tuple[int, int], np.ndarray]
    flux: Traces


def discretize(coefficients: Coefficients, layout: Layout) -> Discretized:
    """The operator on the reference leaf. `plain` second derivatives count in the flux too."""
    stretch, m = layout.stretch, layout.interior_size
    second, drift = _matrix(coefficients.second, layout), _vector(coefficients.drift, layout)
    terms: dict[tuple[int, ...], np.ndarray] = {(): volume(layout) * coefficients.reaction[:, :m]}
    flows = {}

    def add_flow(axis: int, inner: tuple[int, ...], factor: np.ndarray) -> None:
        factor = reduce(np.multiply, (stretch[a] for a in (axis, *inner)), factor)
        if factor.shape[1] > 1 and inner in ((), (axis,)):
            flows[axis, len(inner)] = np.broadcast_to(factor, (layout.count, factor.shape[1]))
        else:
            for axes, values in product_rule(layout, factor, axis, inner).items():
                accumulate(terms, axes, values)

    for (a, b), values in second.items():
        add_flow(a, (b,), values)
    for a, values in drift.items():
        add_flow(a, (), -values)
    for a, values in _vector(coefficients.velocity, layout, m).items():
        accumulate(terms, (a,), -stretch[a] * values)
    for (a, b), values in coefficients.plain.items():
        accumulate(terms, (min(a, b), max(a, b)), stretch[a] * stretch[b] * values[:, :m])

    flux = _across(second | coefficients.plain, layout)
    if drift:
        flux["value"] = -_on_faces([drift.get(a) for a in range(layout.ndim)], layout, signed=True)
    return Discretized(tidy(terms), flows, flux)


def volume(layout: Layout) -> np.ndarray:
    """`J` at the interior points."""
    if layout.metric is None:
        return np.ones((1, 1))
    return compact(layout.metric.volume[:, : layout.interior_size])


def area(layout: Layout) -> np.ndarray:
    """The area of the faces per unit of the coordinates, `(leaves or 1, faces_size)`."""
    if layout.metric is None:
        return np.ones((1, layout.faces_size))
    return _on_faces([layout.metric.area(a) for a in range(layout.ndim)], layout, signed=False)


def unit_flux(layout: Layout) -> Traces:
    """The flux under a diffusion of 1: `area` times `du/dn`."""
    directions = range(len(layout.domain.coordinates.directions))
    return _across(_matrix({(c, c): np.ones((1, 1)) for c in directions}, layout), layout)


def _matrix(physical: Matrix, layout: Layout) -> Matrix:
    metric = layout.metric
    if metric is None:
        return physical
    pulled: Matrix = {}
    for (c, a), left in metric.gradient.items():
        for (d, b), right in metric.gradient.items():
            if (c, d) in physical:
                accumulate(pulled, (a, b), metric.volume * left * physical[c, d] * right)
    # Axes that are orthogonal but for rounding have no mixed term.
    return {
        (a, b): compact(values)
        for (a, b), values in pulled.items()
        if a == b or (np.abs(values) ** 2 > 1e-22 * np.abs(pulled[a, a] * pulled[b, b])).any()
    }


def _vector(physical: Vector, layout: Layout, points: int | None = None) -> Vector:
    metric = layout.metric
    if metric is None:
        return {axis: values[:, :points] for axis, values in physical.items()}
    pulled: Vector = {}
    for (c, a), factor in metric.gradient.items():
        if c in physical:
            accumulate(pulled, a, (metric.volume * factor)[:, :points] * physical[c][:, :points])
    return pulled


def _across(matrix: Matrix, layout: Layout) -> Traces:
    """`n . matrix grad u`, for a matrix along the axes."""
    axes = range(layout.ndim)

    def scaled(a: int, b: int) -> np.ndarray | None:
        return matrix[a, b] * layout.stretch[b] if (a, b) in matrix else None

    flux = {"normal": _on_faces([scaled(a, a) for a in axes], layout, signed=False)}
    for j in axes[:-1]:
        factors = [scaled(a, tangential_axis(a, j)) for a in axes]
        if any(factor is not None for factor in factors):
            flux[f"tangent {j}"] = _on_faces(factors, layout, signed=True)
    return flux


def _on_faces(by_axis: list[np.ndarray | None], layout: Layout, signed: bool) -> np.ndarray:
    """On the faces across each axis, its array's values; if `signed`, times the outward normal."""
    sides = []
    for side in range(layout.sides):
        values = by_axis[side // 2]
        if values is None:
            values = np.zeros((1, 1))
        elif values.shape[1] > 1:
            start = layout.interior_size + side * layout.face_size
            values = values[:, start : start + layout.face_size]
        sides.append(-values if signed and side % 2 == 0 else values)
    shape = max(map(len, sides)), layout.face_size
    return np.hstack([np.broadcast_to(side, shape) for side in sides])
