"""The stand-in's array: NumPy inside, with CuPy's refusals and a count of what would be slow."""

import operator
import weakref
from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

# uploads, downloads, synchronizations, launches, copies (hidden ones); `copied` lists their sources
counts = Counter()
copied = []
machine = SimpleNamespace(devices=2, current=0, memory=8 << 30, live=0, peak=0, fault=None)
# The pool's limit, a device that cannot be opened, those that were, and the current stream.
vars(machine).update(limit=0, busy=None, touched=set(), stream=0)
# The allocator, if not the default pool's, and whether managed memory can outgrow the device.
vars(machine).update(allocator=None, pages=True)
# The driver's version, which is 0 where there is none.
machine.driver = 0
LARGEST_BATCH = 65_535

# The methods that the stand-in offers, by whether they launch a kernel.
VIEWS = ("swapaxes", "transpose", "squeeze", "view", "diagonal")
KERNELS = ("copy", "astype", "sum", "max", "min", "mean", "all", "any", "conj", "fill", "argmax")
KERNELS += ("repeat",)
_SEQUENCES, _ON_HOST = (list, tuple), (np.ndarray, np.generic)


class OutOfMemoryError(MemoryError):
    pass


def _release(size):
    machine.live -= size


@dataclass
class MemoryPointer:
    memory: "ndarray"
    ptr: int

    def __add__(self, offset):
        return MemoryPointer(self.memory, self.ptr + offset)


_bases = weakref.WeakValueDictionary()


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, values, like=None, memptr=None, strides=None):
        if memptr is not None:  # CuPy's own signature, which starts with shape and dtype
            memory, offset = memptr.memory._values, memptr.ptr - memptr.memory.data.ptr
            values, like = np.ndarray(values, like, memory, offset, strides), memptr.memory
        self._values = values = np.asarray(values)
        self._device = machine.current if like is None else like._device
        if values.base is None and like is None:
            if machine.live + values.nbytes > (machine.limit or machine.memory):
                raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
            machine.live += values.nbytes
            machine.peak = max(machine.peak, machine.live)
            weakref.finalize(values, _release, values.nbytes)

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    strides = property(lambda self: self._values.strides)
    data = property(lambda self: MemoryPointer(self, self._values.ctypes.data))
    # There is no read-only flag.
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._values.flags.c_contiguous))
    T = property(lambda self: ndarray(self._values.T, self))
    mT = property(lambda self: ndarray(self._values.mT, self))
    real = property(lambda self: ndarray(self._values.real, self))
    imag = property(lambda self: ndarray(self._values.imag, self))

    @property
    def base(self):
        """The flat array of all the memory that this one is in, whatever order NumPy gave it."""
        owner = self._values
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        base = _bases.setdefault(id(owner), ndarray(owner.ravel("K"), self))
        return None if base is self else base

    @property
    def device(self):
        from .cuda import Device

        return Device(self._device)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __repr__(self):
        return f"device {self._values!r}"

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def get(self):
        counts.update(["downloads", "synchronizations"])
        return self._values.copy()

    def item(self):
        return self.get().item()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __complex__(self):
        return complex(self.get())

    def __format__(self, spec):
        return format(self.get(), spec)

    def reshape(self, *shape):
        result = self._values.reshape(*shape)
        if result.size and not np.may_share_memory(result, self._values):
            hidden_copy(self._values)
        return ndarray(result, self)

    def ravel(self):
        return self.reshape(-1)

    def take(self, indices, axis=None):
        return np.take(self, indices, axis)

    def nonzero(self):
        return np.nonzero(self)

    def __getitem__(self, key):
        key, gathers = self._index(key)
        counts["launches"] += gathers
        return ndarray(contents(self)[key]) if gathers else ndarray(self._values[key], self)

    def __setitem__(self, key, value):
        key, scatters = self._index(key)
        value, target = contents(value), contents(self)
        if not scatters and isinstance(value, np.ndarray) and _is_same(target[key], value):
            return  # the tail end of `a[i] += b`
        counts["launches"] += 1
        if scatters:  # of repeated indices any one wins: here the first, in NumPy the last
            places = np.arange(self.size).reshape(self.shape)[key]
            target.flat[places.ravel()[::-1]] = np.broadcast_to(value, places.shape).ravel()[::-1]
        else:
            target[key] = value

    def _index(self, key):
        """The NumPy index, with array entries wrapped round, and whether there are any."""
        key = list(key) if isinstance(key, tuple) else [key]
        for i, part in enumerate(key):
            if isinstance(part, list | np.ndarray):
                counts["uploads"] += 1
                key[i] = np.asarray(part)
            elif isinstance(part, ndarray):
                key[i] = contents(part)
        masks = [isinstance(k, np.ndarray) and k.dtype == bool for k in key]
        counts["synchronizations"] += sum(masks)
        widths = [
            k.ndim if mask else int(k is not None and k is not ...)
            for k, mask in zip(key, masks, strict=True)
        ]
        axis = 0
        for i, part in enumerate(key):
            if isinstance(part, np.ndarray) and not masks[i]:
                key[i] = part % max(1, self.shape[axis])
            axis += self.ndim - sum(widths) if part is ... else widths[i]
        tail = [] if any(k is ... for k in key) else [...]
        return (*key, *tail), any(isinstance(k, np.ndarray) for k in key)

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        import cupy

        if ufunc.__name__ not in (*cupy.__all__, "erf", "erfc") or method != "__call__":
            return NotImplemented
        if "out" in options:
            (options["out"],) = options["out"]
        return getattr(cupy, ufunc.__name__, kernel(ufunc))(*inputs, **options)

    def __array_function__(self, function, types, arguments, options):
        import cupy

        if function.__name__ not in cupy.__all__:
            return NotImplemented
        return getattr(cupy, function.__name__)(*arguments, **options)

    def __matmul__(self, other):
        return matmul(self, other)


