"""Cutting Newton's move at a point short, where it would leap over a steep part of `stored`.

The move `du` expects `stored` to change by `slope * du`, and the fluxes by `loss * du`. It is cut
to the move `v` that truly makes their sum:

    stored(u + v) - stored(u) + loss v = (slope + loss) du.

So a point that reaches its melting range stays in it, until the latent heat has come.
"""

from ...backend import Array
from ...discrete.stored import Stored

_SAMPLES, _FEWEST = 2048, 16  # in each round, at all points; and at one
_ROUNDS = 16


def cut(stored: Stored, points: Array, i: int, ends: Array, loss: Array, gain: Array) -> Array:
    """The values of component `i` at which the left side is `gain`, at these flat `points`.

    Args:
        ends: `(components, 2, count)`: the values before and after the whole move.
    """
    xp, sections = stored.backend.xp, max(_SAMPLES // len(points), _FEWEST)
    shares = xp.arange(sections + 1)[:, None] / sections
    start, width, every = ends[i, 0], ends[i, 1] - ends[i, 0], xp.arange(len(points))
    trial = ends[:, 1:].repeat(sections + 1, 1)
    left = 1.0
    for _ in range(_ROUNDS):
        trial[i] = start + shares * width
        values = stored.at(points, trial)[i]
        reached = (values - values[0] + loss * (trial[i] - start)) / gain
        section = (reached[1:-1] < left).sum(axis=0)
        before, after = reached[section, every], reached[section + 1, every]
        start, width, left = trial[i][section, every], width / sections, left - before
        if not bool((after - before > 1).any()):
            break
    return start + width * xp.fmin(xp.fmax(left / (after - before), 0), 1)
