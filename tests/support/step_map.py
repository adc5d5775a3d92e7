"""The linear map that one step applies to the state."""

import numpy as np

import hpsgpu as hps


def step_map(grid, operator, dt, boundary=None, **options):
    """Its matrix on the grid's points; with Dirichlet walls, on those off the walls."""
    free = np.ones(grid.shape, bool)
    if boundary is None:
        free = np.pad(free[(slice(1, -1),) * grid.ndim], 1)
    basis = np.zeros((free.sum(), *grid.shape))
    basis[:, free] = np.eye(len(basis))
    problem = hps.Problem(
        grid, operator, initial=basis, boundary=boundary or hps.Dirichlet(0), ensemble=len(basis)
    )
    stepper = hps.Stepper(problem, dt, **options)
    stepper.step()
    return stepper.u[:, free].T
