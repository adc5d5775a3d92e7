"""Whether a root that Newton's method has found is the one that was meant.

It is if the guess was near it, or if the comparison principle leaves no other.
Otherwise only the way in time can tell.
"""

from itertools import pairwise

import numpy as np

from ..backend import Array, to_host
from ..discrete.drift import may_drift
from ..geometry import chebyshev
from .confinement import push, ripple
from .roots import Flags, Roots

NEAR = 0.1  # the distance from a root, as a share of its size
_NEARLY_LINEAR = 0.04  # how far the equations may bend over that distance, as a share of it
_OF_CUBIC = 20  # the weight of a cubic bend, which shows little until another root is close
_LEVELS = 33
_LEAST_SHARE = 1e-9  # of the way from a root to the guess
_SMOOTH = 1e-9  # the last Chebyshev coefficients of a function that so many levels resolve


def distance(roots: Roots, x: Array, root: Array, of_peak: float = 0) -> np.ndarray:
    """Per block, how far the components that have a capacity are from a root.

    That is relative to its size, plus a share of the largest size so far.
    """
    m = roots.equation.shape[-1]
    shares = roots.sizes((x - root)[..., :m]) / (roots.sizes(root) + roots.floor(of_peak, 1e9))
    shares[roots.equation.statement.constraints] = 0
    return roots.most_in_block(shares)


def _bend(roots: Roots, x: Array, root: Array) -> np.ndarray:
    """Per block, how far the equations depart from a line between two states, in units of `u`."""
    newton, stage = roots.newton, roots.stage(root)
    newton.prepare(stage, root)
    assert newton.jacobian

    def rows(share: float) -> Array:
        between = root + share * (x - root)
        return newton.residual(between, roots.stage(between))

    at_root, at_x = rows(0), rows(1)
    early, late = (rows(share) - (1 - share) * at_root - share * at_x for share in (0.3, 0.7))
    misses = late, _OF_CUBIC * (late - early)
    bend = np.maximum(*(roots.sizes(newton.jacobian.solve(miss)) for miss in misses))
    return roots.most_in_block(bend / (roots.sizes(x) + roots.sizes(root) + roots.floor(0, 1e12)))


def is_linear(roots: Roots, x: Array, root: Array) -> Flags:
    """The blocks whose equations are linear, as far as the way from `x` to the root shows."""
    equation = roots.equation
    found, eps = np.zeros(equation.shape[:2], bool), float(np.finfo(equation.real).eps)
    if may_drift(equation):  # a quotient of integrals is linear along the way to 0, but no other
        return found
    if equation.statement.has_linear_operator:
        bends = found
        for term in equation.terms:
            at_root, between, at_x = (
                roots.newton.residual.term_at(term, roots.t, root + share * (x - root))
                for share in (0, 0.3, 1)
            )
            rounding = 1e3 * eps * (roots.sizes(at_root) + roots.sizes(at_x))
            bends = bends | ~(roots.sizes(between - 0.7 * at_root - 0.3 * at_x) <= rounding)
        found = ~roots.in_block(bends)
    return found if found.all() else found | (_bend(roots, x, root) < eps**0.65)


def is_near(roots: Roots, x: Array, root: Array) -> Flags:
    """The blocks in which `x` is near the root: by its size, and by the equations' own measure."""
    gap = distance(roots, x, root)
    if not (gap <= NEAR).any():
        return gap <= NEAR
    x = x.copy()
    for i in roots.equation.statement.constraints:
        x[i] = root[i]
    rounding = np.finfo(roots.equation.real).eps ** 0.65
    return (gap <= NEAR) & (2 * _bend(roots, x, root) <= _NEARLY_LINEAR * gap + rounding)


def is_unique(roots: Roots, x: Array, root: Array) -> Flags:
    """The single real equations whose terms and inflows all fall as `u` rises from `x` to the root.

    By the comparison principle they have no other root there, whatever their diffusion.
    """
    equation, residual = roots.equation, roots.newton.residual
    found = _are_single(roots, x)
    for i, forms in enumerate(equation.statement.operators):
        for form in forms.values():
            reaction = residual.coefficients.steady.get(form.zeroth, np.inf)
            found[i] &= not equation.layout.ranks.maximum(np.any(np.real(reaction) > 0))
    rows = [row for row in residual.face_rows.rows if row.value]
    if not found.any():
        return found
    is_varied = roots.sizes(x).any() or roots.sizes(root).any()

    def greatest(y: Array) -> np.ndarray:
        return np.asarray(equation.layout.ranks.maximum(to_host(y.max(axis=(2, 3)))))

    bottom, top = -greatest(-root), greatest(root)
    low, high = np.minimum(bottom, -greatest(-x)), np.maximum(top, greatest(x))
    beside, evenly = _beside_root(roots, x, root), np.linspace(0, 1, _LEVELS)
    ways = (low, high, evenly), (bottom, low, beside), (top, high, beside)
    levels = np.sort([a + share * (b - a) for a, b, shares in ways for share in shares], axis=0)

    def supplies(level: np.ndarray) -> list[tuple[slice, Array]]:
        uniform = 0 * x + equation.backend.asarray(level[..., None, None], x.dtype)
        each = [residual.term_at(term, roots.t, uniform) for term in equation.terms]
        on_walls = equation.walls.take(equation.layout.split(uniform)[1])
        values = [(slice(None), sum(each))] if each else []
        for row in rows:
            value = residual.face_rows.value_of(row, roots.t, on_walls)
            spread = value + 0 * on_walls[0][:, row.index]
            values.append((slice(row.equation, row.equation + 1), spread[None]))
        return values

    rises = np.zeros_like(found)
    for lower, upper in pairwise(map(supplies, levels if is_varied else ())):
        for (part, before), (_, after) in zip(lower, upper, strict=True):
            rounding = 100 * float(np.finfo(equation.real).eps) * abs(before)
            rises[part] |= to_host((~(after - before <= rounding)).any(axis=(2, 3)))
    return np.asarray(found & ~equation.layout.ranks.maximum(rises))


