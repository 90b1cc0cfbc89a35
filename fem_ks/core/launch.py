"""What the environment says about how this process was started. Nothing here loads MPI."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from fem_ks.core.errors import InputError


def find_mpirun() -> str:
    """Give the launcher of this Python environment's own MPI, else the one on the PATH."""
    if chosen := os.environ.get("FEM_KS_MPIRUN"):
        return chosen
    folders = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
    for folder in folders:
        for name in ("mpirun", "mpiexec"):
            if launcher := shutil.which(name, path=folder):
                return launcher
    raise InputError("found no mpirun; put the one of mpi4py's MPI on the PATH")
