"""Finds the compiled kernels that suit this processor, if they were built."""

import hashlib
import importlib.util
import os
from functools import cache
from pathlib import Path
from typing import Any

from .._checks import one_of

_PACKAGE = "_hpsgpu_kernels"
_MODULES = {"portable": "portable instructions", "avx2": "AVX2", "avx512": "AVX-512"}
_REMEDY = "For several times the speed, install hpsgpu again where there is GCC or Clang."


def extension() -> Any:
    """The module, or `None` if NumPy does all."""
    return _find()[0]


def describe_kernels() -> str:
    """Which are in use, and why if none."""
    return _find()[1]


@cache
def _find() -> tuple[Any, str]:
    asked = os.environ.get("HPSGPU_KERNELS", "").strip().lower() or "auto"
    if one_of(asked, "HPSGPU_KERNELS", ("auto", "avx2", "portable", "numpy")) == "numpy":
        return None, "NumPy, as HPSGPU_KERNELS asks"
    try:
        module = importlib.import_module(f"{_PACKAGE}.portable")
    except ImportError as error:
        cause = "none were compiled" if _PACKAGE in (error.name or "") else str(error)
        return None, f"NumPy, since {cause}. {_REMEDY}"
    if _digest() != module.SOURCES:
        return None, f"NumPy, since those installed were built from other sources. {_REMEDY}"
    names = list(_MODULES)
    name = min(module.widest(), names[-1] if asked == "auto" else asked, key=names.index)
    if not importlib.util.find_spec(f"{_PACKAGE}.{name}"):
        name = "portable"
    return importlib.import_module(f"{_PACKAGE}.{name}"), f"compiled, with {_MODULES[name]}"


def _digest() -> str:
    sources = sorted(Path(__file__).with_name("cpp").glob("*.[ch]pp"))
    return hashlib.sha256("".join(path.read_text() for path in sources).encode()).hexdigest()
