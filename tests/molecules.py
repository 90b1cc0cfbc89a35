"""Small Kohn-Sham problems for tests of the solver's parts."""

from mpi4py import MPI

from fem_ks.api import load_structure
from fem_ks.job import Job
from fem_ks.solvers.settings import create_settings


def create_job(structure, terms=(), **options):
    comm = MPI.COMM_WORLD
    return Job(comm, load_structure(comm, structure), create_settings(**options), terms=terms)
