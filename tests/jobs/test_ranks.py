"""Three ranks give the energies of one. benchmarks/accuracy/ranks.py goes up to 16."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import fem_ks
from fem_ks.mesh.distribute import distribute_mesh

SCRIPT = """
import json
from mpi4py import MPI
from ase.build import bulk
from dolfinx.mesh import create_box
import fem_ks
from fem_ks.mesh.distribute import distribute_mesh

def solve(comm, case):
    if case == "metal":
        options = {"kpoints": (2, 2, 2), "smearing": "gaussian:0.01", "degree": 3}
        return fem_ks.solve_kohn_sham(bulk("Al"), comm=comm, accuracy=1e-3, **options).free_energy
    box = create_box(MPI.COMM_SELF, [[-6, -6, -6], [6, 6, 6]], [1, 1, 1]).geometry
    mesh = distribute_mesh(comm, box.x, box.dofmaps[0].astype(int), [0, 0, 0] + 3 * [comm.size - 1])
    return fem_ks.solve_kohn_sham("H2", mesh=mesh, xc=case, pseudo="gth").free_energy

world, cases = MPI.COMM_WORLD, ["pbe0", "metal"]
alone = world.gather(solve(MPI.COMM_SELF, cases[world.rank]) if world.rank < len(cases) else None)
together = [solve(world, case) for case in cases]
if world.rank == 0:
    print(json.dumps([together, alone[: len(cases)]]))
"""


@pytest.mark.slow
def test_the_energies_agree_even_if_a_rank_has_no_cells(run_python):
    done = run_python("-c", SCRIPT, ranks=3)
    assert done.returncode == 0, done.stderr
    together, alone = json.loads(done.stdout)
    assert together == pytest.approx(alone, abs=1e-7)


def test_exact_exchange_on_a_single_cell_is_refused():
    corners = 8.0 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    mesh = distribute_mesh(MPI.COMM_SELF, corners, np.arange(4)[None], [0])
    with pytest.raises(fem_ks.InputError, match="cannot carry the potentials of exact exchange"):
        fem_ks.solve_kohn_sham("H2", mesh=mesh, xc="pbe0", pseudo="gth", degree=6)
