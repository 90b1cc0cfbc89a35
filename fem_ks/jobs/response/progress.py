"""A molecule's response loop within a job: it can be stopped, and go on. Collective."""

import time
from functools import partial

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import on_root
from fem_ks.io.checkpoint.trial_vectors import VECTORS_NAME, read_vectors, write_vectors
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.solver import Solution
from fem_ks.response.occupied import Changes
from fem_ks.response.polarisation import Limits
from fem_ks.response.subspace import Amplitudes, Subspace

_INTERVAL = 60.0  # seconds, between two writings of the vectors


class Progress:
    """``kind`` says what is being solved for; vectors of another kind are not taken up."""

    def __init__(self, job: Job, solution: Solution, kind: str) -> None:
        self._job, self._state, self._written = job, solution.state, time.monotonic()
        self._tag = f"{kind} {solution.size.n_dofs} {solution.model.electrons}"

    def create_limits(self, tolerance: float) -> Limits:
        """Give those of a loop that this watches."""
        return Limits(tolerance, self._job.settings.max_iterations, self._see)

    def recall(self, changes: Changes) -> Array | None:
        """Give the vectors that an earlier run has left."""
        folder = self._job.output
        return read_vectors(folder, self._tag, changes) if folder and self._job.is_restart else None

    def end(self, changes: Changes, P: Array, Q: Array, is_converged: bool) -> None:
        """Leave the vectors only if they may be needed."""
        if (folder := self._job.output) and is_converged:
            on_root(self._job.comm, partial((folder / VECTORS_NAME).unlink, missing_ok=True))
        elif folder:
            write_vectors(folder, self._tag, changes, np.vstack([P, Q]))

    def _see(self, subspace: Subspace, solutions: Amplitudes) -> bool:
        job, is_stopped = self._job, self._job.pause(self._state)
        if (folder := job.output) and job.comm.bcast(time.monotonic() > self._written + _INTERVAL):
            vectors = subspace.combine(np.vstack([solutions.P, solutions.Q]))
            write_vectors(folder, self._tag, subspace.changes, vectors)
            self._written = time.monotonic()
        return is_stopped
