"""What a run does when it is told nothing."""

import json

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
from ase import Atoms
from ase.units import Bohr, Hartree, kcal, mol

from fem_ks import load_gth, solve_atom, solve_kohn_sham
from fem_ks.cli.summary import summarise
from fem_ks.pseudo.choice.sources import resolve_pseudopotentials
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.xc.functional import create_functional

KCAL_MOL = kcal / mol / Hartree


def test_the_element_alone_decides_its_electrons():
    choice = resolve_pseudopotentials(["H", "Ar", "K", "Fe", "I", "Au"])
    sources = [each and each.source for each in choice.species.values()]
    assert sources[:5] == [None, None, "gth-pbe", "gth-pbe+core", None]
    assert choice.with_zora == ("I",) and choice.species["Au"].z_valence == 19


def test_a_model_core_leaves_the_unpolarised_atom_as_it_was():
    pseudos = load_gth("Cr"), resolve_pseudopotentials(["Cr"]).species["Cr"]
    plain, mended = (solve_free_atom(each, create_functional("pbe")).orbitals for each in pseudos)
    assert [o.eigenvalue for o in mended] == pytest.approx([o.eigenvalue for o in plain], abs=4e-4)


@pytest.mark.slow
def test_a_model_core_gives_manganese_its_polarisation_energy():
    """Against the radial atom with all its electrons; plain GTH is 11 kcal/mol off."""
    options = {"xc": "pbe", "relativity": "scalar"}
    paired, polarised = (solve_atom("Mn", spin_polarized=x, **options) for x in (False, True))
    exact = paired.total_energy - polarised.total_energy
    low = solve_kohn_sham("Mn", spin=5, accuracy=1e-3)
    pseudo = resolve_pseudopotentials(["Mn"]).species["Mn"]
    spherical = solve_free_atom(pseudo, create_functional("pbe")).total_energy
    assert spherical - low.total_energy == pytest.approx(exact, abs=1.5 * KCAL_MOL)


@pytest.mark.mpi
def test_nitrogens_atomisation_energy_is_the_functionals():
    """Perdew, Burke and Ernzerhof (1996) have 243 kcal/mol. GTH gives 17 less."""
    atom, pair = Atoms("N"), Atoms("N2", [(0, 0, 0), (0, 0, 1.098)])
    energies = [solve_kohn_sham(each, accuracy=1e-3).total_energy for each in (atom, pair)]
    assert (2 * energies[0] - energies[1]) / KCAL_MOL == pytest.approx(243.5, abs=1)


def test_the_summary_names_the_atoms_with_a_pseudopotential():
    bare, mixed = (
        summarise(solve_kohn_sham(x, accuracy=1e-2).record, None)
        for x in ("H2", Atoms("KH", [(0, 0, 0), (0, 0, 2.24)]))
    )
    assert "seudopotential" not in bare
    (line,) = (each for each in mixed.splitlines() if "seudopotential" in each)
    assert "K " in line and "H " not in line and "not in" in line


def test_a_run_that_misses_its_accuracy_ends_with_status_3(run_python, tmp_path):
    script = (
        "import sys; from fem_ks.cli.main import main; from fem_ks.kohn_sham import solver\n"
        "solver._MAX_REFINEMENTS = 0\n"
        "from fem_ks.kohn_sham.discrete import resolution; resolution._SIZE = 2.5\n"
        "sys.exit(main())"
    )
    ours, theirs = (
        run_python("-c", script, "scf", "H2", "--json", *more) for more in ([], ["--degree", 4])
    )
    assert (ours.returncode, theirs.returncode) == (3, 0), ours.stderr
    record = json.loads(ours.stdout)
    assert not record["converged"] and "more than" in record["warnings"][0]


@pytest.mark.mpi
def test_an_ion_near_the_wall_of_ones_own_mesh_is_the_same_ion():
    """The neutral atom reaches twice as far as that wall, and the ion's 1s shell nowhere near."""
    box = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-9] * 3, [9] * 3], [9] * 3)
    options = {"charge": 1, "pseudo": "gth", "xc": "lda", "mesh": box, "degree": 3}
    middle, aside = (solve_kohn_sham(Atoms("Li", [(x * Bohr, 0, 0)]), **options) for x in (0, 4))
    assert aside.total_energy == pytest.approx(middle.total_energy, abs=1e-4)
    assert aside.dipole - np.array([4, 0, 0]) == pytest.approx(middle.dipole, abs=1e-3)
