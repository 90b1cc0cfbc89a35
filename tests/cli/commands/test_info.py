"""``fem-ks info``, on a sound installation and on broken ones."""

import json
import sys
from argparse import Namespace
from importlib.metadata import version

import pytest

from fem_ks.cli import probes
from fem_ks.cli.commands import info


@pytest.mark.slow
def test_this_installation_is_sound(run_cli):
    done = run_cli("info", "--json", ranks=2)
    report = json.loads(done.stdout)
    assert (done.returncode, report["problems"]) == (0, [])
    assert report["versions"]["numpy"] == version("numpy")
    assert report["versions"]["dolfinx"].startswith("0.")
    assert report["blas"]


def test_faults_are_named_with_their_cures(monkeypatch, tmp_path):
    chosen = {name: probes.PROBES[name] for name in ("the compiler", "gmsh", "mpirun")}
    monkeypatch.setattr(probes, "PROBES", chosen)
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("FEM_KS_MPIRUN", sys.executable)

    outcome = info.run(Namespace())

    compiler, gmsh = outcome.result["problems"]
    assert outcome.status == 2
    assert "no-such-compiler" in compiler
    assert "libGLU.so.1" in gmsh
    assert "apt-get install libglu1-mesa" in gmsh
    assert "FEM_KS_MPIRUN" in outcome.result["warnings"][0]
