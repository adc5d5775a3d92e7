"""Bad input, and the pairs of features that do not go together."""

import numpy as np
import pytest

import hpsgpu as hps

THIRDS = {"a": [0], "b": [1], "c": [2], "ab": [0, 1]}
GRID = hps.Grid((0, 3), 3, 6, regions=THIRDS)
JOINT = {("a", "b"): hps.Contact(1)}
TANK = {"tank": hps.Scalar(0, 1)}


def stated(**changes):
    plain = {"grid": GRID, "operator": hps.Operator(1), "initial": 1, "boundary": hps.Flux(0)}
    return hps.Problem(**plain | changes)


def run(how=None, **changes):
    return hps.solve(stated(**changes), 0.1, 0.05, **how or {})


def cut():
    return hps.Grid((0, 3), 3, 6, regions={"a": lambda x: x < 1.4})


BAD = {
    "region": (lambda: run(initial=hps.ByRegion({"d": 1, "*": 0})), "'d'.*'a'.*'b'.*'c'"),
    "pair": (lambda: run(interfaces={("a", "d"): hps.Contact()}), "'d'.*'a'.*'b'.*'c'"),
    "wall": (lambda: run().outflow("top"), "'top'.*'x-'"),
    "name": (lambda: run().mean("top"), "'top'(?=.*'x-')(?=.*'a')"),
    "wall of a rate": (
        lambda: run(scalars={"s": hps.Scalar(0, lambda state: state.outflow("top"))}),
        "'top'.*'x-'",
    ),
    "overlap": (lambda: run(capacity=hps.ByRegion({"a": 1, "ab": 2, "*": 1})), "overlap"),
    "cut": (lambda: run(grid=cut(), capacity=hps.ByRegion({"a": 1, "*": 2})), "cuts"),
    "gap": (lambda: run(capacity=hps.ByRegion({"a": 1, "b": 2})), r"'\*'"),
    "apart": (lambda: run(interfaces={("a", "c"): hps.Contact()}), "touch"),
    "twice": (lambda: run(interfaces=JOINT | {("b", "a"): hps.Contact()}), "given once"),
    "negative": (lambda: hps.Contact(-1e-9), "resistance.*negative"),
    "negative there": (
        lambda: run(interfaces={("a", "b"): hps.Contact(lambda x: -x)}),
        "resistance.*negative",
    ),
    "ratio": (lambda: hps.Contact(ratio=0), "ratio.*not positive"),
    "two laws": (lambda: hps.Contact(1, flux=lambda u: u), "either flux"),
    **{
        f"scalar {name}": (
            lambda name=name: run(scalars={name: hps.Scalar(0, 1)}),
            "something else",
        )
        for name in ("x", "u", "t", "state")
    },
    "idle constraint": (
        lambda: run(scalars={"s": hps.Scalar(0, lambda state: state.mean() - 2, 0)}),
        "'s'.*fixes nothing",
    ),
    "until": (lambda: run({"until": 3}), "until must be a function"),
    "comparison": (lambda: run({"until": lambda t: t > 1}), "a - b"),
    "until in u": (lambda: run({"until": lambda u: u}), "stop_when"),
    "barrier": (lambda: hps.Contact(np.inf), "flux=0"),
    "until NaN": (lambda: run({"until": lambda t: np.nan}), "NaN"),
    "slope, contact": (
        lambda: run({"formulation": "slope"}, interfaces=JOINT),
        "slope.*interfaces",
    ),
    "slope, scalar": (lambda: run({"formulation": "slope"}, scalars=TANK), "slope.*scalars"),
    "separable": (lambda: run({"solver": "separable"}, interfaces=JOINT), "separable"),
    "eigenmodes": (lambda: hps.eigenmodes(stated(scalars=TANK)), "scalars"),
    "refined point": (lambda: run({"refine": 1e-3}, source=hps.PointSource(1, 1)), "PointSource"),
    "point outside": (lambda: run(source=hps.PointSource(4, 1)), "outside"),
}


@pytest.mark.parametrize("name", BAD)
def test_the_error_names_the_cause(name):
    call, words = BAD[name]
    with pytest.raises((ValueError, TypeError, hps.HPSError), match=words):
        call()


def test_a_rest_that_holds_no_leaf_draws_a_warning():
    with pytest.warns(RuntimeWarning, match="thin layer"):
        stated(capacity=hps.ByRegion({"ab": 1, "c": 2, "*": 3}))


def test_a_region_that_just_misses_an_edge_draws_a_warning():
    with pytest.warns(hps.ResolutionWarning, match="thin layer.*x = 0.0999"):
        hps.Grid((0, 0.2), 2, regions={"copper": lambda x: x < 0.0999})
