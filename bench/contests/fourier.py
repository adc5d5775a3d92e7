"""The exponential Runge-Kutta method of Cox and Matthews, for a diagonal linear part."""

import numpy as np


def _phis(z):
    """`phi_1` to `phi_3`, by their series where the recurrence would cancel."""
    small = np.abs(z) < 0.5
    large, near = np.where(small, 1, z), z[small]
    phis, factorial = [np.exp(large)], 1
    for k in (1, 2, 3):
        phis.append((phis[-1] - 1 / factorial) / large)
        factorial *= k
        series = np.ones_like(near)
        for n in range(k + 13, k, -1):
            series = 1 + series * near / n
        phis[-1][small] = series / factorial
    return phis[1:]


def etdrk4(rates, nonlinear, v, dt, steps):
    """Step `v_t = rates * v + nonlinear(v)`."""
    half, whole, reach = np.exp(dt * rates / 2), np.exp(dt * rates), _phis(dt * rates / 2)[0]
    reach *= dt / 2
    one, two, three = _phis(dt * rates)
    first, middle, last = one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two
    first, middle, last = dt * first, dt * middle, dt * last
    for _ in range(steps):
        at_v, decayed = nonlinear(v), half * v
        at_a = nonlinear(a := decayed + reach * at_v)
        at_b = nonlinear(decayed + reach * at_a)
        at_c = nonlinear(half * a + reach * (2 * at_b - at_v))
        v = whole * v + first * at_v + middle * (at_a + at_b) + last * at_c
    return v


def interpolate(values, x, y):
    """Values on a periodic grid over `[0, 2 pi)^2`, at scattered points."""
    waves = [np.exp(1j * np.outer(c, np.fft.fftfreq(len(values), 1 / len(values)))) for c in (x, y)]
    return ((waves[0] @ np.fft.fft2(values)) * waves[1]).sum(axis=1).real / values.size
