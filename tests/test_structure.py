"""Folders import in one direction, modules in no circle, and none reads another's private names."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from tests.support.processes import ROOT

ORDER = [
    "backend",
    "geometry",
    "model",
    "discrete",
    "direct",
    "iterative",
    "stepping",
    "results",
    "drivers",
    "cases",
]
BELOW_ALL = "_checks", "_extras", "_version", "errors"
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hpsgpu").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}


def imports(name):
    """Each of our modules that one imports, anywhere in it, and the name that it takes."""
    package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                whole = f"{base}.{alias.name}"
                yield (whole, "") if whole in FILES else (base, alias.name)


def folder(name):
    return [*name.split("."), ""][1]


def rank(name):
    if folder(name) in (*ORDER, *BELOW_ALL):
        return ORDER.index(folder(name)) if folder(name) in ORDER else -1
    return ORDER.index("drivers") + (0.5 if name == "hpsgpu" else 2)  # the interface, or the CLI


def test_folders_import_only_from_those_before_them():
    assert {path.name for path in (ROOT / "hpsgpu").glob("[a-z]*/")} == set(ORDER)
    assert not [(a, b) for a in FILES for b, _ in imports(a) if rank(b) > rank(a)]


def test_modules_import_in_no_circle():
    graph = {name: {other for other, _ in imports(name)} for name in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_the_direct_solvers_know_no_model_and_the_steps_no_solver():
    pairs = {(folder(a), folder(b)) for a in FILES for b, _ in imports(a)}
    assert not pairs & {("direct", "model"), ("iterative", "direct"), ("stepping", "direct")}


def test_no_module_uses_a_private_name_of_another():
    for name, tree in TREES.items():
        assert not [n for _, n in imports(name) if n.startswith("_") and not n.endswith("__")]
        private = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_"
        ]
        own = {node.attr for node in private if isinstance(node.ctx, ast.Store)}
        own |= {"_getframe", "_replace", "_asdict", "_fields"}  # of sys, and of named tuples
        own |= {getattr(node, "name", None) for node in ast.walk(tree)}
        foreign = [n.attr for n in private if ast.unparse(n.value) != "self" and n.attr not in own]
        assert not foreign, name


def test_only_the_backend_imports_cupy_or_mpi():
    for name, tree in TREES.items():
        found = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        text = " ".join(map(ast.unparse, found))
        assert folder(name) == "backend" or not ("cupy" in text or "mpi4py" in text), name


def test_only_the_separable_solver_and_one_planner_know_of_a_lattice():
    readers = {
        name
        for name, tree in TREES.items()
        if any(
            isinstance(node, ast.Attribute) and node.attr == "lattice" for node in ast.walk(tree)
        )
    }
    chooses_the_planner = "hpsgpu.direct.hps.solver"
    assert readers == {
        "hpsgpu.direct.separable.lines",
        chooses_the_planner,
    }