def is_swept(roots: Roots, x: Array, root: Array) -> Flags:
    """The single real equations that push `u` towards the root, everywhere on the way from `x`.

    Each state on that way is then a barrier, by the comparison principle, and `u` must arrive.
    """
    equation, residual = roots.equation, roots.newton.residual
    found, xp = _are_single(roots, x), equation.backend.xp

    def is_anywhere(flags: Array) -> Flags:
        return np.asarray(equation.layout.ranks.maximum(to_host(flags.any(axis=(-2, -1)))))

    gap, slack = root - x, 1e-9 * equation.largest(root)
    rises, falls = is_anywhere(gap > slack), is_anywhere(gap < -slack)
    found &= rises != falls
    if not found.any():
        return found
    roots.activate(np.ones_like(found))
    roots.newton.prepare(roots.stage(root), root)
    first = roots.sizes(roots.newton.correction(roots.stage(x), x)) / (roots.sizes(gap) + 1e-300)
    for i in np.flatnonzero(found.any(axis=1)).tolist():
        sign = equation.backend.asarray(np.where(rises[i], 1, -1)[:, None, None], x.dtype)
        at_root = push(residual, i, roots.t, root)
        felt = abs(push(residual, i, roots.t, ripple(root, equation.backend)) - at_root)
        parts = equation.layout.split(felt)
        rounding = xp.concat(
            [1e-6 * xp.max(f, axis=-1, keepdims=True) + 0 * f for f in parts], axis=-1
        )
        for share in (*_shares(np.nan_to_num(first[i]).min()), *_beside_root(roots, x, root)):
            towards = sign * (push(residual, i, roots.t, root - float(share) * gap) - at_root)
            found[i] &= ~is_anywhere(~(towards >= -rounding)) & is_anywhere(towards > 0)
            if not found[i].any():
                break
    return found & is_smooth(roots, x, root) if found.any() else found


def is_smooth(roots: Roots, x: Array, root: Array) -> Flags:
    """The blocks whose equations a few samples resolve, on the straight way from `x` to the root.

    Otherwise there may be a pole between the samples, as in `u / (K + u)`, and a root beyond it.
    """
    equation, data, nodes = roots.equation, roots.stage(x).data, chebyshev.points(_LEVELS)

    def rows(y: Array) -> Array:
        return roots.newton.residual.evaluate(roots.t, y, data).rows

    felt: Array = sum(abs(rows(ripple(y, equation.backend)) - rows(y)) for y in (x, root))
    odd = even = size = 0 * felt
    for node, (a, b) in zip(nodes, chebyshev.last_coefficients(nodes)[2:].T.tolist(), strict=True):
        found = rows(root + float(1 + node) / 2 * (x - root))
        odd, even, size = odd + a * found, even + b * found, size + abs(found) / _LEVELS
    rounding = float(np.finfo(equation.real).eps) ** 0.4 * felt
    allowed = _SMOOTH * size + rounding
    is_rough = to_host((~(abs(odd) + abs(even) <= allowed)).any(axis=(2, 3)))
    return ~roots.in_block(equation.layout.ranks.maximum(is_rough))


def _shares(first: float) -> np.ndarray:
    """Places on the way from the root to the guess, whose `first` correction covers this share.

    They crowd where a nearer root could hide.
    """
    early = _small_shares(max(first / 20, 1e-15))
    return np.append((1 + np.cos(np.linspace(0, np.pi, _LEVELS)[:-1])) / 2, 1 - early)


def _beside_root(roots: Roots, x: Array, root: Array) -> np.ndarray:
    """More places, if the guess is far larger than the root: others may lie on the root's scale."""
    ratios = (roots.sizes(root) + 1e-300) / (roots.sizes(x) + 1e-300)
    return _small_shares(max(NEAR * ratios.min(), _LEAST_SHARE))


def _small_shares(least: float) -> np.ndarray:
    """Shares from `least` to a twentieth, four to a factor of e; none if `least` is above that."""
    least = min(least, 0.05)
    return np.geomspace(least, 0.05, int(4 * np.log(0.05 / least)))


def _are_single(roots: Roots, x: Array) -> Flags:
    """The equations that obey a comparison principle: real, local, and coupled to no other."""
    equation = roots.equation
    is_local = not any("integral" in term.field.names for term in equation.terms)
    is_local &= not any("u" in given.names for given in equation.statement.contact_laws())
    is_local &= not any(given.derivatives for given in equation.statement.coefficients())
    return np.zeros(equation.shape[:2], bool) | roots.is_alone & (x.dtype.kind != "c" and is_local)
