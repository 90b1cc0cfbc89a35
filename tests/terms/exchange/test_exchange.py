"""Hartree-Fock, hybrids and meta-GGAs in three dimensions."""

import json

import numpy as np
import pytest
from ase import Atoms
from molecules import create_job
from mpi4py import MPI

# isort: split
from dolfinx.mesh import create_unit_cube

from fem_ks import FemKS, InputError, solve_kohn_sham, solve_quantum_dot
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.terms.exchange.term import ExactExchange

ALL = {"pseudo": "all-electron"}
# Energy and level, from PySCF with about 30 even-tempered s functions.
HELIUM = {
    "pbe0": (-2.8951783, -0.669591),
    "hse06": (-2.8964909, -0.654756),
    "wb97x": (-2.9044242, -0.768351),
    "r2scan": (-2.9049561, -0.607720),
}
# The 1s, 2s and 2p levels, likewise with 16 p functions.
EMPTY = {
    "Li": ({"xc": "hf", "charge": 1, "empty_states": 4}, (-2.792364, -0.196304, -0.128637)),
    "Be": ({"xc": "pbe0", "empty_states": 3}, (-4.115091, -0.238589, -0.045054)),
}


def create_hydrogen(bohr):
    return Atoms("H2", [(0, 0, 0), (0, 0, bohr * ANGSTROM_PER_BOHR)])


@pytest.mark.mpi
def test_hydrogen_reaches_the_hartree_fock_limit():
    result = solve_kohn_sham(create_hydrogen(1.4), xc="hf", **ALL)
    error = result.total_energy + 1.1336295702  # HelFEM's
    assert result.converged and 0 < error < 5e-5
    assert error / 2 < result.error_estimate < 2 * error
    # Two electrons in one orbital: exchange takes back half of their repulsion.
    assert result.energies["exact_exchange"] == pytest.approx(-result.energies["hartree"] / 2, 1e-3)


@pytest.mark.mpi
def test_one_electron_does_not_repel_itself():
    result = solve_kohn_sham("H", xc="hf", **ALL)
    assert result.total_energy == pytest.approx(-0.5, abs=3e-5)
    assert result.eigenvalues[0] == pytest.approx([-0.5], abs=2e-4)
    assert result.s_squared == pytest.approx(0.75)