def _is_same(a, b):
    return a.__array_interface__ == b.__array_interface__


def hidden_copy(values):
    counts.update(["copies", "launches"])
    copied.append(values)


def contents(value):
    """The NumPy data of a kernel's argument, which must be a scalar or on the current device."""
    if isinstance(value, ndarray):
        if value._device != machine.current:
            raise ValueError(f"The array is on device {value._device}, not on the current one.")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(contents, value)) if isinstance(value, _SEQUENCES) else value


def kernel(function, launches=1):
    """`function` for device arrays."""

    def call(*arguments, **options):
        with np.errstate(all="ignore"):
            result = function(*contents(arguments), **{k: contents(v) for k, v in options.items()})
        counts["launches"] += launches
        if options.get("out") is not None:
            return options["out"]
        return _wrap(result)

    call.__name__ = function.__name__
    return call


def _wrap(result):
    if isinstance(result, _ON_HOST):
        return ndarray(result)
    return tuple(map(_wrap, result)) if isinstance(result, _SEQUENCES) else result


def require_cublas(*operands):
    if machine.fault == "cublas":
        raise ImportError("libcublas.so.13: cannot open shared object file")
    if any(np.prod(x.shape[:-2]) > LARGEST_BATCH for x in operands):
        raise RuntimeError("CUBLAS_STATUS_EXECUTION_FAILED")


def matmul(a, b, out=None):
    operands, target = contents((a, b)), contents(out)
    require_cublas(*operands)
    dtype, stacked = np.result_type(*operands), max(x.ndim for x in operands) > 2
    for x in operands:
        plain = x.flags.c_contiguous or (x.flags.f_contiguous and not stacked)
        if x.dtype != dtype or not plain:
            hidden_copy(x)
    if out is not None and not (target.flags.c_contiguous and target.dtype == dtype):
        hidden_copy(target)
    broadcasts = operands[0].shape[:-2] != operands[1].shape[:-2]  # through three lists of pointers
    return kernel(np.matmul, launches=1 + 3 * broadcasts)(a, b, out=out)


def _method(name):
    def view(self, *arguments):
        return ndarray(getattr(self._values, name)(*arguments), self)

    return view if name in VIEWS else kernel(getattr(np.ndarray, name))


def _add_operators():
    for name in (*VIEWS, *KERNELS):
        setattr(ndarray, name, _method(name))
    for name in ("neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
        setattr(ndarray, f"__{name}__", kernel(getattr(operator, name)))
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
        forward = kernel(getattr(operator, f"__{name}__"))
        setattr(ndarray, f"__{name}__", forward)
        setattr(ndarray, f"__r{name}__", lambda a, b, f=forward: f(b, a))
        setattr(ndarray, f"__i{name}__", _in_place(name))


def _in_place(name):
    def update(self, other):
        with np.errstate(all="ignore"):
            getattr(operator, f"__i{name}__")(contents(self), contents(other))
        counts["launches"] += 1
        return self

    return update


_add_operators()
