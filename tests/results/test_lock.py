"""One writer to a store, on file systems with and without `flock`."""

import errno
import os
import re
import socket
import subprocess
import sys
import time

import pytest

import hpsgpu as hps
from hpsgpu.results.lock import Lock
from tests.support.problems import coarse, growth
from tests.support.processes import environment

pytestmark = coarse
fcntl = pytest.importorskip("fcntl")
FLOCK = fcntl.flock
HOLDER = """
import sys, pathlib, hpsgpu.results.lock as lock
lock._flock = lambda file: False
with lock.Lock(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def marker(tmp_path):
    return tmp_path / ".run.zarr.lock"


def fail_flock(monkeypatch, number=524):
    def failing(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", failing if number else FLOCK)


def move_to(monkeypatch, node):
    monkeypatch.setattr(socket, "gethostname", lambda: node)


def age(marker, seconds):
    os.utime(marker, (marker.stat().st_mtime - seconds,) * 2)


def run(store, end=1, **options):
    return hps.solve(growth(), end, 0.5, output=store, resume=True, **options)


def assert_refused(store, marker):
    with pytest.raises(FileExistsError, match=f"Another run.*delete {re.escape(str(marker))}"):
        run(store)


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_without_flock_one_run_writes_at_a_time(store, marker, monkeypatch, number):
    fail_flock(monkeypatch, number)
    run(store, stop_when=lambda: assert_refused(store, marker))
    run(store, 2).save(copy := store.with_name("copy.zarr"))
    assert hps.load(copy).t.tolist() == [0, 1, 2]
    assert set(store.parent.iterdir()) == {store, copy}


@pytest.mark.parametrize(("first", "second"), [(524, 524), (524, None), (None, 524)])
def test_a_live_run_keeps_out_another_node(store, marker, monkeypatch, first, second):
    monkeypatch.setattr("hpsgpu.results.lock._BEAT", 0.01)
    fail_flock(monkeypatch, first)
    with Lock(store):
        age(marker, 3600)
        deadline = time.monotonic() + 10
        while time.time() - marker.stat().st_mtime > 60 and time.monotonic() < deadline:
            time.sleep(0.01)
        move_to(monkeypatch, "another-node")
        fail_flock(monkeypatch, second)
        monkeypatch.setattr(time, "time", lambda: 4e9)  # its clock is wrong, too
        assert_refused(store, marker)


def test_on_its_own_node_a_run_holds_the_store_until_it_is_killed(store, marker, monkeypatch):
    fail_flock(monkeypatch)
    command, pipe = [sys.executable, "-c", HOLDER, str(store)], subprocess.PIPE
    with subprocess.Popen(command, env=environment(), stdin=pipe, stdout=pipe) as holder:
        holder.stdout.readline()
        age(marker, 3600)
        assert_refused(store, marker)
        os.utime(marker)
        holder.kill()
    assert run(store).status == "finished"


@pytest.mark.parametrize("text", [b"7\nnode1\n1.0\nlease\n", b"7\nnode1\n", b"", b"\xff"])
def test_the_marker_of_a_dead_run_expires(store, marker, monkeypatch, text):
    fail_flock(monkeypatch)
    marker.write_bytes(text)
    age(marker, 100)
    assert_refused(store, marker)
    age(marker, 25)
    assert run(store).status == "finished"
    assert not marker.exists()


@pytest.mark.parametrize("text", ["7\nnode1\n1.0\nflock\n", ""])
def test_with_flock_a_lock_ends_with_its_holder(store, marker, text):
    marker.write_text(text)
    with marker.open("r+") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        age(marker, 3600)
        assert_refused(store, marker)
    os.utime(marker)
    assert run(store).status == "finished"


def test_a_run_that_was_taken_for_dead_writes_no_more(store, marker, monkeypatch):
    def sleep_while_another_takes_over():
        age(marker, 3600)
        move_to(monkeypatch, "another-node")
        run(store, 2)

    fail_flock(monkeypatch)
    with pytest.raises(FileExistsError, match="has taken over"):
        hps.solve(growth(), 0.5, 0.5, output=store, stop_when=sleep_while_another_takes_over)
    assert hps.load(store).t.tolist() == [0, 2]
