"""The sides at which values may jump, between the pairs of regions in `Forest.contacts`."""

import numpy as np

from ..layout import ContactSides, SideMatrices
from ..regions import require_regions
from .forest import Forest


def _of_pairs(forest: Forest) -> tuple[np.ndarray, np.ndarray]:
    """For each of `Forest.joined`: its contact or -1, and whether its smaller side comes first."""
    regions, leaves = forest.leaf_regions, forest.joined // (2 * forest.ndim)
    contact, is_first = np.full(leaves.shape[1], -1), np.zeros(leaves.shape[1], bool)
    for number, pair in sorted(enumerate(forest.contacts), key=lambda each: "*" not in each[1]):
        first, second = (
            (~regions[other] if name == "*" else regions[name])[leaves]
            for name, other in (pair, pair[::-1])
        )
        is_here = (first[1] & second[0]) | (first[0] & second[1])
        earlier = (forest.contacts[k] for k in set(contact[is_here].tolist()) if k >= 0)
        for rival in (each for each in earlier if ("*" in each) == ("*" in pair)):
            raise ValueError(
                f"interfaces has both {rival} and {pair}, which share edges. "
                "Give each edge one contact, by the names of both its regions."
            )
        contact[is_here], is_first[is_here] = number, first[1][is_here]
    return contact, is_first


def require_touching(forest: Forest) -> Forest:
    """`forest`, if each of its contacts has an edge."""
    for pair in forest.contacts:
        require_regions(forest, pair, "interfaces")
    contact, _ = _of_pairs(forest)
    for pair in (pair for number, pair in enumerate(forest.contacts) if number not in contact):
        name = pair[pair[0] == "*"]
        inside = forest.leaf_regions[name][leaves := forest.joined // (2 * forest.ndim)]
        beside = leaves[inside[::-1] & ~inside]
        others = [repr(n) for n, m in forest.leaf_regions.items() if n != "*" and m[beside].any()]
        hint = (
            f"{name!r} touches {', '.join(others)}." if others else f"{name!r} touches no region."
        )
        raise ValueError(
            f"interfaces has a contact between {pair[0]!r} and {pair[1]!r}, but those regions "
            f"share no edge that is free of a wall. {hint} In Gmsh, fragment parts that touch."
        )
    return forest


def contact_sides(
    forest: Forest, own: np.ndarray, matrices: SideMatrices | None
) -> ContactSides | None:
    """Those of one rank. `own` has the number that each side has there, or -1."""
    if not forest.contacts:
        return None
    contact, is_first = _of_pairs(forest)
    at = np.flatnonzero(contact >= 0)
    at = at[contact[at].argsort(kind="stable")]
    holders, face = np.unique(forest.joined[0, at], return_inverse=True)
    is_own = (sides := own[forest.joined[1, at]]) >= 0
    at, sides, mortars = at[is_own], sides[is_own], None
    if matrices and np.isin(sides, matrices.sides).any():
        numbers = np.full(len(own), -1)
        numbers[matrices.sides] = np.arange(len(matrices.sides))
        unit = np.eye(matrices.to_side.shape[1])[None]
        both = (
            np.vstack([each, unit])[numbers[sides]] for each in (matrices.to_side, matrices.to_face)
        )
        mortars = SideMatrices(sides, *both)
    return ContactSides(sides, contact[at], is_first[at], face[is_own], own[holders], mortars)


def parts_between(forest: Forest) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's number among the sets of leaves that no contact divides; and their links.

    A link is a column: a contact, the set on its first side, and that on its second.
    """
    from scipy.sparse import coo_array, csgraph

    (contact, is_first), count = _of_pairs(forest), len(forest.boxes)
    leaves, at = forest.joined // (2 * forest.ndim), contact >= 0
    joints = coo_array((np.ones((~at).sum()), tuple(leaves[:, ~at])), (count, count))
    parts = csgraph.connected_components(joints, directed=False)[1]
    pairs = np.where(is_first, parts[leaves[::-1]], parts[leaves])
    return parts, np.unique(np.vstack([contact, pairs])[:, at], axis=1)
