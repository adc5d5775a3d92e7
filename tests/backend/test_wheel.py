"""The package against the real CuPy, which imports without a driver.

CuPy is taken from the environment, or from the folder that HPSGPU_TEST_CUPY names.
"""

import ast
import json
import os
import re

import pytest

from tests.support.processes import ROOT, python

PATHS = os.environ.get("HPSGPU_TEST_CUPY", "").split(os.pathsep)


@pytest.fixture(autouse=True)
def _needs_cupy():
    found = python("import importlib.util as u; print(u.find_spec('cupy'))", paths=PATHS)
    if found.strip() == "None" and not any(PATHS):
        pytest.skip("CuPy is not installed")


def names_in_use():
    """Each name under `cupy` or `xp` in the source, with the keywords that it is called with."""
    for path in (ROOT / "hpsgpu").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            named = node.func if isinstance(node, ast.Call) else node
            text = ast.unparse(named) if isinstance(named, ast.Attribute) else ""
            text = text.replace("self._device", "cupy.cuda.Device")
            if match := re.fullmatch(r"(?:[\w.]+\.)?_?((?:cupy|xp)\.[\w.]+)", text):
                yield match[1], [keyword.arg for keyword in getattr(node, "keywords", ())]


def test_every_name_and_keyword_in_use_exists(standin):
    used = list(names_in_use())
    assert ("cupy.take", ["axis", "out"]) in used
    assert len({name for name, _ in used}) > 20
    # The stand-in refuses all other attributes of an array, so these are all that are used.
    used += [(f"cupy.ndarray.{n}", []) for n in vars(standin.ndarray) if not n.startswith("_")]
    code = """
import inspect, json, sys
import array_api_compat.cupy as xp, cupy

assert "standin" not in cupy.__version__
for name, keywords in json.loads(sys.argv[1]):
    found = eval(name)
    if isinstance(found, cupy.ufunc):
        assert set(keywords) <= {"out"}, name
    elif keywords:
        inspect.signature(found).bind_partial(**dict.fromkeys(keywords))
print(cupy.get_default_memory_pool().free_bytes, cupy.get_default_memory_pool().total_bytes)
"""
    assert "total_bytes" in python(code, json.dumps(used), paths=PATHS)


def test_no_driver_is_an_error_unless_the_fallback_is_set():
    code = """
import os, warnings
import hpsgpu as hps
from tests.support.problems import growth

try:
    hps.Stepper(growth(), 0.1, backend="cuda")
except hps.BackendUnavailableError as error:
    print(error)
os.environ["HPSGPU_FALLBACK"] = "cpu"
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for backend in ("auto", "cuda", "cuda"):
        print(hps.solve(growth(), 1, 0.5, backend=backend).stats["backend"])
print(len(caught))
"""
    message, *rest = python(code, paths=PATHS, CUDA_VISIBLE_DEVICES="").splitlines()
    assert re.search("no working NVIDIA driver or GPU.*HPSGPU_FALLBACK=cpu", message)
    assert rest == ["cpu", "cpu", "cpu", "1"]


def test_nvrtc_compiles_the_fused_kernels():
    code = """
import itertools
import cupy
from cupy.cuda import nvrtc
from hpsgpu.backend.sources import ELEMENTWISE, REDUCTIONS

texts = dict(ELEMENTWISE)
for name, (inputs, outputs, mapping, reduction, finish, _) in REDUCTIONS.items():
    kind = outputs.split()[0]
    texts[name] = inputs, outputs, f"{kind} a = y, b = {mapping}; a = {reduction}; {finish}"
source = "#include <cupy/complex.cuh>\\ntypedef long long int64; typedef double float64;\\n"
count = 0
for name, (inputs, outputs, operation) in texts.items():
    names = [each.split() for each in f"{inputs},{outputs}".split(",")]
    listed = ", ".join(f"{n[-2]}{'*' * (n[0] == 'raw')} {n[-1]}" for n in names)
    forms = ["{}"] if name in ("Reciprocal", "LeastSquares") else ["{}", "complex<{}>"]
    for count, (form, R) in enumerate(itertools.product(forms, ("float", "double")), count + 1):
        types = f"typedef {form.format(R)} T; typedef {form.format('float')} S; typedef {R} R;"
        source += f"namespace n{count} {{ {types} __global__ void f({listed}, int64 i) {{"
        source += operation + "; } }\\n"
folders = "", "cupy/_cccl/thrust", "cupy/_cccl/libcudacxx"
options = [f"-I{cupy.__path__[0]}/_core/include/{folder}" for folder in folders]
options += "--std=c++17", "-arch=compute_80"
try:
    nvrtc.getVersion()
except Exception:
    print("absent")
else:
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, options)
        print(nvrtc.getPTX(program).count(b".entry") == count == 16)
    except nvrtc.NVRTCError:
        print(nvrtc.getProgramLog(program))
"""
    found = python(code, paths=PATHS).strip()
    if found == "absent":
        pytest.skip("NVRTC is not installed")
    assert found == "True"
