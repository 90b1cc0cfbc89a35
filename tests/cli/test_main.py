"""Statuses, output streams and launchers, whatever the command."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import ENVIRONMENT

SCRIPTED = Path(__file__).with_name("scripted_command.py")
SRUN = {"SLURM_NTASKS": 2, "SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 0}


def list_errors(done):
    scenery = ("progress", "fem-ks: warning: early doubt", "chatter from C")
    return [line for line in done.stderr.splitlines() if line not in scenery]


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("ranks", [1, 2])
def test_json_is_alone_on_standard_output(run_python, ranks):
    done = run_python(SCRIPTED, "scf", "--json", ranks=ranks, env={"OMP_NUM_THREADS": ""})
    assert done.returncode == 0
    assert json.loads(done.stdout)["ranks"] == ranks
    assert json.loads(done.stdout)["threads"] == "1"
    assert "chatter from C" in done.stderr
    for text in ("progress", "early doubt", "late doubt"):
        assert done.stderr.count(text) == 1


def test_summary_follows_progress_even_in_ascii(run_python):
    done = run_python(SCRIPTED, "scf", ranks=2, env={"PYTHONIOENCODING": "ascii"})
    assert done.stdout.replace("chatter from C\n", "") == "progress\nsummary in ?\n"


def test_the_users_thread_count_is_kept(run_python):
    done = run_python(SCRIPTED, "scf", "--json", env={"OMP_NUM_THREADS": 3})
    assert json.loads(done.stdout)["threads"] == "3"


@pytest.mark.parametrize(
    ("ranks", "scene", "status", "cause"),
    [
        (1, "--fail input", 2, "no such element"),
        (1, "--fail convergence", 3, "gave up"),
        (1, "--fail disk", 2, "density.vtu: No space left"),
        (1, "--fail library", 2, "fem-ks info"),
        (3, "--fail input", 2, "no such element"),
        (2, "--fial input", 2, "did you mean --fail?"),
        (3, "--fail input --on 1 --on 2", 2, "no such element"),
        (1, "-n 0", 2, "from 1 up"),
        (1, "-n 1000000", 2, "cores"),
    ],
)
def test_a_failure_is_one_line_and_one_status(run_python, ranks, scene, status, cause):
    done = run_python(SCRIPTED, "scf", "--json", *scene.split(), ranks=ranks, timeout=60)
    (message,) = list_errors(done)
    assert cause in message
    assert (done.returncode, done.stdout) == (status, "")


def test_a_bug_on_one_rank_ends_all(run_python):
    done = run_python(SCRIPTED, "scf", "--fail", "bug", "--on", 1, ranks=2, timeout=60)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError: a slip") == 1
    assert "internal error on rank 1" in done.stderr


def test_a_full_standard_output_is_an_error():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, SCRIPTED, "scf"],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            env=ENVIRONMENT,
        )
    assert done.returncode == 2
    assert list_errors(done) == [
        "fem-ks: error: cannot write to standard output: No space left on device"
    ]


def test_a_serial_command_under_mpirun_acts_once(run_python):
    done = run_python(SCRIPTED, "plot", "--json", ranks=2, timeout=60)
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (0, 1)
    assert done.stderr.count("chatter from C") == 1


def test_help_version_and_a_misspelt_command(run_cli):
    assert run_cli("--help").stdout.count("schroedinger") == 1
    assert run_cli("--version").stdout.startswith("fem-ks ")
    done = run_cli("schrodinger")
    assert done.returncode == 2
    assert "did you mean schroedinger?" in done.stderr


def test_the_atom_loads_neither_mpi_nor_other_commands(run_python):
    done = run_python("-X", "importtime", "-m", "fem_ks", "atom", "H")
    assert done.returncode == 0
    assert "fem_ks.radial" in done.stderr
    for module in ("petsc4py", "mpi4py", "dolfinx", "fem_ks.kohn_sham"):
        assert module not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGKILL])
def test_n_passes_signals_to_its_ranks(tmp_path, number):
    command = [sys.executable, SCRIPTED, "scf", "-n", "2", "--json", "--wait", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=ENVIRONMENT) as job:
        wait_until(lambda: len(list(tmp_path.iterdir())) == 2)
        job.send_signal(number)
        output, _ = job.communicate(timeout=30)
    wait_until(lambda: not any(is_running(path.stem) for path in tmp_path.iterdir()))
    if number != signal.SIGKILL:
        assert (job.returncode, json.loads(output)["ranks"]) == (4, 2)


def test_srun_without_pmi_is_refused(run_python):
    done = run_python(SCRIPTED, "scf", env=SRUN)
    assert (done.returncode, done.stdout) == (2, "")
    assert "mpirun -n 2" in done.stderr
    assert "srun --mpi=" in done.stderr
    assert run_python(SCRIPTED, "scf", env=SRUN | {"FEM_KS_SERIAL": 1}).returncode == 0


@pytest.mark.parametrize(("tasks", "ranks"), [(2, 1), (1, 2)])
def test_serial_tasks_are_apart_and_may_start_ranks_of_their_own(run_python, tasks, ranks):
    env = {"FEM_KS_SERIAL": 1}
    done = run_python(SCRIPTED, "scf", "--json", "-n", ranks, ranks=tasks, env=env, timeout=60)
    assert done.stdout.count(f'"ranks": {ranks}') == tasks


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_batch_script_is_not_a_launcher(run_python, ranks):
    batch = {"SLURM_NTASKS": 8, "SLURM_PROCID": 0}
    done = run_python(SCRIPTED, "scf", "--json", "-n", ranks, env=batch)
    assert json.loads(done.stdout)["ranks"] == ranks


@pytest.mark.slow
def test_open_mpis_launcher_is_refused():
    from mpi4py import MPI

    launcher = shutil.which("mpirun.openmpi")
    if not launcher or MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("needs Open MPI's launcher beside another MPI")
    options = ["--allow-run-as-root", "--oversubscribe", "-n", "2"]
    done = subprocess.run(
        [launcher, *options, sys.executable, SCRIPTED, "scf"],
        capture_output=True,
        text=True,
        env=ENVIRONMENT,
        timeout=60,
    )
    assert done.returncode == 2
    assert done.stderr.count("Open MPI's mpirun started 2 processes") == 1
    assert "progress" not in done.stdout


def test_a_kill_of_one_rank_ends_all(tmp_path):
    command = [sys.executable, SCRIPTED, "scf", "-n", "3", "--wait", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT) as job:
        wait_until(lambda: len(list(tmp_path.iterdir())) == 3)
        os.kill(int(max(tmp_path.iterdir()).stem), signal.SIGKILL)
        _, errors = job.communicate(timeout=30)  # left alone, the others would wait for longer
    wait_until(lambda: not any(is_running(path.stem) for path in tmp_path.iterdir()))
    assert job.returncode != 0 and "a rank was killed" in errors
