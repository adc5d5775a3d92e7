"""The chip, the wall, the particle and the fit, against series and closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq, curve_fit

from hpsgpu.cases import CASES, battery, chip, fit, hydrogen
from tests.support.problems import gap


def inverse_laplace(transform, t, nodes=16):
    """By the midpoint rule on Talbot's contour, with Trefethen and Weideman's constants."""
    a = np.pi * np.arange(1, nodes, 2) / nodes
    z = nodes * (0.5017 * a / np.tan(0.6407 * a) - 0.6122 + 0.2645j * a)
    slope = 0.5017 * (1 / np.tan(0.6407 * a) - 0.6407 * a / np.sin(0.6407 * a) ** 2) + 0.2645j
    return 2 / t * ((np.exp(z) * slope) @ np.array([transform(s) for s in z / t])).imag


def chip_transform(s, modes=40):
    """Of the chip's mean rise and the outflow. The flux through the paste is a cosine series."""
    half, wide, high, deep = chip.X[2], chip.X[3], chip.Y[2], -chip.Y[0]
    (k, sink_k), (c, sink_c) = chip.CONDUCTIVITY.values(), chip.CAPACITY.values()
    m, n = np.pi * np.arange(modes) / half, np.pi * np.arange(10 * modes) / wide
    above, below = np.sqrt(m**2 + s * c / k), np.sqrt(n**2 + s * sink_c / sink_k)
    # Each block's temperature at the paste, for a unit flux in each of its own modes.
    of_chip = 1 / (k * above * np.tanh(above * high))
    biot, tanh = chip.FILM / (sink_k * below), np.tanh(below * deep)
    of_sink = (1 + biot * tanh) / (sink_k * below * (tanh + biot))
    overlap = half / 2 * sum(np.sinc((m[:, None] + i * n) * half / np.pi) for i in (1, -1))
    matrix = (overlap * of_sink / np.where(n, wide / 2, wide)) @ overlap.T
    matrix += np.diag((of_chip + chip.PASTE) * np.where(m, half / 2, half))
    alone = chip.POWER / (c * s**2)
    flux = np.linalg.solve(matrix, np.where(m, 0, alone * half))[0]
    through = biot[0] / (np.cosh(below[0] * deep) * (tanh[0] + biot[0]))
    return alone - flux / (c * s * high), 2 * half * flux * through


def test_the_chip_meets_a_cosine_series_in_each_block():
    times = [1, 5, 20]
    solution = CASES["chip"].run(t_eval=times)
    rise, outflow = np.transpose([inverse_laplace(chip_transform, t) for t in times])
    assert gap(solution.mean("chip"), chip.AIR + rise) < 1e-4
    assert gap(solution.outflow("y-"), outflow) < 1e-2


def test_hydrogen_has_the_flux_and_the_time_lag_of_two_layers():
    solution = CASES["hydrogen"].run()
    thickness = np.diff(hydrogen.EDGES)
    diffusion, solubility = (
        np.array([*d.values()]) for d in (hydrogen.DIFFUSION, hydrogen.SOLUBILITY)
    )
    resistance = thickness / (diffusion * solubility)
    lag = thickness**2 / diffusion @ (resistance / 6 + resistance[::-1] / 2) / resistance.sum()
    flux = solution.outflow("x+")[-1]
    assert flux == pytest.approx(hydrogen.PRESSURE**0.5 / resistance.sum(), rel=1e-4)
    assert solution.t[-1] - solution.scalars["passed"][-1] / flux == pytest.approx(lag, abs=0.05)


def test_the_battery_is_cut_off_when_the_series_for_a_sphere_says():
    radius, diffusion, flux = battery.RADIUS, battery.DIFFUSION, battery.CURRENT / battery.FARADAY
    brackets = np.pi * (np.arange(1, 30)[:, None] + [0, 0.5])
    roots = np.array([brentq(lambda a: np.sin(a) - a * np.cos(a), *ends) for ends in brackets])

    def surface(t):
        tau = diffusion * t / radius**2
        rise = 3 * tau + 1 / 5 - 2 * np.sum(np.exp(-(roots**2) * tau) / roots**2)
        return battery.START + flux * radius / diffusion * rise

    end, solution = brentq(lambda t: surface(t) - battery.CUT_OFF, 100, 1e4), CASES["battery"].run()
    assert solution.t[-1] == pytest.approx(end, rel=1e-6)
    assert solution.mean()[-1] == pytest.approx(battery.START + 3 * flux * end / radius, rel=1e-6)


def test_the_fit_finds_what_a_fit_of_the_series_does():
    def series(_, conductivity):
        return fit.made_up_log(conductivity, noise=0).ravel()

    log = fit.made_up_log().ravel()
    # SciPy's own step for the derivative, 1e-8, lets rounding move the result by 1e-6.
    (found, variance), expected = (
        curve_fit(f, fit.TIMES, log, [1.0], epsfcn=1e-10) for f in (fit.model, series)
    )
    assert found == pytest.approx(expected[0], rel=1e-6)
    assert variance == pytest.approx(expected[1], rel=1e-4)
    assert abs(found - 1.4) < 3 * variance**0.5
