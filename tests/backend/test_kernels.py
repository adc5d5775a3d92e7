"""Each fused kernel against its NumPy twin. Only a GPU, or the real CuPy, runs the C itself."""

import numpy as np
import pytest

from hpsgpu.backend import host, select_backend
from hpsgpu.backend.kernels import SOURCES
from tests.support.problems import gap


def along_lines(ndim, axis):
    def arguments(random):
        matrix, box = random(4, 6), random(3, *(4,) * ndim)
        ends = random(3, ndim, 2, 4 ** (ndim - 1))[:, 0]
        return (matrix, matrix.T), box, ends, axis, random(*box.shape)

    return "along_lines", arguments


def along_leaves(axis):
    def arguments(random):
        matrix, shape = random(2, 4), [3, 4, 4, 4]
        shape[axis] = 2
        return (matrix, matrix.T), random(3, 4, 4, 4), axis, random(*shape)

    return "along_leaves", arguments


INDEX = np.array([[4, 0, 2], [1, 6, 3]])
CALLS = [
    ("add_scaled", lambda random: (random(2, 5), 0.3, random(2, 5), random(2, 5))),
    ("add_rows", lambda random: (random(1, 2, 15), INDEX, random(7, 5))),
    ("gather_sum", lambda random: (random(7, 5), INDEX, random(2, 3, 5), random(1, 15))),
    *(along_lines(ndim, 1 + axis) for ndim in (1, 2, 3) for axis in range(ndim)),
    *map(along_leaves, (1, 2, 3)),
]


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize(("name", "arguments"), CALLS)
def test_a_kernel_equals_its_twin(name, arguments, dtype):
    assert {name for name, _ in CALLS} == set(SOURCES)
    results = []
    for backend in (host(), select_backend("cuda")):
        rng = np.random.default_rng(0)

        def random(*shape, rng=rng, backend=backend):
            values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
            return backend.asarray(values if "complex" in dtype else values.real, dtype)

        with backend.working():
            given = [backend.asarray(a) if a is INDEX else a for a in arguments(random)]
            getattr(backend, name)(*given)
        results.append(given[-1])
    assert gap(*results) < 50 * np.finfo(dtype).eps
