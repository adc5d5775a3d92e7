"""Making a state fit the equations that have no time derivative, before iterated steps begin."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..backend import Array
from ..discrete.residual import Residual, Stage
from ..iterative.diagnosis import require_compatible
from ..iterative.newton import Newton

# Of the run's time scale: a step in which only constraints move, by whether a component is one.
# A scalar that holds an integral is found from the change in that step, which must outdo rounding.
_INSTANT = {True: 1e-12, False: 1e-10}
_SUDDEN = 2  # a wall's value over what the state gives for it


@contextmanager
def _on_walls(residual: Residual, state: Array) -> Iterator[Array]:
    """A copy of a state's wall faces, which is then written back."""
    walls, m = residual.equation.walls, residual.equation.shape[-1]
    faces = state[..., m:].copy()
    yield (on_walls := walls.take(faces))
    walls.put(on_walls, faces)
    state[..., m:] = faces


def put_wall_values(residual: Residual, state: Array, data: Array) -> None:
    """Write the `data` of the walls that give a value to their faces."""
    with _on_walls(residual, state) as values:
        for row in residual.face_rows.rows:
            if row.patch and row.patch.wall.gives_value:
                values[row.component][:, row.index] = data[row.equation][:, row.index]


def drop_sudden_values(residual: Residual, t: float, state: Array, defect: Array) -> Array:
    """Clear the `defect` of a state's wall rows where a value in `u` dwarfs the rest of its row.

    The stages mirror that defect. Beyond a kink, nothing would oppose the flux of its stiff side.
    Returns where it has done so, in the shape of the state.
    """
    equation, rows = residual.equation, residual.face_rows
    on_walls = equation.walls.take(state[..., equation.shape[-1] :].copy())
    before = defect.copy()
    with _on_walls(residual, defect) as misses:
        for row in (row for row in rows.rows if row.value):
            value, own = rows.value_of(row, equation.inside(t), on_walls), misses[row.equation]
            miss = own[:, row.index]
            own[:, row.index] = miss * (abs(value) <= _SUDDEN * abs(miss + value))
    return defect != before


def settle_constraints(
    newton: Newton, solve: Callable[[Stage, Array], Array], t: float, span: float, state: Array
) -> None:
    """Find the constraints' components and all faces, in place. `solve` takes a stage's guess."""
    equation = newton.residual.equation
    constraints, m = equation.statement.constraints, equation.shape[-1]
    x, data = state.copy(), equation.boundary_at(t)
    # A wall value that only enforces a second condition is noise in so short a step.
    newton.anderson.counted, newton.jacobian = m, None
    try:
        for _ in range(2):  # the first one absorbs whatever does not fit
            before = equation.largest(x)
            x = solve(Stage(t, _INSTANT[bool(constraints)] * span, equation.conserved(x), data), x)
            for i in constraints:  # a guess is no part of their history
                equation.scales.forget(i, equation.largest(x[i]))
    finally:
        newton.anderson.counted = None
    require_compatible(newton, t, x)
    x *= equation.largest(x) > 1e-6 * before  # what still shrinks is on its way to 0
    newton.jacobian = None
    for i in range(len(x)):
        moving = slice(None) if i in constraints else slice(m, None)
        state[i, ..., moving] = x[i, ..., moving]
