"""Problems with known solutions, on grids from far too coarse to fine.

Each takes `leaves` and `p`, and returns a solution and its exact last snapshot. `shorter` divides
the steps.
"""

from contextlib import suppress

import numpy as np

from hpsgpu import DivergenceError

from .at_rest import AT_REST
from .in_time import IN_TIME

KNOWN = AT_REST | IN_TIME


def _errors(name, leaves, p):
    """The true error in space, relative to each component's largest value, and its estimate.

    Where the error in time could count, it is measured with shorter steps, and taken off.
    """
    solution, exact = KNOWN[name](leaves, p)
    u, axes = solution.u[-1], tuple(range(-solution.grid.ndim, 0))
    sizes = np.nanmax(np.fmax(np.abs(exact), np.abs(u)), axis=axes)

    def relative(differences):
        return float(np.max(np.nanmax(np.abs(differences), axis=axes) / sizes))

    true, estimate = relative(u - exact), solution.stats["error"]
    if true > estimate and "route" not in solution.stats:
        better = KNOWN[name](leaves, p, 3)[0].u[-1]
        true = max(relative(better - exact) - relative(better - u) / 10, 0)
    return true, estimate


def ratios(names, leaves, p):
    """The estimate over the true error, for those problems that this grid does not blow up."""
    found = {}
    for name in names:
        with suppress(DivergenceError):
            true, estimate = _errors(name, leaves, p)
            found[name, leaves, p] = estimate / max(true, 1e-16)
    return found
