"""The gallery's page shows its scripts as they are, and each one stands alone."""

import ast
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.support.problems import coarse
from tests.support.processes import ROOT

PAGE = (ROOT / "docs/gallery.md").read_text("utf-8")
ENTRY = r"\(figures/(\S+)\.png\)\n\n`(\S+)`:\n\n```python\n(.*?)```"
SHOWN = {name: (ROOT / path, code) for name, path, code in re.findall(ENTRY, PAGE, re.DOTALL)}


def test_the_page_shows_every_script_as_it_is():
    """`python -m bench.gallery page` brings it up to date."""
    files = {path: path.read_text("utf-8") for path in (ROOT / "hpsgpu/cases").glob("*.py")}
    assert dict(SHOWN.values()) == {p: code for p, code in files.items() if "__main__" in code}
    assert list(SHOWN) == re.findall("^## (.*)", PAGE, re.MULTILINE)
    for name, (path, _) in SHOWN.items():
        assert (ROOT / f"docs/figures/{name}.png").exists()
        assert name == "fit" or CASES[name].problem.__module__ == f"hpsgpu.cases.{path.stem}"


def test_the_scripts_import_nothing_from_their_folder():
    for _, code in SHOWN.values():
        assert not re.search(r"from \.|(from|import) hpsgpu\b(?! as hps\n)", code)


@coarse
@pytest.mark.parametrize("name", SHOWN)
def test_the_main_block_runs_and_saves_its_picture(name, monkeypatch):
    """On few points, for two short steps, and without rendering."""
    path, code = SHOWN[name]
    *definitions, main = ast.parse(code).body
    names, saved, solve = {"__name__": "__main__"}, [], hps.solve

    def briefly(problem, t_span, dt=None, t_eval=None, **options):
        dt = dt or t_span / 1000
        return solve(problem, 2 * dt, dt, t_eval=np.arange(3) * dt, **options | {"refine": None})

    exec(compile(ast.Module(definitions, []), path, "exec"), names)
    if name in CASES:
        names["problem"].__defaults__ = (2, 6, *names["problem"].__defaults__[2:])
        monkeypatch.setattr(hps, "solve", briefly)
    monkeypatch.setattr(Figure, "savefig", lambda _, file: saved.append(file))
    try:
        exec(compile(ast.Module([main], []), path, "exec"), names)
    finally:
        plt.close("all")
    assert saved == [f"{name}.png"]
