"""The Python entry points of linear response. All are collective.

Each takes the options of its command as keywords, with _ for -, and ``output``, ``restart``,
``terms``, ``mesh``, ``ignore_cell``, ``pbc`` and ``comm`` as `solve_kohn_sham` does. A `QuantumDot`
may stand in place of a structure.
"""

from functools import partial
from pathlib import Path
from typing import Any

import ase

from fem_ks.core.parallel import on_root
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.api import QuantumDot, open_job
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.dielectric import polarise_insulator
from fem_ks.jobs.response.excitations import excite_molecule, refuse_open_triplets
from fem_ks.jobs.response.outcome import Attempt, finish, respond
from fem_ks.jobs.response.polarisability import polarise_molecule
from fem_ks.options.geometry import take_options
from fem_ks.options.response import Exciting, Responding
from fem_ks.runtime.abort import guard_solver

type Source = str | Path | ase.Atoms | Structure


@guard_solver()
def compute_response(structure: Source | QuantumDot, **options: Any) -> GroundState:
    """Find a molecule's polarisability, or a cell's dielectric tensor and Born charges."""
    own = take_options(Responding, options)
    with open_job(structure, options, own.task) as job:
        return solve_response(job, own)


@guard_solver()
def compute_excitations(structure: Source | QuantumDot, **options: Any) -> GroundState:
    """Find a molecule's lowest excitations, by time-dependent DFT."""
    own = take_options(Exciting, options)
    with open_job(structure, options, own.task) as job:
        return solve_excitations(job, own)


def solve_response(job: Job, options: Responding) -> GroundState:
    """Solve a job, and add its response to a field."""
    return finish(job, *respond(job, job.solve(), choose_attempt(job, options)))


def solve_excitations(job: Job, options: Exciting) -> GroundState:
    """Solve a job, and add its excitations."""
    if job.settings.spin not in (None, "auto") or round(sum(job.model.electrons)) % 2:
        refuse_open_triplets(options, job.model.spins)  # before any work
    result = finish(job, *respond(job, job.solve(), choose_attempt(job, options)))
    if (folder := job.output) and result.excitations and not job.stopped_by:
        from fem_ks.io.plots.spectra import draw_absorption

        on_root(job.comm, lambda: draw_absorption(folder, result.record))
    return result


def choose_attempt(job: Job, options: Responding | Exciting) -> Attempt:
    """Give what finds the response that some options ask for. Not collective."""
    if isinstance(options, Exciting):
        return partial(excite_molecule, job, options)
    if job.model.lattice:
        return partial(polarise_insulator, job)
    return partial(polarise_molecule, job, options.frequency)
