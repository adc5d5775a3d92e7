"""The one discretization of the operator `L`.

On the reference leaf, and times the volume `J` per unit of the coordinates, every operator is

    J L u = sum_a C_a F_a + sum of terms,        F_a = sum_b A_ab D_b u + A_a u.

`D_a` is the Chebyshev derivative along axis `a`, and `C_a` is its conservative version
(`chebyshev.conservative_derivative`). The flux out of a leaf is `F_a` on its faces. So the weighted
sum of `C_a F_a` over a leaf equals the flux through its faces, whether `u` is resolved or not.
`derivatives` has the kernels.

With `G` the matrix that takes these derivatives to the physical gradient,

    diffusion K:  A_ab = J (G^T K G)_ab,        velocity v:  the terms -J (G^T v)_a C_a u,
    drift d:      A_a = -J (G^T d)_a,           reaction c:  the term J c u.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend import Array, Backend, host
from ..geometry.layout import Layout, compact
from ..geometry.traces import tangential_axis
from ..model.entries import Entry
from ..model.field import Field
from ..model.operator import Form

Key = TypeVar("Key")


class Part(NamedTuple):
    """What a factor multiplies, in the rows of one `equation`, for one `component` of `u`.

    | `kind`     | `what`           | Meaning                                            |
    |------------|------------------|----------------------------------------------------|
    | `"flux"`   | `(a,)`, `(a, b)` | `factor * u` or `factor * D_b u`, as part of `F_a` |
    | `"term"`   | `()`, `(a,)`     | `factor * u` or `factor * C_a u`                   |
    | `"term"`   | `(a, b)`         | `factor * D_a D_b u`, outside the divergence       |
    | `"conormal"` | `(a, b)`       | the flux of such a term, which only `Flux` walls use |
    | `"trace"`  | a trace's name   | `factor * trace(u)`, in the rows of the faces      |
    """

    kind: str
    equation: int
    component: int
    what: Any


Factors = dict[Part, Entry]

# By equation and `(side, conserves)`, an array `(leaves, 1)` that is 1 on the leaves to dealias.
Dealiased = dict[tuple[int, tuple[int, bool]], Array]


def pull_back(form: Form, i: int, j: int, layout: Layout) -> Iterator[tuple[Field, Factors]]:
    """For each coefficient of an operator, the factors that its value 1 gives."""
    volume = np.ones((1, 1)) if layout.metric is None else layout.metric.volume
    found: dict[Field, Factors] = {given: {} for given in form.fields}

    def add(given: Field, kind: str, axes: tuple[int, ...], factor: np.ndarray) -> None:
        accumulate(found[given], Part(kind, i, j, axes), volume * factor)

    for (c, a), left in layout.gradient.items():
        if c in form.drift:
            add(form.drift[c], "flux", (a,), -left)
        if c in form.first:
            add(form.first[c], "term", (a,), -left if form.divergence else left)
        for (d, b), right in layout.gradient.items():
            pair = (c, d) if form.divergence else (min(c, d), max(c, d))
            if pair in form.second:
                # uxy is the sum of two entries of a symmetric matrix.
                factor = left * right / (1 if form.divergence or c == d else 2)
                add(form.second[pair], "flux" if form.conserves else "conormal", (a, b), factor)
                if not form.conserves:
                    add(form.second[pair], "term", (min(a, b), max(a, b)), factor)
    add(form.zeroth, "term", (), np.ones((1, 1)))
    return ((given, tidy(factors)) for given, factors in found.items() if not given.is_zero)


def accumulate(sums: dict[Key, Entry], key: Key, values: Entry) -> None:
    """Add `values` to an entry, which need not exist yet."""
    sums[key] = sums[key] + values if key in sums else values


def tidy(factors: Factors) -> Factors:
    """The factors, compact and without those that vanish.

    That includes a mixed derivative on axes that are orthogonal but for rounding.
    """

    def vanishes(part: Part, values: Array) -> bool:
        if part.kind != "trace" and len(set(part.what)) == 2:
            first, second = (factors.get(part._replace(what=(a, a)), 0) for a in part.what)
            return not (np.abs(values) > 1e-11 * np.abs(first) ** 0.5 * np.abs(second) ** 0.5).any()
        return not values.any()

    return {part: compact(values) for part, values in factors.items() if not vanishes(part, values)}


def needs_corners(factors: Mapping[Part, Any]) -> bool:
    """Whether any derivative is taken along a face."""
    return any(part.kind != "trace" and len(set(part.what)) == 2 for part in factors)


def outward(layout: Layout) -> np.ndarray:
    """What turns `F_a` on the faces into the outward flux per unit of the other coordinates."""
    signs = np.empty((max(map(len, layout.scales)), layout.ndim, 2))
    for axis, scale in enumerate(layout.scales):
        signs[:, axis] = (-1, 1) / scale
    return signs.reshape(len(signs), -1).repeat(layout.face_size, axis=1)


def outward_flux(factors: Factors, layout: Layout, home: Backend) -> Factors:
    """The flux out of each leaf as a sum of traces. The factors are at `home`."""
    found: Factors = {}
    signs, crossed = outward(layout), np.arange(layout.faces_size) // (2 * layout.face_size)
    for part, factor in factors.items():
        if part.kind in ("flux", "conormal"):
            axis, *inner = part.what
            weight = signs * (crossed == axis)
            if inner == [axis]:  # this trace points outward already
                name, weight = "normal", np.abs(weight)
            else:
                along = [tangential_axis(axis, j) for j in range(layout.ndim - 1)]
                name = f"tangent {along.index(*inner)}" if inner else "value"
            trace = part._replace(kind="trace", what=name)
            accumulate(found, trace, layout.on_faces(factor) * home.asarray(weight))
    return found


def unit_flux(layout: Layout) -> dict[str, np.ndarray]:
    """The outward flux under a diffusion of 1, by trace. It is `area` times `du/dn`."""
    volume = 1 if layout.metric is None else layout.metric.volume
    factors: Factors = {}
    for (c, a), left in layout.gradient.items():
        for (d, b), right in layout.gradient.items():
            if c == d:
                accumulate(factors, Part("flux", 0, 0, (a, b)), volume * (left * right))
    return {part.what: f for part, f in outward_flux(tidy(factors), layout, host()).items()}
