"""How this process was started, and whether that fits its MPI. Importing this loads no MPI."""

import os
import re
import shutil
import sys
import sysconfig
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fem_ks.core.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

RANKS_VARIABLE = "FEM_KS_RANKS"  # set by ``-n``, for launchers that leave no trace known here
SERIAL_VARIABLE = "FEM_KS_SERIAL"  # makes each process of a launcher a job of its own

_LAUNCHER_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "MPI_LOCAL", "SLURM_STEP", RANKS_VARIABLE)
# Alone these join nothing, and a script may choose its task by them, as by SLURM_PROCID.
_TASK_NUMBERS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK")
# Slurm numbers the batch script and the interactive shell from here up; see its slurm.h.
_FIRST_SPECIAL_SLURM_STEP = 0xFFFFFFF0


@dataclass(frozen=True)
class Launch:
    """This process's place among the copies that a launcher started."""

    launcher: str = ""
    rank: int = 0
    size: int = 1


def detect_launch() -> Launch:
    """Read the launcher's variables. A batch script or an interactive shell is one process."""
    if _read_number(SERIAL_VARIABLE):
        return Launch()
    if size := _read_number("OMPI_COMM_WORLD_SIZE"):
        return Launch("Open MPI's mpirun", _read_number("OMPI_COMM_WORLD_RANK"), size)
    # Before Slurm's own variables, because inside a job MPICH's mpirun goes through srun.
    if size := _read_number("PMI_SIZE"):
        return Launch("a PMI launcher (MPICH's mpirun, or srun)", _read_number("PMI_RANK"), size)
    step = _read_number("SLURM_STEP_ID", default=_FIRST_SPECIAL_SLURM_STEP)
    tasks = _read_number("SLURM_NTASKS") if step < _FIRST_SPECIAL_SLURM_STEP else 0
    size = _read_number("SLURM_STEP_NUM_TASKS", default=tasks)
    if size and not _is_slurms_shell() and RANKS_VARIABLE not in os.environ:
        return Launch("srun", _read_number("SLURM_PROCID"), size)
    if size := _read_number(RANKS_VARIABLE):
        rank = _read_number("PMIX_RANK", default=_read_number("PMI_RANK"))
        return Launch("the mpirun that -n found", rank, size)
    return Launch()


def forget_launcher(prefixes: tuple[str, ...] = _LAUNCHER_PREFIXES) -> None:
    """Remove the launcher's variables, so that MPI, once it is loaded, starts as one process."""
    for name in list(os.environ):
        if name.startswith(prefixes) and name not in _TASK_NUMBERS:
            del os.environ[name]


def isolate_if_asked() -> None:
    """Obey ``FEM_KS_SERIAL``, which can only be done before MPI starts."""
    if _read_number(SERIAL_VARIABLE):
        forget_launcher()


def start_mpi() -> None:
    """Start MPI if need be; as one process, if the launcher is not its own. Collective."""
    if "mpi4py.MPI" in sys.modules:
        return
    isolate_if_asked()
    if "PMIX_RANK" in os.environ:
        _start_under_pmix()
    import mpi4py.MPI  # noqa: F401


def join_ranks() -> "MPI.Intracomm":
    """Start MPI if need be, and give the communicator of all ranks. Collective.

    Raises:
        InputError: The launcher is another MPI's, so that each copy would do the whole job; or
            the ranks are joined, though each was to do a job of its own.
    """
    launch = detect_launch()
    start_mpi()
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 and launch.size > 1:
        raise _explain_wrong_launcher(launch)
    if MPI.COMM_WORLD.size > 1 and _read_number(SERIAL_VARIABLE):
        raise InputError(
            f"{SERIAL_VARIABLE} is set, but MPI has joined {MPI.COMM_WORLD.size} processes "
            "already; import fem_ks before mpi4py and DOLFINx, or unset it and pass "
            "comm=MPI.COMM_SELF"
        )
    return MPI.COMM_WORLD


def find_mpirun() -> str:
    """Give ``FEM_KS_MPIRUN``, else this Python environment's launcher, else the PATH's."""
    if chosen := os.environ.get("FEM_KS_MPIRUN"):
        return chosen
    folders = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
    for folder in folders:
        for name in ("mpirun", "mpiexec"):
            if launcher := shutil.which(name, path=folder):
                return launcher
    raise InputError("found no mpirun; name the one of mpi4py's MPI in FEM_KS_MPIRUN")


def count_cores() -> int:
    """Give the number of cores that this process and its children may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def choose_waiting(ranks: int) -> dict[str, str]:
    """Give the variables that make idle ranks sleep, if they outnumber this machine's cores.

    MPICH's would spin, and double the time. Open MPI's give way by themselves.
    """
    return {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > count_cores() else {}


def _is_slurms_shell() -> bool:
    """Whether this runs in a shell or a batch script, although it has the variables of a step."""
    if _read_number("SLURM_PROCID"):
        return False
    # A job that was submitted from a step inherits its layout, but gets its own list of tasks.
    layout = re.match(r"\d+", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if os.environ.get("SLURM_GTIDS") == "0" and layout and int(layout[0]) > 1:
        return True
    # An srun that is typed in the shell of ``srun --pty`` inherits its port, but not its terminal.
    return "SLURM_PTY_PORT" in os.environ and _has_terminal()


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return os.isatty(0)
    return True


def _start_under_pmix() -> None:
    """Look before starting: an MPICH built without PMIx would abort, and not say what to do."""
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    build = MPI.Get_library_version().lower()
    if MPI.get_vendor()[0] == "MPICH" and "configure" in build and "pmix" not in build:
        forget_launcher(("PMIX_",))  # the rest tell `join_ranks` that something is wrong
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspicious MPI")  # mpi4py's guess at the same
        MPI.Init_thread()


def _explain_wrong_launcher(launch: Launch) -> InputError:
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    mpirun = find_mpirun()
    if RANKS_VARIABLE in os.environ:
        cure = f"{mpirun} is not its launcher: name the one that is in FEM_KS_MPIRUN"
    else:
        cure = f"Use `{mpirun} -n {launch.size} ...`, or no launcher and `-n {launch.size}`"
    if launch.launcher == "srun":
        cure += f", or `srun --mpi={'pmix' if vendor == 'Open MPI' else 'pmi2'}`"
        cure += f". If each task is a separate job, set {SERIAL_VARIABLE}=1"
    return InputError(
        f"{launch.launcher} started {launch.size} processes, but this installation's MPI is "
        f"{vendor}, which cannot join them into one job. {cure}"
    )


def _read_number(variable: str, default: int = 0) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else default
