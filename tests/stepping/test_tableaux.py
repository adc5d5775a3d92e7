"""The order conditions, one for each rooted tree with nodes of two colours."""

import itertools
from functools import cache

import numpy as np
import pytest

from hpsgpu.stepping.methods import METHODS
from tests.support.problems import ARK, gap


@cache
def trees(size):
    """Each tree as its root's branches, and a branch as (colour, tree)."""
    found = {()} if size == 1 else set()
    for first in range(1, size):
        for colour, branch, rest in itertools.product((0, 1), trees(first), trees(size - first)):
            found.add(tuple(sorted([(colour, branch), *rest])))
    return found


def measure(tree, tables):
    """The tree's stage weights, its size and its density."""
    weights, size, density = np.ones(len(tables[0])), 1, 1
    for colour, branch in tree:
        below, nodes, factor = measure(branch, tables)
        weights, size, density = weights * (tables[colour] @ below), size + nodes, density * factor
    return weights, size, density * size


def residual(tableau, weights, order):
    measures = [measure(tree, (tableau.a, tableau.a_hat)) for tree in trees(order)]
    return max(abs(b @ phi - 1 / density) for b in weights for phi, _, density in measures)


def test_the_trees_are_all_there():
    assert [2 * len(trees(size)) for size in range(1, 6)] == [2, 4, 14, 52, 214]


@pytest.mark.parametrize("name", METHODS)
def test_order_and_coupling_conditions_hold_to_the_order_and_no_further(name):
    tableau = METHODS[name]
    order = 1 if name == "backward-euler" else int(name[3])
    assert tableau.order == order
    assert max(residual(tableau, tableau.weights, k + 1) for k in range(order)) < 1e-13
    assert residual(tableau, tableau.weights, order + 1) > 1e-6


@pytest.mark.parametrize("name", ARK)
def test_the_embedded_method_has_one_order_less(name):
    tableau = METHODS[name]
    assert max(residual(tableau, [tableau.embedded], k) for k in range(1, tableau.order)) < 1e-13
    assert residual(tableau, [tableau.embedded], tableau.order) > 1e-6


@pytest.mark.parametrize("name", ARK)
def test_one_diagonal_serves_every_stage_and_stiff_modes_die(name):
    tableau = METHODS[name]
    assert gap(np.diag(tableau.a)[1:], tableau.gamma) == 0
    stages = np.linalg.solve(np.eye(tableau.stages) + 1e8 * tableau.a, np.ones(tableau.stages))
    assert abs(stages[-1]) < 1e-6
