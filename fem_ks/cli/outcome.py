"""What a command hands back to the command line, and the exit statuses."""

from dataclasses import dataclass
from typing import Any

DONE = 0
BUG = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
STOPPED = 4
INTERRUPTED = 130  # Ctrl-C with nothing saved; the shell's own convention


@dataclass(frozen=True)
class Outcome:
    """The end of a command. Only rank 0's copy is printed; the status must agree on all ranks.

    Attributes:
        result: What ``--json`` prints: a record from :func:`fem_ks.io.results.create_record`.
        summary: What is printed without ``--json``.
        status: The exit status.
    """

    result: dict[str, Any]
    summary: str
    status: int = DONE


def find_status(record: dict[str, Any]) -> int:
    """Give that of a job's result."""
    return STOPPED if "stopped_by" in record else DONE if record["converged"] else NOT_CONVERGED
