"""Hirshfeld's and MBIS charges."""

import json

import pytest
import pyvista
from ase import Atoms
from ase.build import molecule

from fem_ks import FemKS, load_ground_state, solve_kohn_sham

WATER = Atoms("OH2", [(0, 0, -0.066607), (0, -0.764617, 0.528553), (0, 0.764617, 0.528553)])
MBIS = [-0.8423, 0.4212, 0.4212]  # Psi4 1.11, PBE in def2-QZVPPD


@pytest.mark.mpi
@pytest.mark.parametrize("pseudo, limit", [("auto", 0.01), ("gth", 0.05)])
def test_water_has_psi4s_charges(pseudo, limit):
    charges = solve_kohn_sham(WATER, charges=True, pseudo=pseudo, accuracy=1e-3).charges
    assert charges["mbis"] == pytest.approx(MBIS, abs=limit)
    assert charges["hirshfeld"].sum() == pytest.approx(0, abs=1e-4)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_molecule_in_a_wide_cell_has_its_own_charges():
    options = {"charges": True, "accuracy": 1e-2, "pseudo": "gth"}
    boxed = Atoms(WATER, cell=[6, 6, 6], pbc=True)
    alone, inside = (
        solve_kohn_sham(WATER, **options),
        solve_kohn_sham(boxed, kpoints="1,1,1", **options),
    )
    for kind, charges in alone.charges.items():
        assert inside.charges[kind] == pytest.approx(charges, abs=0.03)


def test_they_reach_the_summary_the_files_and_ase(run_cli, tmp_path):
    run = run_cli("scf", "OH", "--charge", -1, "--charges", "--accuracy", 1e-2, "-o", tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())["charges"]
    assert "MBIS" in run.stdout and f"{stored['mbis'][0]:.4f}" in run.stdout, run.stderr
    assert [sum(each) for each in stored.values()] == pytest.approx([-1, -1], abs=2e-3)
    drawn = pyvista.read(tmp_path / "fields" / "atoms.vtu")
    assert drawn["hirshfeld_charge"] == pytest.approx(stored["hirshfeld"])
    assert load_ground_state(tmp_path).charges["mbis"].tolist() == stored["mbis"]
    atoms = molecule("OH", magmoms=[0, 0], calculator=FemKS(charge=-1, charges=True, accuracy=1e-2))
    assert atoms.get_charges() == pytest.approx(stored["hirshfeld"], abs=5e-3)
    assert atoms.calc.get_mbis_charges() == pytest.approx(stored["mbis"], abs=1e-2)
