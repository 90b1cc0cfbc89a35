"""Turn the exceptions of any number of ranks into one message and one exit status."""

import errno
import re
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fem_ks.cli.console import print_message
from fem_ks.cli.outcome import BAD_INPUT, BUG, INTERRUPTED, NOT_CONVERGED
from fem_ks.core.errors import ECHO, ConvergenceError, InputError
from fem_ks.runtime.abort import abort_all_ranks

if TYPE_CHECKING:
    from mpi4py import MPI

# Seconds that a failed rank waits for the others. Too short a wait costs only a tidy shutdown.
_GRACE_TIME = 1.0
_NOTICE_TIME = 0.5  # seconds for a message between ranks to arrive, with much to spare

_STORAGE_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES}


@dataclass(frozen=True)
class Failure:
    """An exception as the user sees it; ``is_echo`` if it only repeats another rank's."""

    status: int
    message: str
    is_echo: bool = False


def describe_failure(error: BaseException, rank: int | None = None) -> Failure:
    """Tell the user's errors and the machine's from bugs; only a bug gets a traceback."""
    if isinstance(error, KeyboardInterrupt):
        return Failure(INTERRUPTED, "fem-ks: interrupted")
    if isinstance(error, ConvergenceError):
        return Failure(NOT_CONVERGED, f"fem-ks: error: {error}")
    if cause := _find_outside_cause(error):
        return Failure(BAD_INPUT, f"fem-ks: error: {cause}")
    import traceback

    place = "" if rank is None else f" on rank {rank}"
    return Failure(
        BUG,
        f"{''.join(traceback.format_exception(error))}fem-ks: internal error{place}. This is a "
        "bug: please report it with the lines above and the output of `fem-ks info`.",
        is_echo=any(note.startswith(ECHO) for note in getattr(error, "__notes__", ())),
    )


def agree_on_failure(comm: "MPI.Intracomm", failure: Failure | None) -> Failure | None:
    """Give every rank the one failure to report, if any rank has one.

    Collective, but safe where ranks are stuck in the command, waiting for one that has failed: the
    failure is then printed here, and the job aborted.

    Args:
        comm: All ranks; a communicator that the command itself has not used.
        failure: This rank's.
    """
    everyone_is_here = comm.Ibarrier()
    deadline = time.monotonic() + _GRACE_TIME
    while not everyone_is_here.Test():
        if failure and time.monotonic() > deadline:
            _abort_with_one_message(comm, failure)
        time.sleep(0.001)
    failures = [each for each in comm.allgather(failure) if each]
    return min(failures, key=lambda each: each.is_echo, default=None)


def _abort_with_one_message(comm: "MPI.Intracomm", failure: Failure) -> None:
    """Let the lowest of the failed ranks speak."""
    notices = [comm.isend(None, other) for other in range(comm.rank + 1, comm.size)]
    deadline = time.monotonic() + _NOTICE_TIME
    while time.monotonic() < deadline:
        if comm.iprobe():
            time.sleep(10 * _GRACE_TIME)  # the lower rank's abort cuts this short
        notices = [notice for notice in notices if not notice.Test()]
        time.sleep(0.001)
    print_message(failure.message)
    abort_all_ranks(failure.status)


def _find_outside_cause(error: BaseException) -> str | None:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use more nodes, or ask for less accuracy or a smaller problem"
    if isinstance(error, OSError) and error.errno in _STORAGE_ERRORS:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}; check the permissions and the free space"
    is_missing = isinstance(error, ModuleNotFoundError) and "fem_ks" not in (error.name or "")
    if is_missing or re.search("cannot open shared object|cannot load MPI library", str(error)):
        cause = str(error).splitlines()[0]
        return f"the installation is incomplete ({cause}); `fem-ks info` says what to install"
    return None
