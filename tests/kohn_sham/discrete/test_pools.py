"""Pools that share out spins and states, against the same ranks sharing out only the mesh."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from molecules import create_job
from mpi4py import MPI
from ultrasoft import create_twins

from fem_ks import load_ground_state, solve_kohn_sham
from fem_ks.jobs.geometry.relaxation import relax
from fem_ks.kohn_sham.discrete import pool_count
from fem_ks.kohn_sham.discrete.forecast import plan_items
from fem_ks.kohn_sham.scf import loop
from fem_ks.kohn_sham.states import convergence, orbital_solver
from fem_ks.options.geometry import Relaxing

comm = MPI.COMM_WORLD
ROUGH = {"accuracy": 1e-2, "xc": "lda", "pseudo": "gth", "forces": True}
needs_ranks = pytest.mark.skipif(comm.size == 1, reason="one rank makes one pool")


@pytest.fixture
def deal_states(monkeypatch):
    """Let a few states count as many, converge them far, and give what turns the pools on."""
    monkeypatch.setattr(convergence, "_MOST_WITH_FORCES", 1e-5)
    monkeypatch.setattr(loop, "is_on_plateau", lambda *_: False)
    for module in (pool_count, orbital_solver):
        monkeypatch.setattr(module, "MANY_STATES", 4)
    monkeypatch.setattr(pool_count, "split_columns", range)  # as if each state were a batch
    monkeypatch.setattr(pool_count, "FEWEST_DOFS_PER_RANK", 1)
    return lambda: monkeypatch.setattr(pool_count, "FEWEST_DOFS_PER_RANK", 10**9)


def shake(atoms):
    atoms.rattle(0.03)
    return atoms


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.mpi
@needs_ranks
@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (molecule("C2H5"), {"spin": 1}),
        slow(shake(bulk("Si", cubic=True)), {"kpoints": (1, 1, 1), "no_symmetry": True}),
        slow(Atoms("Si4", [(0, 0, 0), (2.3, 0, 0), (0, 2.3, 0), (2.3, 2.3, 0)]), {"spin": 0}),
        slow(shake(molecule("SiH4")), {"pseudo": {"Si": create_twins("Si")[1], "H": "gth-pade"}}),
        slow(molecule("O2"), {"spin": "auto"}),
        slow(Atoms("ZnH2", [(0, 0, 0), (1.5, 0.2, 0), (-1.6, 0, 0)]), {"hubbard": "Zn=0.2"}),
    ],
    ids=["two spins", "a supercell", "the minimiser", "ultrasoft", "a search for the spin", "+U"],
)
def test_pools_change_no_result(deal_states, atoms, options):
    expected = create_job(atoms, **ROUGH | options).solve()
    deal_states()
    found = create_job(atoms, **ROUGH | options).solve()
    assert found.system.shares_states and not expected.system.shares_states
    assert found.state.converged
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-7)
    assert found.energies == pytest.approx(expected.energies, abs=2e-4)
    assert found.forces == pytest.approx(expected.forces, abs=1e-5)
    assert found.estimate.total == pytest.approx(expected.estimate.total, rel=1e-2)
    assert len(set(comm.allgather((found.free_energy, found.forces.tobytes())))) == 1


@pytest.mark.mpi
@needs_ranks
def test_what_pools_write_is_loaded_and_restarted(deal_states, shared_tmp_path):
    propane = molecule("C3H8")
    expected = solve_kohn_sham(propane, **ROUGH)
    deal_states()
    first = solve_kohn_sham(propane, output=shared_tmp_path, **ROUGH)
    assert first.total_energy == pytest.approx(expected.total_energy, abs=1e-7)
    assert first.forces == pytest.approx(expected.forces, abs=1e-5)
    assert (shared_tmp_path / "fields.vtm").is_file()
    assert load_ground_state(shared_tmp_path).record == first.record
    again = solve_kohn_sham(propane, output=shared_tmp_path, restart=True, **ROUGH)
    assert again.iterations <= 3
    assert again.total_energy == pytest.approx(first.total_energy, abs=1e-7)


@pytest.mark.mpi
@pytest.mark.slow
@needs_ranks
def test_pools_follow_the_atoms_to_the_same_minimum(deal_states):
    methane = shake(molecule("CH4"))
    expected = relax(create_job(methane, **ROUGH), Relaxing(1e-3, 30))
    deal_states()
    found = relax(create_job(methane, **ROUGH), Relaxing(1e-3, 30))
    assert found.converged and abs(found.positions - methane.positions).max() > 0.01
    assert found.positions == pytest.approx(expected.positions, abs=1e-3)
    assert found.total_energy == pytest.approx(expected.total_energy, abs=1e-6)


def test_the_mesh_is_split_first_and_the_states_as_far_as_they_go():
    """C60 has 127 states, and 7236 cells of degree 4 with 77451 unknowns."""

    def count(ranks, **options):
        job = create_job(molecule("C60"), **options)
        return [pool_count.count_pools(n, job.model, job.settings, 7236, 4) for n in ranks]

    assert count([1, 16, 23, 32, 48, 96, 128]) == [1, 1, 1, 2, 3, 3, 2]
    assert count([96], spin=2) == [4]
    assert count([48], engine="fenics") == count([48], xc="pbe0") == [1]


def test_a_dry_run_gives_each_pool_the_whole_mesh(deal_states):
    job = create_job(molecule("CH4"), **ROUGH)
    model, discretisation = job._discretise()
    deal_states()
    points = plan_items(model, job.settings, discretisation, 2)["point"]
    assert np.array_equal(points, [discretisation.quadrature.size] * 2)


ON_FOUR_RANKS = """
import json
from ase.build import bulk
from molecules import create_job
atoms = bulk("Si")
atoms.positions[1] += (0.1, 0.05, 0)
solution = create_job(atoms, accuracy=1e-2, pseudo="gth", kpoints="2,2,1", stress=True).solve()
pools = solution.system.pools
if pools.world.rank == 0:
    numbers = [solution.free_energy, *solution.forces.flat, *solution.stress.flat]
    print(json.dumps([pools.across.size, pools.inside.size, numbers]))
"""


@pytest.mark.slow
def test_two_pools_of_two_ranks_agree_with_one_rank(run_python, request):
    env = {"PYTHONPATH": request.config.rootpath / "tests"}
    one, four = (
        json.loads(run_python("-c", ON_FOUR_RANKS, ranks=n, env=env).stdout) for n in (1, 4)
    )
    assert four[:2] == [2, 2]
    assert four[2] == pytest.approx(one[2], abs=1e-5)
