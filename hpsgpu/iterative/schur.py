"""The slopes for the scalars' iteration in `border`, from differences.

Complex scalars count as two real *unknowns*. Arrays of those are `(members, unknowns)`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation

_SINGULAR = 1e-7  # the inverse condition number below which difference quotients show no more
_WIDER, _MOST_TRIES = 1e4, 30  # of the step of a quotient in which nothing shows
_TOO_WIDE = 100  # times the step that fits
_CANCELLED = 3  # times a column: the terms from which it is checked
_SETTLED = 0.01  # of a column: the change that passes that check

_Difference = tuple[np.ndarray, np.ndarray, Array]  # the varied unknowns; the changes they make


class Iterate(NamedTuple):
    """A field that solves its stage for the unknowns `s`; and by how much those miss their own."""

    x: Array
    s: np.ndarray
    miss: np.ndarray


class Probe(NamedTuple):
    """What the differences call. Each takes a field and the unknowns.

    Attributes:
        correction: The step of Newton's method for the field.
        miss: That of the scalars' equations.
        plain_miss: The same, for a field that need not be near its solution.
    """

    correction: Callable[[Array, np.ndarray], Array]
    miss: Callable[[Array, np.ndarray], np.ndarray]
    plain_miss: Callable[[Array, np.ndarray], np.ndarray]


class Schur:
    """The slopes at one iterate.

    Args:
        capacity: That of each unknown.
        felt: The numbers of those that the field takes.

    Attributes:
        terms: By how much each unknown would change, if all that its rate takes did by its own
            size. Like `Scales.terms`, it tells how much of a small scalar is noise.
        gains: `(components, members, unknowns)`: the most that the field changes with each.
    """

    def __init__(
        self, equation: Equation, probe: Probe, at: Iterate, capacity: np.ndarray, felt: list[int]
    ) -> None:
        self._equation, self._probe, self._at, self._felt = equation, probe, at, felt
        self._capacity, self._eps = capacity, float(np.finfo(equation.real).eps)
        self._before = probe.correction(at.x, at.s) if felt else None
        terms, count = self._terms(), len(capacity)
        columns, fields = zip(*(self._column(j, terms) for j in range(count)), strict=True)
        self._matrix = np.stack(columns, axis=-1)
        self._inverse = -_inverse(self._matrix)
        terms += (abs(self._matrix) * (1 - np.eye(count)) * abs(at.s)[:, None]).sum(axis=-1)
        self.terms = np.nan_to_num(abs(self._inverse) @ terms[..., None])[..., 0]
        self.gains = np.zeros((len(at.x), *at.s.shape))
        for j in felt:
            self.gains[..., j] = to_host(equation.largest(fields[j]))[..., 0, 0]
        flat = [fields[j].reshape(*at.x.shape[:2], -1) for j in felt]
        self._fields = equation.backend.xp.stack(flat, axis=2) if felt else None
        del self._probe, self._at, self._before  # they hold a whole stage

    def _terms(self) -> np.ndarray:
        """By how much the misses change, if each value of the field does by about its size."""
        equation, (x, s, _), share = self._equation, self._at, self._eps**0.4
        rough = np.cos(equation.layout.faces[:, :1] + np.arange(x.shape[-1]) ** 2)
        shares = equation.backend.asarray(share * (1 + rough) / 2, equation.real)
        plain, shifted = (
            self._probe.plain_miss(y, s) for y in (x, x + shares * equation.largest(x))
        )
        return np.nan_to_num(abs(shifted - plain) / share, posinf=0)

    def _column(self, j: int, terms: np.ndarray) -> tuple[np.ndarray, Array]:
        """The derivatives of the misses and of the field by one unknown."""
        terms = terms + abs(self._at.miss)
        varied, column, change = (self._narrowed if self._capacity[j] else self._widened)(j, terms)
        step = (varied - self._at.s)[:, [j]]
        if change is not None:
            column, change = self._refined(varied, column, change, terms)
            change /= self._equation.backend.asarray(step[..., None], self._equation.real)
        return column / step, change

    def _difference(self, j: int, step: np.ndarray) -> _Difference:
        (x, s, miss), change = self._at, None
        varied = s + np.outer(step, np.arange(s.shape[1]) == j)
        if j in self._felt:
            change = self._probe.correction(x, varied) - self._before
        return varied, self._probe.miss(x if change is None else x + change, varied) - miss, change

    def _narrowed(self, j: int, terms: np.ndarray) -> _Difference:
        """A stiff scalar is far smaller than its terms suggest, as its slope then shows."""
        step = self._step_for(j, terms, self._capacity[j])
        for _ in range(_MOST_TRIES):
            found = self._difference(j, step)
            slope = np.nan_to_num(abs(found[1][:, j]) / step, nan=math.inf, posinf=math.inf)
            fitting = self._step_for(j, terms, np.maximum(slope, self._capacity[j]))
            if not (is_wide := step > _TOO_WIDE * fitting).any():
                break
            step = np.where(is_wide, np.maximum(fitting, step / _WIDER), step)
        return found

    def _widened(self, j: int, terms: np.ndarray) -> _Difference:
        """A constraint's scalar may have no size yet, so the step grows until its rate shows it.

        If that never does, it acts through other scalars, and the first step that they show serves.
        """
        step = first = self._step_for(j, terms, 0)
        is_lost, is_seen = np.ones(len(step), bool), np.zeros(len(step), bool)
        with suppress(ArithmeticError):  # a rate need not bear such steps
            for _ in range(_MOST_TRIES):
                found = self._difference(j, step)
                shows = (abs(found[1]) > self._eps**0.7 * terms) & np.isfinite(found[1])
                if not (is_lost := ~shows[:, j]).any():
                    return found
                is_new = ~is_seen & (shows & (terms > 0)).any(axis=1)
                first, is_seen = np.where(is_new, step, first), is_seen | is_new
                step = np.where(is_lost, _WIDER * step, step)
        varied, column, change = self._difference(j, np.where(is_lost, first, step))
        return varied, np.where(abs(column) > self._eps**0.7 * terms, column, 0), change

    def _step_for(self, j: int, terms: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
        """That of a quotient, if the unknown's own miss has this `slope`; 0 if none is known."""
        size = abs(self._at.s[:, j]) + terms[:, j] / np.where(slope, slope, math.inf)
        return np.asarray(self._eps**0.35 * size + np.finfo(self._equation.real).tiny ** 0.25)

    def _refined(
        self, varied: np.ndarray, column: np.ndarray, change: Array, terms: np.ndarray
    ) -> tuple[np.ndarray, Array]:
        """One correction gives the field's `change` only roughly. In a fast exchange, that change
        all but cancels the unknown's own, so it is corrected until what is left has settled.
        """
        (x, _, miss), probe, largest = self._at, self._probe, self._equation.largest
        tiny = float(np.finfo(self._equation.real).tiny)
        share = to_host(largest(change) / (largest(x) + largest(change) + tiny)).max(axis=0)[:, 0]
        is_open, first = terms * share > _CANCELLED * abs(column), largest(change)
        for _ in range(_MOST_TRIES):
            if not is_open.any():
                break
            further = probe.correction(x + change, varied) - self._before
            if not bool((largest(further) <= first + 1e3 * self._eps * largest(x)).all()):
                break  # the Jacobian is too old for that; `Border` renews it if it must
            change = change + further
            column, before = probe.miss(x + change, varied) - miss, column
            is_open = abs(column - before) > _SETTLED * abs(column) + 100 * self._eps * terms
        return column, change

    def step(self, miss: np.ndarray) -> np.ndarray:
        """That of Newton's method."""
        return (self._inverse @ miss[..., None])[..., 0]

    def moved(self, x: Array, step: np.ndarray) -> Array:
        """The field that goes with such a step."""
        if self._fields is None:
            return x
        weights = self._equation.backend.asarray(step[:, None, self._felt], x.dtype)
        moved = (weights @ self._fields).reshape(x.shape)
        moved += x
        return moved

    @property
    def idle(self) -> int | None:
        """An unknown that its constraint leaves free, if there is one."""
        if self._capacity.all() or not np.isfinite(self._matrix).all():
            return None
        # No choice of units changes the largest eigenvalue of `|inv(A)| |A|` (Bauer, 1963).
        product = np.nan_to_num(abs(self._inverse) @ abs(self._matrix), nan=1 / _SINGULAR)
        if abs(np.linalg.eigvals(product)).max() < 1 / _SINGULAR:
            return None
        _, singular, right = np.linalg.svd(_scaled(self._matrix)[0])
        return int((abs(right[singular[:, -1].argmin(), -1]) * (self._capacity == 0)).argmax())


def _scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the largest entry of each row and column near 1, whatever the units; and the factors."""
    sizes, count = abs(matrices), matrices.shape[1]
    diagonal = sizes.diagonal(axis1=1, axis2=2)[..., None] ** 0.5
    rows = 1 / np.where(diagonal > 0, diagonal, 1)
    columns = rows.mT.copy()
    for _ in range(6 * (count > 1)):
        for factors, axis in ((rows, 2), (columns, 1)):
            largest = (rows * sizes * columns).max(axis=axis, keepdims=True)
            factors /= np.where(largest > 0, largest, 1) ** 0.5
    return rows * matrices * columns, rows, columns


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN where there is none."""
    scaled, rows, columns = _scaled(matrices)
    try:
        return np.asarray(columns.mT * np.linalg.inv(scaled) * rows.mT)
    except np.linalg.LinAlgError:
        return math.nan * matrices
