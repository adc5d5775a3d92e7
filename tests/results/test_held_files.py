"""Renames that are refused, as on Windows while another program has the file open."""

import collections
import errno
import os
import time
from pathlib import Path

import pytest

import hpsgpu as hps
from hpsgpu.results.files import replacing
from tests.support.problems import coarse, gap, growth

pytestmark = coarse


def refuse(monkeypatch, is_held):
    def replace(source, target, replace=os.replace):
        if is_held(Path(target)):
            raise PermissionError(errno.EACCES, "Access is denied", str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)


def test_every_write_outlasts_a_brief_hold(tmp_path, monkeypatch):
    attempts = collections.Counter()

    def is_held(target):
        attempts[target] += 1
        return attempts[target] % 3

    whole = hps.solve(growth(), 1, 0.5)
    refuse(monkeypatch, is_held)
    hps.solve(growth(), 1, 0.5, output=tmp_path / "stream.zarr")
    for name in 2 * ["run.nc", "run.zarr", "run.pvd"]:
        whole.save(tmp_path / name)
    for name in ("stream.zarr", "run.nc", "run.zarr"):
        assert gap(hps.load(tmp_path / name).u, whole.u) == 0
    assert len(list(tmp_path.iterdir())) == 5


def test_a_lasting_hold_is_explained_and_loses_nothing(tmp_path, monkeypatch):
    hps.solve(growth(), 1, 0.5).save(path := tmp_path / "run.nc")
    later, pauses = hps.solve(growth(), 2, 0.5), []
    refuse(monkeypatch, lambda target: True)
    monkeypatch.setattr(time, "sleep", pauses.append)
    with pytest.raises(PermissionError, match="Close any program"):
        later.save(path)
    assert sum(pauses) == pytest.approx(3)
    assert list(tmp_path.iterdir()) == [path]
    assert hps.load(path).t[-1] == 1


def test_a_draft_that_comes_back_hides_no_interrupt(tmp_path, monkeypatch):
    def write():
        with replacing(tmp_path / "run.zarr") as draft:
            draft.mkdir()
            raise KeyboardInterrupt

    monkeypatch.setattr("shutil.rmtree", lambda *_, **__: None)
    with pytest.raises(KeyboardInterrupt):
        write()
