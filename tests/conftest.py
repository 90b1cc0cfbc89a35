"""Fixtures for the whole suite."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from fem_ks.runtime.abort import abort_all_ranks
from fem_ks.runtime.launch import choose_waiting, find_mpirun
from fem_ks.runtime.memory import keep_freed_memory

os.environ.setdefault("OMP_NUM_THREADS", "1")
keep_freed_memory()

CHECKOUT = Path(__file__).parents[1]
TIMEOUT = 300  # seconds; only there to end a run that hangs

# Taken before any test loads MPI, which leaves variables that would mislead a child process.
ENVIRONMENT = dict(os.environ)


def run_interpreter(*args, ranks=1, cwd=None, env=None, timeout=TIMEOUT):
    """Run Python, under mpirun if ranks > 1, with ``env`` added to the environment."""
    launcher = [find_mpirun(), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, args)]
    added = choose_waiting(ranks) | {name: str(value) for name, value in (env or {}).items()}
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=ENVIRONMENT | added,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def pytest_runtest_logreport(report):
    """End all ranks when a test fails on one; the others would wait for it for ever."""
    MPI = sys.modules.get("mpi4py.MPI")
    if report.failed and MPI and MPI.COMM_WORLD.size > 1:
        rank = MPI.COMM_WORLD.rank
        print(f"\n{report.nodeid} failed on rank {rank}:\n{report.longrepr}")
        abort_all_ranks(1)


@pytest.fixture(scope="session")
def run_python():
    """``run_python(script, *args, ranks=1, cwd=None, env=None, timeout=...)``."""
    return run_interpreter


@pytest.fixture(scope="session")
def run_cli():
    """``run_cli(*args, ranks=1, cwd=None, env=None, timeout=...)`` runs ``fem-ks``."""
    return lambda *args, **options: run_interpreter("-m", "fem_ks", *args, **options)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of reference data and third-party files, which the repository does not hold."""
    folder = Path(os.environ.get("FEM_KS_TEST_DATA", CHECKOUT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}; set FEM_KS_TEST_DATA")
    return folder.resolve()


@pytest.fixture
def shared_tmp_path(tmp_path):
    """One temporary folder for all ranks."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
