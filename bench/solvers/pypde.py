"""py-pde: second-order differences, and Euler steps near their stability limit.

Both errors are then of order `h^2`, and no higher-order step can do better on that grid.
"""

import pde
import sympy


def evolve(equation, end, cells, backend):
    grid = pde.CartesianGrid([(0, 1)] * 2, cells)
    points = grid.cell_coords[..., 0], grid.cell_coords[..., 1]
    if equation.rate:
        wall = {"value_expression": str(equation.exact(*sympy.symbols("t x y"), sympy))}
        right = f"{equation.diffusion} * laplace(u) + {equation.rate} * u * (1 - u)"
        stated = pde.PDE({"u": right}, bc=wall)
    else:
        stated = pde.DiffusionPDE(equation.diffusion, bc={"value": 0})
    steps = int(end * equation.diffusion * cells**2 / 0.2) + 1
    state = pde.ScalarField(grid, equation.exact(0, *points))
    result = stated.solve(state, end, end / steps, tracker=None, backend=backend, adaptive=False)
    return lambda: (result.data, points)
