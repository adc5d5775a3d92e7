"""An additive Runge-Kutta method, and the weights that follow from its coefficients."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..geometry import chebyshev

Rows = Sequence[Sequence[float]]
Weights = tuple[np.ndarray, np.ndarray]  # of the implicit and of the explicit slopes


class Tableau:
    """A stiffly accurate ESDIRK table `a` and an explicit table `a_hat` with the same nodes `c`.

    Attributes:
        gamma: The diagonal of `a`, but for the explicit first stage.
        inverse: The inverse of `a` without its first row and column.
        beta: What makes the first column of `a` a combination of the others; 0 for stage one.
    """

    def __init__(
        self,
        order: int,
        implicit: Rows,
        explicit: Rows,
        embedded: Sequence[float] | None = None,
        explicit_weights: Sequence[float] | None = None,
    ) -> None:
        self.order, self.stages = order, len(implicit) + 1
        self.a, self.a_hat = np.zeros((2, self.stages, self.stages))
        for i, rows in enumerate(zip(implicit, explicit, strict=True), start=1):
            self.a[i, : i + 1], self.a_hat[i, :i] = rows
        self.c = np.append(self.a[:-1].sum(axis=1), 1)
        self.gamma = float(self.a[-1, -1])
        self.weights: Weights = self.a[-1], np.array(explicit_weights or self.a[-1], float)
        self.embedded = None if embedded is None else np.array(embedded, float)
        self.inverse = np.linalg.inv(self.a[1:, 1:])
        self.beta = np.append(0, self.inverse @ self.a[1:, 0])
        self.beta[np.abs(self.beta) < 1e-12] = 0  # most are so by design, and then cost nothing

    @cached_property
    def differentiation(self) -> np.ndarray:
        """Values at the nodes to the derivative there of the polynomial through them."""
        return chebyshev.differentiation(self.c)

    @cached_property
    def extension(self) -> list[Weights]:
        """The weights of `theta^2 - theta` and `theta^3 - theta` in the continuous extension.

        Added to the chord across a step, they meet the conditions of order 3 at every `theta`,
        stay bounded for infinitely stiff modes, and have the least norm that does.
        """
        if self.order < 3:
            return []
        c, stiff = self.c, self.a[1:].T  # any combination of the rows of `a` stays bounded
        conditions = np.array([c**0, c, c**2, self.a_hat @ c])
        extension = []
        for moments in np.array([[0, 1 / 2, 0, 0], [0, 0, 1 / 3, 1 / 6]]):
            implicit = stiff @ np.linalg.lstsq(conditions[:3] @ stiff, moments[:3])[0]
            explicit = implicit + np.linalg.lstsq(conditions, moments - conditions @ implicit)[0]
            extension.append((implicit, explicit))
        return extension

    @cached_property
    def jump_weights(self) -> np.ndarray:
        """Weights on a source's stage values that bound the step's error, should it jump.

        They are its highest divided difference, which is negligible where it is smooth.
        """
        c = np.sort(self.c)
        weights = 1 / (self.c[:, None] - self.c + np.eye(self.stages)).prod(axis=1)
        after = self.c > c[:-1, None]  # for a jump in each gap, the nodes that see it
        errors = [np.abs(after @ self.weights[0] - (1 - at)) for at in (c[:-1], c[1:])]
        return np.asarray(weights * (np.maximum(*errors) / np.abs(after @ weights)).max())

    @cached_property
    def final_solves(self) -> int:
        """How many solves carry the last stage to the step's end, at the method's order.

        The two differ by explicit terms, and each solve leaves `O(dt)` of what is left of that.
        """
        difference = self.weights[1] - self.a_hat[-1]
        missed = [k for k in range(self.order) if abs(difference @ self.c**k) > 1e-12]
        return self.order - min(missed) if missed else 0
