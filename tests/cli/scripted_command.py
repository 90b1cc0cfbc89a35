"""``fem-ks`` with its ``scf`` and ``plot`` replaced by a command that acts out a given scene."""

import argparse
import ctypes
import errno
import logging
import os
import signal
import sys
import time
from pathlib import Path

from fem_ks.cli.main import main
from fem_ks.cli.outcome import STOPPED, Outcome
from fem_ks.core.errors import ConvergenceError, InputError

ERRORS = {
    "input": InputError("no such element"),
    "convergence": ConvergenceError("gave up"),
    "bug": ZeroDivisionError("a slip"),
    "disk": OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), "density.vtu"),
    "library": OSError("libGLU.so.1: cannot open shared object file"),
}


def add_arguments(parser: argparse.ArgumentParser):
    parser.add_argument("--fail", choices=ERRORS)
    parser.add_argument("--on", type=int, action="append", help="ranks that fail; default all")
    parser.add_argument("--wait", type=Path, help="leave a pid file here, and wait for a signal")


def run(args):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    logging.getLogger("fem_ks.scene").info("progress")
    logging.getLogger("fem_ks.scene").warning("early doubt")
    ctypes.CDLL(None).printf(b"chatter from C\n")
    if args.fail and (args.on is None or comm.rank in args.on):
        raise ERRORS[args.fail]
    status = 0
    if args.wait:
        received = []
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, lambda number, _: received.append(number))
        import petsc4py.PETSc  # noqa: F401  (by default it takes SIGTERM over)

        (args.wait / f"{os.getpid()}.pid").touch()
        deadline = time.monotonic() + 60
        while not received and time.monotonic() < deadline:
            time.sleep(0.01)
        status = STOPPED if received else 0
    result = {
        "ranks": comm.allreduce(1),
        "threads": os.environ["OMP_NUM_THREADS"],
        "warnings": ["early doubt", "late doubt"],
    }
    return Outcome(result, "summary in Å", status)


if __name__ == "__main__":
    sys.modules["fem_ks.cli.commands.scf"] = sys.modules["fem_ks.cli.commands.plot"] = sys.modules[
        __name__
    ]
    main()
