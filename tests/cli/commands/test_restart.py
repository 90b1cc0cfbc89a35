"""Runs that are killed, stopped or short of disk space, and then go on."""

import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap

import pytest
from conftest import ENVIRONMENT

from fem_ks.runtime.launch import find_mpirun

JOB = ("scf", "H2O", "--accuracy", "1e-3", "--forces", "--json")
# A checkpoint after every step, however slow the machine; in parts, however small the molecule.
EAGER = """
import fem_ks.jobs.job as j, fem_ks.io.checkpoint.write as w, fem_ks.cli.main as m
j._CHECKPOINT_SHARE, w._MOST_GATHERED_BYTES = 1e9, 0
m.main()
"""


def interrupt(folder, at_step, kill):
    """Start a 2-rank run, and signal it once its log shows a step. Give its status."""
    command = [find_mpirun(), "-n", "2", sys.executable, "-c", EAGER, *JOB, "-o", folder]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes) as process:
        next(line for line in process.stderr if line.startswith(f"{at_step:4d} "))
        kill(process.pid)
        process.stderr.read()
    return process.returncode


def kill_outright(pid):
    with open(f"/proc/{pid}/task/{pid}/children") as file:
        children = file.read().split()
    for child in children:
        kill_outright(int(child))
    if not children:
        os.kill(pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def whole(run_cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, json.loads(run_cli(*JOB, "-o", folder).stdout)


@pytest.mark.slow
def test_a_killed_run_goes_on_with_other_numbers_of_ranks(run_cli, tmp_path, whole):
    assert interrupt(tmp_path / "killed", 5, kill_outright) not in (0, 4)
    assert list(tmp_path.glob("killed/checkpoint.parts/*/1.npz"))
    for ranks in (1, 3):
        folder = shutil.copytree(tmp_path / "killed", tmp_path / str(ranks))
        result = json.loads(run_cli(*JOB, "-o", folder, "--restart", ranks=ranks).stdout)
        assert result["total_energy"] == pytest.approx(whole[1]["total_energy"], abs=1e-6)
        assert result["iterations"] < whole[1]["iterations"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_gives_a_checkpoint_and_status_4(tmp_path, number):
    assert interrupt(tmp_path, 1, lambda pid: os.kill(pid, number)) == 4
    result = json.loads((tmp_path / "result.json").read_text())
    assert not result["converged"] and result["stopped_by"] == number.name
    assert (tmp_path / "checkpoint.npz").exists()


@pytest.mark.slow
def test_a_time_limit_stops_the_run_and_nothing_is_lost(run_cli, tmp_path, whole):
    folder = shutil.copytree(whole[0], tmp_path / "out")
    assert run_cli(*JOB, "-o", folder, "--time-limit", "0.01").returncode == 4
    assert run_cli(*JOB, "-o", folder, "--restart").returncode == 0
    assert json.loads((folder / "earlier-1" / "result.json").read_text()) == whole[1]
    assert json.loads((folder / "earlier-2" / "result.json").read_text())["stopped_by"]


def test_another_systems_checkpoint_is_refused_with_what_differs(run_cli, whole):
    other = ("--charge", "2", "--pseudo", "O=gth-pade", "--xc", "pbe")
    run = run_cli(*JOB, *other, "-o", whole[0], "--restart")
    assert run.returncode == 2
    assert "charge (0 there, 2 here)" in run.stderr and "pseudopotential of O" in run.stderr


def test_a_damaged_checkpoint_is_refused(run_cli, tmp_path, whole):
    content = bytearray((whole[0] / "checkpoint.npz").read_bytes())
    content[-5000] ^= 0xFF
    (tmp_path / "checkpoint.npz").write_bytes(content)
    run = run_cli(*JOB, "-o", tmp_path, "--restart", ranks=2)
    assert run.returncode == 2 and "damaged" in run.stderr


def run_script(run_python, folder, text):
    (folder / "script.py").write_text(textwrap.dedent(text))
    return run_python("script.py", ranks=2, cwd=folder, timeout=90)


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint(run_python, tmp_path, whole):
    shutil.copytree(whole[0], tmp_path / "out")
    script = """
        import resource, fem_ks
        from mpi4py import MPI
        fem_ks.solve_kohn_sham("H2", accuracy=1e-3)  # anything to be compiled now is
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        try:
            fem_ks.solve_kohn_sham("H2O", accuracy=1e-3, output="out", restart=True)
        except fem_ks.InputError as error:
            print(error)
    """
    run = run_script(run_python, tmp_path, script)
    assert run.stdout.count("cannot write") == 2, run.stderr
    before, after = (folder / "checkpoint.npz" for folder in (whole[0], tmp_path / "out"))
    assert after.read_bytes() == before.read_bytes()


def test_an_error_on_one_rank_ends_them_all(run_python, tmp_path):
    script = """
        import fem_ks
        from mpi4py import MPI
        from fem_ks.fem.enriched.basis import EnrichedBasis
        if MPI.COMM_WORLD.rank == 1:
            EnrichedBasis.compute_density = lambda *_: 1 / 0
        fem_ks.solve_kohn_sham("H2", accuracy=1e-2)
    """
    run = run_script(run_python, tmp_path, script)
    assert run.returncode == 1 and "ZeroDivisionError" in run.stderr
