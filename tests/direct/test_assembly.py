"""`factorize` solves the same collocation system as an independent sparse assembly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpsgpu as hps
from hpsgpu.backend import to_host
from tests.support.assembly import Assembly
from tests.support.problems import coarse, gap

pytestmark = coarse


def field(rng, mean, swing, variable):
    """A random coefficient, smooth and with period 1 along every axis."""
    offset, phases = rng.uniform(-1, 1), rng.uniform(0, 6, 3)

    def values(x, y=0, z=0):
        return mean + swing * np.sin(np.sin(2 * np.pi * np.add(x, y - z) + phases[0]) + phases[1])

    return values if variable else mean + swing * offset


def negated(c):
    return (lambda x, y=0, z=0: -c(x, y, z)) if callable(c) else -c


def compare(backend, seed, leaves, p, graded, variable, divergence, mixed, is_complex, kinds):
    rng, d = np.random.default_rng(seed), len(leaves)
    widths = [rng.uniform(0.3, 1, n) if graded else np.ones(n) for n in leaves]
    breaks = [np.append(0, np.cumsum(w) / w.sum()) for w in widths]
    second = {(a, a): field(rng, 1 + 0.3j * is_complex, 0.3, variable) for a in range(d)}
    pairs = [(a, b) for a in range(d) for b in range(d) if a < b or (a > b and divergence)]
    second |= {pair: field(rng, 0, 0.2, variable) for pair in pairs if mixed}
    first = {a: field(rng, 0, 2, variable) for a in range(d) if mixed or variable}
    zeroth = field(rng, -2, 1, variable)

    values = [field(rng, 1j * is_complex, 1, True) for _ in range(2 * d)]
    boundary, walls = {}, []
    for axis, pair in enumerate(kinds[:d]):
        walls.append([] if pair != "periodic" else None)
        for end, kind in enumerate(pair if pair != "periodic" else ()):
            value, alpha = values[2 * axis + end], field(rng, 2, 1, variable)
            boundary["xyz"[axis] + "-+"[end]], wall = {
                "D": (hps.Dirichlet(value), (1, 0, False)),
                "N": (hps.Neumann(value), (0, 1, False)),
                "F": (hps.Flux(value), (0, 1, True)),
                "R": (hps.Robin(alpha, 0.5, value), (alpha, 0.5, False)),
            }[kind]
            walls[-1].append(wall)

    if divergence:
        matrix = [[second.get((a, b), 0) for b in range(d)] for a in range(d)]
        operator = hps.Operator(matrix, [negated(first.get(a, 0)) for a in range(d)], zeroth)
    else:
        terms = second | {(a,): c for a, c in first.items()} | {(): zeroth}
        names = {"u" + "".join("xyz"[a] for a in axes): c for axes, c in terms.items()}
        operator = hps.Operator.from_coefficients(**names)
    grid = hps.Grid.from_breaks(breaks, p, periodic=[wall is None for wall in walls])
    rhs = field(rng, 1, 5, True)
    tree = hps.factorize(grid, operator, boundary, backend=backend, solver="hps")
    found = to_host(tree.solve(rhs))

    assembly = Assembly(breaks, p, second, first, zeroth, walls, divergence)
    expected = assembly.solve(rhs, values)
    return gap(assembly.pick(found), expected) / np.abs(expected).max()


SIDES = st.sampled_from(["DD", "DD", "DN", "FD", "RR", "NF", "RD", "periodic"])
OPTIONS = {
    "seed": st.integers(0, 10**6),
    "graded": st.booleans(),
    "variable": st.booleans(),
    "divergence": st.booleans(),
    "mixed": st.booleans(),
    "is_complex": st.booleans(),
    "kinds": st.tuples(SIDES, SIDES, SIDES),
}


@pytest.mark.parametrize(("ndim", "most", "highest"), [(1, 13, 20), (2, 7, 15), (3, 3, 6)])
@pytest.mark.parametrize("tree", ["default", "lattice", "binary"])
def test_random_problems(backend, ndim, most, highest, tree, request, monkeypatch):
    if tree == "binary":
        request.getfixturevalue("binary_tree")
    elif tree == "lattice":
        monkeypatch.setattr("hpsgpu.direct.hps.solver._FEW", 0)

    @settings(max_examples=30 if backend == "cpu" else 8)
    @given(leaves=st.tuples(*[st.integers(1, most)] * ndim), p=st.integers(4, highest), **OPTIONS)
    def check(**drawn):
        assert compare(backend, **drawn) < 1e-10

    check()


@pytest.mark.parametrize(
    ("leaves", "p"), [((1, 1), 21), ((5, 3), 16), ((24, 24), 5), ((3, 2, 5), 6), ((4, 2, 2), 8)]
)
@pytest.mark.parametrize("variable", [False, True])
def test_named_trees(backend, leaves, p, variable):
    kinds = "DR", "FD", "DD"
    assert compare(backend, 1, leaves, p, False, variable, True, variable, False, kinds) < 1e-10
