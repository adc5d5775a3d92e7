"""Custom kernels. The host's C++ compiler builds their own text, to run on NumPy's memory."""

import ctypes
import getpass
import hashlib
import os
import shutil
import subprocess
import tempfile
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from ._array import contents, counts

TYPES = {"float32": "float", "float64": "double", "int64": "long long"}
TYPES |= {"complex64": "complex<float>", "complex128": "complex<double>"}


@cache
def _built(body):
    """`void run(char** arguments, long long size, long long length)`, kept between test runs."""
    text = "#include <complex>\nusing std::abs; using std::sqrt; using std::complex;\n"
    text += f'extern "C" void run(char** _at, long long _size, long long _length) {{{body}}}'
    folder = Path(tempfile.gettempdir()) / f"hpsgpu-standin-{getpass.getuser()}"
    folder.mkdir(0o700, exist_ok=True)
    library = folder / f"{hashlib.sha256(text.encode()).hexdigest()}.so"
    if not library.exists():
        if not (compiler := shutil.which("c++")):
            import pytest

            pytest.skip("the stand-in for CuPy needs a C++ compiler")
        own = library.with_suffix(f".{os.getpid()}")
        options = "-O2", "-fno-strict-aliasing", "-shared", "-fPIC", "-x", "c++", "-", "-o", own
        subprocess.run([compiler, *options], input=text, text=True, check=True)
        own.replace(library)
    function = ctypes.CDLL(library).run
    function.argtypes = ctypes.c_void_p, ctypes.c_longlong, ctypes.c_longlong
    return function


def _address(array):
    """Through the buffer if it can, which is several times as quick."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.ctypes.data


@lru_cache(4096)
def _whole(number, kind):
    return np.asarray(number, kind)


class _Kernel:
    def __init__(self, inputs, outputs):
        words = [each.split() for each in f"{inputs},{outputs}".split(",")]
        self.parameters = [(w[0] == "raw", *w[-2:]) for w in words]

    def arrays(self, arguments):
        counts["launches"] += 1
        pairs = zip(self.parameters, arguments, strict=True)
        return [
            _whole(a, kind) if type(a) is int else np.asarray(contents(a))
            for (_, kind, _), a in pairs
        ]

    def declarations(self, dtypes):
        """Each placeholder as a type, and each argument as a pointer."""
        types, text = {name: np.dtype(name) for name in TYPES}, ""
        for n, ((raw, kind, name), dtype) in enumerate(zip(self.parameters, dtypes, strict=True)):
            if kind not in types:
                text += f"typedef {TYPES[dtype.name]} {kind};"
            if types.setdefault(kind, dtype) != dtype:
                raise TypeError("Type is mismatched.")
            text += f"auto {'' if raw else '_'}{name} = ({TYPES[dtype.name]}*)_at[{n}];"
        return text

    def run(self, arrays, size, length=0):
        # Most arguments are scalars, whose bytes cost far less than their address.
        inputs = [_address(a) if a.ndim else a.tobytes() for a in arrays[:-1]]
        pointers = (ctypes.c_char_p * len(arrays))(*inputs, _address(arrays[-1]))
        dtypes, varies = zip(*[(a.dtype, a.ndim > 0) for a in arrays], strict=True)
        self.function(dtypes, varies)(pointers, size, length)

    @cache  # noqa: B019, since there are only a few kernels
    def function(self, dtypes, varies):
        entries = zip(self.parameters, varies, strict=True)
        named = (f"auto& {n} = _{n}[i * {v:d}];" for (raw, _, n), v in entries if not raw)
        return _built(self.declarations(dtypes) + self.loop(list(named)))


class ElementwiseKernel(_Kernel):
    def __init__(self, inputs, outputs, operation, name):
        super().__init__(inputs, outputs)
        self.operation = operation

    def loop(self, entries):
        # Backwards, so that a kernel which counts on the order of its threads fails.
        return f"for (long long i = _size; i-- > 0;) {{{''.join(entries)}{self.operation};}}"

    def __call__(self, *arguments, size=None):
        *arrays, out = self.arrays(arguments)
        if size is None:  # no argument is raw
            arrays = [np.broadcast_to(a, out.shape) if a.ndim else a for a in arrays]
        arrays = [np.asarray(a, order="C") for a in (*arrays, out)]
        self.run(arrays, out.size if size is None else size)
        out[...] = arrays[-1]


class ReductionKernel(_Kernel):
    """Only along the last axis."""

    def __init__(self, inputs, outputs, mapping, reduction, finish, identity, name):
        super().__init__(inputs, outputs)
        self.texts = mapping, reduction, finish, identity

    def loop(self, entries):
        (mapping, reduction, finish, identity), (_, kind, y) = self.texts, self.parameters[-1]
        return f"""for (long long _k = 0; _k < _size; ++_k) {{
            {kind} a = {kind}({identity}), &{y} = _{y}[_k];
            for (long long i = _k * _length; i < (_k + 1) * _length; ++i) {{
                {"".join(entries[:-1])} {kind} b = {mapping}; a = {reduction};
            }}
            {finish};
        }}"""

    def __call__(self, *arguments, axis):
        *arrays, out = self.arrays(arguments)
        arrays = [np.ascontiguousarray(a) for a in np.broadcast_arrays(*arrays)]
        if axis != -1 or arrays[0].shape[:-1] != out.shape:
            raise ValueError("Out shape is mismatched")
        found = np.empty(out.shape, out.dtype)
        self.run([*arrays, found], out.size, arrays[0].shape[-1])
        out[...] = found
