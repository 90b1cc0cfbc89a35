"""``-n N``: run the same command line again on N ranks."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from fem_ks.cli.console import print_message
from fem_ks.core.errors import InputError
from fem_ks.runtime.launch import (
    RANKS_VARIABLE,
    SERIAL_VARIABLE,
    choose_waiting,
    count_cores,
    find_mpirun,
)

_MOST_RANKS_PER_CORE = 8  # beyond any use, so a slip of the finger that would exhaust the memory
_SCHEDULER_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE", "HYDRA_HOST_FILE")
_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


def relaunch(ranks: int) -> int:
    """Run this process's command line under mpirun, pass signals on, and give its exit status."""
    variables = dict(os.environ)
    if not any(name in os.environ for name in _SCHEDULER_VARIABLES):  # which may span machines
        _check_cores(ranks)
        variables = choose_waiting(ranks) | variables
    mpirun = shutil.which(find_mpirun())
    if mpirun is None:
        raise InputError(f"FEM_KS_MPIRUN={find_mpirun()} is not a program; correct or unset it")
    job = subprocess.Popen(
        [mpirun, "-n", str(ranks), sys.executable, *sys.orig_argv[1:]],
        env=variables | {RANKS_VARIABLE: str(ranks), SERIAL_VARIABLE: "0"},  # these ranks do join
        stdin=subprocess.DEVNULL,
        process_group=0,  # out of the terminal's reach, so that Ctrl-C arrives once, from here
        preexec_fn=_die_with_parent if sys.platform == "linux" else None,
    )
    _forward_signals(job, is_hydra=Path(mpirun).resolve().with_name("hydra_pmi_proxy").exists())
    status = job.wait()
    if status in (signal.SIGKILL, 128 + signal.SIGKILL):  # as Hydra and Open MPI put it
        print_message("fem-ks: error: a rank was killed, perhaps because the memory ran out")
    return status if status >= 0 else 128 - status


def _forward_signals(job: subprocess.Popen, is_hydra: bool) -> None:
    # MPICH's launcher, Hydra, answers SIGINT with a notice on standard output. Open MPI's kills
    # its ranks a second after SIGINT or SIGTERM, too soon for a checkpoint, but passes SIGUSR1 on.
    stop = signal.SIGTERM if is_hydra else signal.SIGUSR1

    def interrupt(*_: object) -> None:
        job.send_signal(stop)
        signal.signal(signal.SIGINT, lambda *_: job.kill())  # a second Ctrl-C does not wait

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, lambda *_: job.send_signal(stop))
    signal.signal(signal.SIGUSR1, lambda *_: job.send_signal(signal.SIGUSR1))


def _die_with_parent() -> None:
    """Leave no ranks running when this process is killed outright."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _check_cores(ranks: int) -> None:
    cores = count_cores()
    if ranks > _MOST_RANKS_PER_CORE * cores:
        raise InputError(f"-n {ranks} is far more than this machine's {cores} cores; ask for fewer")
    if ranks > cores:
        print_message(f"fem-ks: warning: {ranks} ranks on {cores} cores will be slow")
