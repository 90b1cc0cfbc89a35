"""The k-points and the smearing that are chosen for an accuracy, against denser and narrower."""

import pytest
from ase import Atoms
from ase.build import graphene
from solids import ALUMINIUM, SILICON

from fem_ks import solve_kohn_sham

ACCURACY = 1e-3
CASES = {
    "insulator": (SILICON, (10, 10, 10), "none"),
    "semimetal": (graphene(a=2.46), (22, 22, 1), "methfessel-paxton:0.01"),
    "metal": (ALUMINIUM, (18, 18, 18), "methfessel-paxton:0.02"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", [pytest.param("insulator", marks=pytest.mark.mpi), *[*CASES][1:]])
def test_the_sampling_meets_the_accuracy_and_knows_its_error(case):
    atoms, grid, smearing = CASES[case]
    chosen, limit = (
        solve_kohn_sham(atoms, xc="lda", pseudo="gth", accuracy=ACCURACY, **more)
        for more in ({}, {"kpoints": grid, "smearing": smearing})
    )
    error, parts = chosen.free_energy - limit.free_energy, chosen.record["error_parts"]
    assert chosen.converged and not chosen.warnings
    assert chosen.total_energy == chosen.free_energy
    assert (chosen.smearing == "none") == (case == "insulator")
    assert abs(error) < ACCURACY * len(atoms)
    assert abs(error) / 3 < abs(parts["kpoints"]) + abs(parts["smearing"]) < ACCURACY * len(atoms)
    assert limit.record["error_parts"]["kpoints"] == limit.record["error_parts"]["smearing"] == 0


def test_a_large_cell_stays_at_gamma():
    atoms = Atoms("He", cell=[7.0, 7.0, 7.0], pbc=True)
    result = solve_kohn_sham(atoms, xc="lda", accuracy=ACCURACY)
    assert result.record["kpoint_grid"] == [1, 1, 1]


def test_the_last_refinement_of_the_mesh_is_judged_too(monkeypatch):
    monkeypatch.setattr("fem_ks.kohn_sham.solver._MAX_REFINEMENTS", 1)
    result = solve_kohn_sham(ALUMINIUM, kpoints=(1, 1, 1), accuracy=ACCURACY)
    assert result.converged and result.record["error_parts"]["smearing"]
