"""Small Kohn-Sham problems for tests of the solver's parts."""

import numpy as np
import pytest
from ase import Atoms
from mpi4py import MPI

from fem_ks.jobs.api import load_structure
from fem_ks.jobs.job import Job
from fem_ks.options.settings import create_settings


def diatomic(formula, length, **more):
    return Atoms(formula, [(0, 0, 0), (0, 0, length)], **more)


def create_job(structure, terms=(), **options):
    comm = MPI.COMM_WORLD
    return Job(comm, load_structure(comm, structure), create_settings(**options), terms=terms)


def assert_forces_are_the_slope(job, step=0.004):
    solution = job.solve()
    positions = solution.model.ions.positions
    direction = np.random.default_rng(0).normal(size=positions.shape)
    direction /= np.linalg.norm(direction)
    ahead, behind = (
        job.solver.follow_atoms(solution, positions + move * direction).free_energy
        for move in (step, -step)
    )
    force = np.sum(solution.forces * direction)
    assert abs(force) > 1e-3
    assert force == pytest.approx((behind - ahead) / (2 * step), abs=2e-5)
