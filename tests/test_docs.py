"""The Python in the README and the manual runs, page by page, and its assertions hold."""

import doctest
import inspect
import re
import shutil

import pytest

import hpsgpu as hps
from tests.support.meshes import HAS_GMSH
from tests.support.processes import ROOT, python

PAGES = {
    path.name: "\n".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL))
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if path.name != "gallery.md"  # too slow whole: `cases/test_scripts.py` runs its scripts cheaply
}


@pytest.mark.parametrize("page", [name for name, code in PAGES.items() if code])
def test_the_code_runs_without_a_warning_of_ours(page, tmp_path, cupy_paths):
    strict = "import warnings; warnings.filterwarnings('error', module='__main__')\n"
    if ".geo" in PAGES[page]:
        if not HAS_GMSH:
            pytest.skip("Gmsh cannot be loaded")
        shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("figures"))
    paths = cupy_paths if page == "gpu.md" else []
    assert python(strict + PAGES[page] + "print('done')", cwd=tmp_path, paths=paths).endswith(
        "done\n"
    )


def public():
    """The functions and classes of the interface, other than errors, and their own methods."""
    for name in set(hps.__all__) - {"__version__"}:
        value = getattr(hps, name)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            yield name, value
            for key in vars(value) if inspect.isclass(value) else ():
                if key[0] != "_" and inspect.isroutine(method := getattr(value, key)):
                    yield f"{name}.{key}", method


@pytest.mark.parametrize("name", sorted(dict(public())))
def test_each_public_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    if name == "Mesh.from_gmsh" and not HAS_GMSH:
        pytest.skip("Gmsh cannot be loaded")
    monkeypatch.chdir(tmp_path)
    exec(PAGES["reference.md"], names := {})
    examples = doctest.DocTestParser().get_doctest(dict(public())[name].__doc__, names, name, "", 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted > failed == 0


def test_the_reference_lists_the_whole_interface():
    listed = re.findall(
        r"^::: hpsgpu\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE
    )
    assert sorted([*listed, "__version__"]) == sorted(hps.__all__)
