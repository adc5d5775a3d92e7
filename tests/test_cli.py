import re
import sys

import pytest
from PIL import Image

import hpsgpu as hps
from hpsgpu import diagnostics
from hpsgpu.cli import main
from tests.support.processes import run


def test_the_main_job(tmp_path):
    picture = tmp_path / "wave.png"
    report = run(sys.executable, "-m", "hpsgpu", "run", "burgers-wave", "--plot", picture)
    assert "8x8 leaves, p=21" in report
    assert "to t = 2," in report
    assert float(re.search(r"error +(\S+)", report)[1]) < 1e-7
    with Image.open(picture) as image:
        assert image.width > image.height


def test_flags_change_the_run(tmp_path, backend, solver):
    flags = "--leaves", "2", "--p", "12", "--dt", "0.05", "--t-end", "0.2", "--backend", backend
    flags += "--solver", solver
    assert main(["run", "heat", *flags, "--save", str(tmp_path / "heat.nc")]) == 0
    saved = hps.load(tmp_path / "heat.nc")
    assert (saved.grid.shape, saved.t[-1], saved.stats["steps"]) == ((23, 23), 0.2, 4)
    assert saved.stats["solver"] == solver
    assert saved.stats["backend"].startswith(backend)


def test_list_and_info(capsys):
    assert main(["list"]) == main(["info"]) == 0
    assert re.search("rotating-flow.*numpy.*BLAS.*device", capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize(
    "flags", [["--p", "2"], ["--dt", "0"], ["--save", "u.csv"], ["--backend", "x"]]
)
def test_a_bad_flag_gets_one_line(capsys, flags):
    assert main(["run", "heat", *flags]) == 1
    assert re.fullmatch("error: .* must .*\n", capsys.readouterr().err)


def test_the_selftest_passes(capsys):
    assert main(["selftest", "--backend", "cuda"]) == 0
    assert "14 of 14 passed on cuda" in capsys.readouterr().out


def test_the_selftest_notices_a_wrong_result(monkeypatch, capsys):
    monkeypatch.setattr(diagnostics, "TRIALS", {"wrong": (lambda **_: (1.0, 1.001), None)})
    assert main(["selftest", "--backend", "cpu"]) == 1
    assert "FAILED" in capsys.readouterr().out
