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


def cut(
    stored: Stored,
    i: int,
    index: tuple[Array, ...],
    ends: tuple[Array, Array],
    loss: Array,
    gain: Array,
    slack: Array,
) -> Array:
    """The values of component `i` at which the left side is `gain`, to within `slack`.

    Args:
        index: The member, leaf and point of each.
        ends: The interior before and after the whole move.
    """
    points = index[1] * ends[0].shape[-1] + index[2]
    before, after = (end[(slice(None), *index)] for end in ends)
    xp, sections = stored.backend.xp, max(_SAMPLES // len(points), _FEWEST)
    shares = xp.arange(sections + 1)[:, None] / sections
    start, width, every = before[i], after[i] - before[i], xp.arange(len(points))
    trial, left = after[:, None].repeat(sections + 1, 1), 1.0
    for _ in range(_ROUNDS):
        trial[i] = start + shares * width
        values = stored.at(points, trial)[i]
        reached = (values - values[0] + loss * (trial[i] - start)) / gain
        section = (reached[1:-1] < left).sum(axis=0)
        low, high = reached[section, every], reached[section + 1, every]
        start, width, left = trial[i][section, every], width / sections, left - low
        if not bool((((high - low) * abs(gain) > slack) & (start + width != start)).any()):
            break
    return start + width * xp.fmin(xp.fmax(left / (high - low), 0), 1)
