"""A particle in a tilted double well, in SI units: the answer is right, or there is a warning."""

import numpy as np
import pytest
from scipy.integrate import quad

import hpsgpu as hps
from tests.support.problems import gap

D, L = 1e-10, 1e-8  # m^2 / s, and m from the barrier to each well
CLOSED = hps.Flux(0)


def potential(x, height):
    return height * ((x / L) ** 2 - 1) ** 2 + x / L


def start(x):
    return np.exp(-(((x / L - 1) / 0.15) ** 2))


def tilted(height):
    def drift(x):
        return -D * (4 * height * ((x / L) ** 2 - 1) * x / L + 1) / L

    return hps.Operator(D, drift=drift)


def well(height, grid=(16, 16), *, absorbs=False, beside=False, **others):
    grid = hps.Grid(((-1 if absorbs else -1.6) * L, 1.6 * L), *grid)
    operator, walls = tilted(height), {"x-": hps.Dirichlet(0)} if absorbs else {}
    given = {"initial": start, "boundary": walls | {"*": CLOSED}} | others
    if beside:
        operator = [hps.Operator(3 * D), operator]
        given |= {"components": 2, "initial": [lambda x: 1e9 * x, start]}
    return hps.Problem(grid, operator, **given)


def miss(solution, height):
    grid, x = solution.grid, solution.grid.axes[0]
    boltzmann = np.exp(-potential(x, height))
    boltzmann *= grid.integrate(start(x)) / grid.integrate(boltzmann)
    return gap(solution.u.reshape(-1, x.size)[-1], boltzmann) / boltzmann.max()


def kramers(height):
    def integral(sign, low, high):
        weight = lambda s: np.exp(sign * potential(s * L, height))  # noqa: E731
        return L * quad(weight, low, high, epsabs=0, points=[(low + high) / 2])[0]

    return D / integral(1, -1, 1) * (1 / integral(-1, -1.6, 0) + 1 / integral(-1, 0, 1.6))


@pytest.mark.parametrize("beside", [False, True])
def test_twenty_kt_are_right_and_quiet(backend, beside):
    assert miss(hps.steady(well(20, beside=beside), backend=backend), 20) < 1e-7
    rates = hps.eigenmodes(well(20, beside=beside), 2 + beside, backend=backend)[0]
    assert -rates[-1] == pytest.approx(kramers(20), rel=1e-4)


@pytest.mark.parametrize("leaves", range(16, 22))
def test_the_zeros_of_two_wells_are_both_taken_for_zeros(leaves):
    """Rounding mixes their modes."""
    grid = hps.Grid((-1.6 * L, 1.6 * L), leaves, 16)
    both = hps.Problem(grid, [tilted(20), tilted(19)], components=2, initial=1, boundary=CLOSED)
    rates = hps.eigenmodes(both, 4)[0]
    assert -rates[2:] == pytest.approx([kramers(20), kramers(19)], rel=1e-4)


@pytest.mark.parametrize("how", [{}, {"absorbs": True}, {"beside": True}], ids=str)
def test_a_rate_that_rounding_hides_is_warned_of(backend, how):
    with pytest.raises(RuntimeWarning, match="crosses a barrier"):
        hps.steady(well(40, **how), backend=backend)
    with pytest.raises(RuntimeWarning, match=r"too sensitive.*Kramers"):
        hps.eigenmodes(well(28, **how), 2 + ("beside" in how), backend=backend)


def test_a_term_in_another_equation_does_not_change_the_estimate():
    found = hps.steady(well(20, beside=True, implicit=lambda u: [-1e6 * (u[0] - 3), 0]))
    assert found.stats["error"] == pytest.approx(hps.steady(well(20)).stats["error"], rel=0.1)


def test_a_leak_that_is_lost_in_rounding_is_named():
    fed = well(40, absorbs=True, initial=0, source=1)
    with pytest.raises(hps.ConvergenceError, match=r"though there is one.*barrier"):
        hps.steady(fed)


def test_a_rate_that_the_grid_spoils_is_warned_of():
    with pytest.warns(RuntimeWarning, match="too sensitive"):
        rate = hps.eigenmodes(well(22, (12, 12)), 2)[0][1]
    assert abs(-rate / kramers(22) - 1) > 1e-2


def test_the_estimate_counts_a_process_that_outlasts_the_longest_step():
    with pytest.warns(hps.ResolutionWarning, match="under-resolved"):
        found = hps.steady(well(30, (12, 12)))
    assert found.stats["error"] > miss(found, 30) > 1e-3


def test_two_ends_that_absorb_for_good_are_no_barrier():
    """Kimura's equation for the chance that an allele with an advantage takes over."""
    spread = lambda x: x * (1 - x)  # noqa: E731
    operator = hps.Operator.from_coefficients(uxx=spread, ux=lambda x: 2 * spread(x))
    problem = hps.Problem(
        hps.Grid((0, 1), 4, 12), operator, initial=lambda x: x, boundary=hps.Regular()
    )
    assert hps.steady(problem).at(0.5) == pytest.approx(1 / (1 + np.exp(-1)), rel=1e-8)
    assert gap(hps.eigenmodes(problem, 2)[0], 0) < 1e-10
