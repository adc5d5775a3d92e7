"""Telling a plain formula from a function that may remember.

A run overwrites its arrays in place. A function with a cache or a log would see what it has kept
change, and one with a scratch array would overwrite a result that is still in use. So those get
copies and are copied. A formula can do neither, and is spared the cost.
"""

import dis
import numbers
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PURE_MODULES = {"numpy", "math", "cmath"}
_REACHING_OUT = {dis.opmap[n] for n in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "IMPORT_NAME")}


def is_formula(value: Any, depth: int = 4) -> bool:
    """Whether it is known to be made of numbers, NumPy and other formulas alone."""
    if isinstance(value, numbers.Number | str | np.ufunc):
        return True
    if isinstance(value, ModuleType):
        return value.__name__ in _PURE_MODULES
    if isinstance(value, BuiltinFunctionType):  # a method has its object here
        return isinstance(value.__self__, ModuleType) and is_formula(value.__self__)
    if isinstance(value, tuple):
        return all(is_formula(each, depth) for each in value)
    if not (isinstance(value, FunctionType) and depth) or vars(value):
        return False
    codes = list(_codes(value.__code__))
    if any(_REACHING_OUT.intersection(code.co_code[::2]) for code in codes):
        return False
    known = value.__globals__
    named = [known[name] for code in codes for name in code.co_names if name in known]
    try:
        named += [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # a variable that is not yet set
        return False
    defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
    return is_formula((*named, *defaults), depth - 1)


def _codes(code: CodeType) -> Iterator[CodeType]:
    """That of a function, and of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
