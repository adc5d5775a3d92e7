"""Several MPI ranks against one, under the real mpiexec."""

import pytest

from tests.support.processes import mpiexec, run


def passes(ranks, folder, *checks, paths=()):
    # With `-m mpi4py`, a failed assertion on one rank aborts the others.
    command = *mpiexec(ranks), "-m", "mpi4py", "-m", "tests.backend.on_ranks", folder, *checks
    return f"passed on {ranks}" in run(*command, paths=paths)


@pytest.mark.parametrize("ranks", [3, 4])
def test_ranks_equal_the_serial_run_and_fail_together(ranks, tmp_path):
    assert passes(ranks, tmp_path, "steps", "elliptic", "threads", "decisions", "failures")


def test_ranks_share_out_the_devices(tmp_path, cupy_paths):
    assert passes(3, tmp_path, "device", paths=cupy_paths)


def test_a_store_resumes_on_another_number_of_ranks(tmp_path):
    assert passes(3, tmp_path, "start")
    assert passes(2, tmp_path, "resume")
    assert passes(1, tmp_path, "read")


@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (2, "materials settling fronts"),
        (3, "coupled shaped shuffled"),
        (3, "meshes engineering"),
        (3, "memory"),
    ],
)
@pytest.mark.long
def test_ranks_iterate_and_take_shapes(tmp_path, ranks, checks):
    assert passes(ranks, tmp_path, *checks.split())
