"""Telling a plain formula from a function that may remember.

A run overwrites its arrays in place. A function with a cache or a log would see what it has kept
change, and one with a scratch array would overwrite a result that is still in use. So those get
copies and are copied. A formula can do neither, and is spared the cost.
"""

import dis
import numbers
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

_PURE_MODULES = {"numpy", "math", "cmath"}
_REACHING_OUT = {dis.opmap[n] for n in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "IMPORT_NAME")}


def is_formula(value: Any) -> bool:
    """Whether it is known to name nothing but numbers and NumPy.

    The name of any other function could be given to one that remembers, between two steps.
    """
    if not isinstance(value, FunctionType) or vars(value):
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
    return all(map(_is_inert, (*named, *defaults)))


def _is_inert(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__ in _PURE_MODULES
    return isinstance(value, numbers.Number | str)


def _codes(code: CodeType) -> Iterator[CodeType]:
    """That of a function, and of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
