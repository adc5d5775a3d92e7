"""Coupled components solve the same system as a sparse assembly, block by block."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hpsgpu as hps
from tests.direct.test_assembly import SIDES, field, negated
from tests.support.assembly import Assembly
from tests.support.problems import coarse, gap

pytestmark = coarse
# A wall's rows in its own component's block, and in the others.
ROWS = {
    "D": ((1, 0, False), (0, 0, False)),
    "N": ((0, 1, False), (0, 0, False)),
    "F": ((0, 1, True), (0, 1, True)),
    "R": ((2, 0.5, False), (0, 0, False)),
}


def compare(backend, seed, leaves, p, count, variable, kinds):
    rng, axes = np.random.default_rng(seed), range(len(leaves))
    breaks = [
        np.append(0, np.cumsum(w) / w.sum()) for w in (rng.uniform(0.4, 1, n) for n in leaves)
    ]
    periodic = [kinds[0][a] == "periodic" for a in axes]
    kinds = [[own[a].replace("periodic", "DF") for a in axes] for own in kinds]
    sources = [field(rng, 1, 5, True) for _ in range(count)]
    values = [[field(rng, 0, 1, True) for _ in range(2 * len(axes))] for _ in range(count)]
    operators, boundary, blocks, right = [], [], [], []
    for i in range(count):
        operators.append({})
        blocks.append([None] * count)
        for j in range(count):
            if i != j and rng.uniform() < 0.3:
                continue
            diffusion = field(rng, 1.0 * (i == j), 0.25, variable)
            first = {a: field(rng, 0, 1, variable) for a in axes}
            zeroth = field(rng, -4.0 * (i == j), 1, variable)
            operators[i][j] = hps.Operator(diffusion, list(map(negated, first.values())), zeroth)
            walls = [None if periodic[a] else [ROWS[k][i != j] for k in kinds[i][a]] for a in axes]
            second = {(a, a): diffusion for a in axes}
            assembly = Assembly(breaks, p, second, first, zeroth, walls)
            blocks[i][j] = assembly.matrix
        right.append(assembly.right_hand_side(negated(sources[i]), values[i]))
        boundary.append(
            {
                "xyz"[a] + "-+"[end]: {
                    "D": hps.Dirichlet,
                    "N": hps.Neumann,
                    "F": hps.Flux,
                    "R": lambda value: hps.Robin(2, 0.5, value),
                }[kind](values[i][2 * a + end])
                for a in axes
                for end, kind in enumerate(kinds[i][a])
                if not periodic[a]
            }
        )
    grid = hps.Grid.from_breaks(breaks, p, periodic)
    problem = hps.Problem(
        grid, operators, components=count, initial=0, source=sources, boundary=boundary
    )
    found = np.concatenate(list(map(assembly.pick, hps.steady(problem, backend=backend).u[0])))
    matrix = sparse.block_array(blocks).tocsr()
    scale = sparse.diags_array(1 / abs(matrix).max(axis=1).toarray().ravel())
    expected = spsolve((scale @ matrix).tocsc(), scale @ np.concatenate(right))
    return gap(found, expected) / np.abs(expected).max()


@pytest.mark.parametrize(("ndim", "most", "highest"), [(1, 9, 16), (2, 4, 10), (3, 2, 6)])
def test_random_systems(backend, ndim, most, highest):
    @settings(max_examples=20 if backend == "cpu" else 4)
    @given(
        seed=st.integers(0, 10**6),
        leaves=st.tuples(*[st.integers(1, most)] * ndim),
        p=st.integers(5, highest),
        count=st.integers(2, 3),
        variable=st.booleans(),
        kinds=st.tuples(*[st.tuples(SIDES, SIDES, SIDES)] * 3),
    )
    def check(**drawn):
        assert compare(backend, **drawn) < 1e-10

    check()


def test_equations_of_very_different_sizes_do_not_mislead_the_pivots(backend):
    kinds = ("RR", "DD", "DD"), ("DD", "DD", "DD"), ("DD", "DD", "RR")
    assert compare(backend, 0, (2, 1, 2), 5, 3, False, kinds) < 1e-10
