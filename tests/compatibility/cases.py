"""The calculations whose outcome was recorded from the release."""

import json
from pathlib import Path

import basix.ufl
import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx
import ufl
from ase.units import Bohr

import fem_ks

RELEASED = Path(__file__).parent / "released"

# Each stored run's command. Its input is NAME.toml, and its output folder NAME.
RUNS = {"finished": "scf", "unfinished": "scf", "relaxing": "relax"}

# Quick calls, whose result keys are recorded. The stored runs give those of scf and relax.
CALLS = [
    "atom H --relativity dirac",
    "atom H --spin-polarized",
    "pseudo generate H --xc lda --relativity none",
    "pseudo check H.upf",
    "schroedinger --dim 1 --potential well --states 2",
    "scf H --accuracy 1e-2 --dry-run",
    "info",
]

MOLECULES = {
    "H2O": {"xc": "pbe", "pseudo": "gth"},  # a GGA, with projectors
    "CH3": {"xc": "lda", "pseudo": "gth"},  # an open shell
    "LiH": {"xc": "pbe", "pseudo": "all-electron"},
}


def read_recorded(name):
    return json.loads((RELEASED / f"{name}.json").read_text(encoding="utf-8"))


def solve_on_stored_mesh(name):
    """Solve one of MOLECULES on the mesh that the release made for it. Collective."""
    comm = MPI.COMM_WORLD
    with np.load(RELEASED / f"{name}.npz") as file:
        points, cells = (file[key][: 0 if comm.rank else None] for key in ("points", "cells"))
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points)
    return fem_ks.solve_kohn_sham(name, mesh=mesh, degree=3, forces=True, **MOLECULES[name])


def sample_fields(result):
    """The norm of each field's values at the nodes, which no partition changes. Collective."""
    orbitals = [result.orbital(0, spin, 2) for spin in range(len(result.eigenvalues))]
    fields = [result.density(2), result.potential(2), *orbitals]
    # On an atom itself, the release's potential was wrong.
    nodes = fields[1].function_space.tabulate_dof_coordinates()
    for position in result.positions / Bohr:
        fields[1].x.array[np.linalg.norm(nodes - position, axis=1) < 1e-6] = 0
    return [dolfinx.la.norm(field.x) for field in fields]
