"""An output folder that one run has to itself, on any number of ranks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from fem_ks.core.parallel import on_root
from fem_ks.io.results import claim_folder


@contextmanager
def claim_output(comm: MPI.Comm, folder: str | Path | None) -> Iterator[None]:
    """Have rank 0 `claim_folder`. Entering is collective."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(claim_folder(folder)))
        yield