@pytest.mark.mpi
@pytest.mark.parametrize("xc", HELIUM)
def test_helium_agrees_with_pyscf(xc):
    result = solve_kohn_sham("He", xc=xc, **ALL)
    assert result.converged and result.s_squared is None
    assert result.total_energy == pytest.approx(HELIUM[xc][0], abs=3e-5)
    assert result.eigenvalues[0] == pytest.approx([HELIUM[xc][1]], abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("symbol", EMPTY)
def test_empty_states_agree_with_pyscf(symbol):
    options, levels = EMPTY[symbol]
    result = solve_kohn_sham(symbol, **options, **ALL)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(np.repeat(levels, [1, 1, 3]), abs=2e-4)


@pytest.mark.slow
def test_the_levels_that_ase_asks_for_have_their_exchange():
    atoms = Atoms("Be")
    asked = solve_kohn_sham("Be", charge=1, xc="hf", accuracy=1e-3, empty_states=1, **ALL)
    atoms.calc = FemKS(xc="hf", charge=1, accuracy=1e-3, **ALL)
    atoms.get_potential_energy()
    levels = atoms.calc.get_eigenvalues(spin=1) / EV_PER_HARTREE
    assert levels == pytest.approx(asked.eigenvalues[1], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["FH_b3lyp", "FH_cam-b3lyp", "FH_tpss", "H2O_r2scan", "NH_hf", "H2O_pbe0_gth"]
)
def test_reference_molecule(data_dir, name):
    entries = json.loads((data_dir / "exchange.json").read_text())["entries"]
    entry = next(each for each in entries if each["id"] == name)
    atoms, options = (
        Atoms(entry["symbols"], entry["positions"]),
        {"pseudo": entry["pseudopotential"]},
    )
    result = solve_kohn_sham(atoms, **options, **{key: entry[key] for key in ("xc", "spin")})
    allowed = 1e-4 * len(atoms) + entry["reference_error"]
    assert result.converged
    assert result.total_energy == pytest.approx(entry["total_energy"], abs=allowed)
    assert result.dipole == pytest.approx(entry["dipole"], abs=3e-3)
    for levels, expected in zip(result.eigenvalues, entry["eigenvalues"], strict=True):
        assert levels == pytest.approx(expected, abs=5e-4)


@pytest.mark.slow
def test_the_products_of_d_shells_are_resolved():
    """Without enrichment up to L = 4, this is off by 1e-2."""
    result = solve_kohn_sham("Zn", xc="hf", accuracy=1e-3, **ALL)
    assert result.total_energy == pytest.approx(-1777.848116, abs=1e-3)  # Koga and others, 1995
    assert result.record["error_parts"]["exchange"] < 3e-4


@pytest.mark.slow
def test_a_degenerate_hole_is_not_shared_out():
    result = solve_kohn_sham("OH", xc="pbe0", accuracy=1e-3)
    assert result.converged and result.iterations < 25
    assert result.occupations[1] == pytest.approx(np.ones(4))
    assert 0.751 < result.s_squared < 0.76


@pytest.mark.slow
def test_a_stretched_bond_is_found_to_part_its_spins():
    options = {"xc": "hf", "accuracy": 1e-3, **ALL}
    paired = solve_kohn_sham(create_hydrogen(8), spin=0, **options)
    assert any("broken spin symmetry" in warning for warning in paired.warnings)
    apart = solve_kohn_sham(create_hydrogen(8), **options)
    assert apart.total_energy == pytest.approx(-1, abs=5e-4)  # two free atoms


@pytest.mark.slow
@pytest.mark.mpi
def test_distant_pairs_are_left_out_at_the_cost_that_is_estimated(monkeypatch):
    row = Atoms("H8", [(2.6 * (i // 2), 0, 0.75 * (i % 2)) for i in range(8)])

    def solve():
        solution = create_job(row, xc="pbe0", accuracy=1e-2).solve()
        pairs = solution.state.hamiltonian.find_term(ExactExchange).operators[0].members
        return solution.total_energy, len(pairs), solution.estimate.screening

    screened, few, estimate = solve()
    monkeypatch.setattr("fem_ks.terms.exchange.term._SCREENING_SHARE", 0.0)
    whole, many, nothing = solve()
    assert few < many and nothing == 0
    assert estimate / 3 < screened - whole < 3 * estimate


def test_a_cores_pairs_stay_within_the_budget_though_they_hardly_overlap(monkeypatch):
    screened = solve_kohn_sham("Cl2", xc="pbe0", accuracy=1e-2).total_energy
    monkeypatch.setattr("fem_ks.terms.exchange.term._SCREENING_SHARE", 0.0)
    whole = solve_kohn_sham("Cl2", xc="pbe0", accuracy=1e-2).total_energy
    assert screened == pytest.approx(whole, abs=2e-4)


@pytest.mark.slow
def test_one_and_two_ranks_agree_and_a_run_restarts(run_cli, tmp_path):
    job = ("scf", "NH2", "--xc", "cam-b3lyp", "--accuracy", "1e-3", "--forces", "--json")
    serial = json.loads(run_cli(*job).stdout)
    cut = run_cli(*job, "-o", tmp_path, "--max-iterations", 7)
    assert cut.returncode == 3
    rest = json.loads(run_cli(*job, "-o", tmp_path, "--restart", ranks=2).stdout)
    assert rest["converged"] and rest["iterations"] < serial["iterations"]
    assert rest["total_energy"] == pytest.approx(serial["total_energy"], abs=1e-6)
    assert np.array(rest["forces"]) == pytest.approx(np.array(serial["forces"]), abs=2e-5)


@pytest.mark.mpi
def test_exchange_is_refused_without_atoms():
    mesh = create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    with pytest.raises(InputError, match=r"exact exchange \(hf\) is not built"):
        solve_quantum_dot(mesh, "r^2", 2, xc="hf")


@pytest.mark.slow
def test_paired_electrons_on_distant_atoms_settle():
    """Each new operator sends them to one atom, unless the density has settled before it."""
    bent = Atoms("LiH2", [(0, 0, 0), (0, 0, 1.65), (1.73, 0, -0.85)])
    result = solve_kohn_sham(bent, xc="hf", pseudo="gth", charge=1, spin=0, accuracy=1e-2)
    assert result.converged
