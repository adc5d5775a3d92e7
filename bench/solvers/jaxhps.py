"""jaxhps in float64, with `q = p - 2` and the source given at solve time."""

import jax
import jaxhps
import numpy as np

from . import STEP

jax.config.update("jax_enable_x64", True)


def prepare(problem):
    square = jaxhps.DiscretizationNode2D(0.0, 1.0, 0.0, 1.0)
    domain = jaxhps.Domain(problem.p, problem.p - 2, square, L=int(np.log2(problem.leaves)))
    inside, wall = (np.moveaxis(x, -1, 0) for x in (domain.interior_points, domain.boundary_points))
    arrays = [
        -STEP * problem.c(*inside) * np.ones(inside[0].shape),
        problem.source(*inside)[..., None],
        problem.exact(*wall)[..., None],
    ]
    return domain, problem.exact(*np.asarray(inside)), *map(jax.numpy.asarray, arrays)


def build(problem, prepared):
    domain, _, second, source, wall = prepared
    stated = jaxhps.PDEProblem(
        domain,
        D_xx_coefficients=second,
        D_yy_coefficients=second,
        I_coefficients=jax.numpy.ones_like(second),
    )
    jaxhps.build_solver(stated)
    jax.block_until_ready(jax.live_arrays())
    return lambda: jaxhps.solve(stated, wall, source).block_until_ready()


def error(problem, prepared, u):
    return np.abs(np.reshape(u, prepared[1].shape) - prepared[1]).max()


def devices():
    return str(jax.devices())
