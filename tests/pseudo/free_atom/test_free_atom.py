from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

from fem_ks import InputError, solve_atom
from fem_ks.pseudo.choice.sources import load_gth
from fem_ks.pseudo.data import Pseudopotential, ValenceShell
from fem_ks.pseudo.formats.read import read_pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.free_atom.valence import find_valence_shells
from fem_ks.radial.basis import RadialBasis, grade_edges
from fem_ks.radial.configuration import parse_configuration
from fem_ks.xc.functional import create_functional

LDA, PBE = create_functional("lda"), create_functional("pbe")


def test_all_electron_iron_matches_nist():
    assert solve_free_atom("Fe", LDA).total_energy == pytest.approx(-1261.093056, abs=1e-6)


def test_a_semicore_ion_matches_pyscf():
    # PySCF with 21 even-tempered s and p Gaussians, from 0.04 in steps of 1.55.
    atom = solve_free_atom(load_gth("Na", "gth-pbe"), PBE, parse_configuration("2s2 2p6"))
    assert atom.total_energy == pytest.approx(-46.97756512, abs=1e-7)
    levels = [orbital.eigenvalue for orbital in atom.orbitals]
    assert levels == pytest.approx([-2.37668106, -1.33024796], abs=1e-7)


@pytest.mark.parametrize("symbol", ["O", "Si"])
def test_gth_atoms_have_the_all_electron_levels_they_were_fitted_to(symbol):
    atom = solve_free_atom(load_gth(symbol, "gth-pbe"), PBE)
    reference = solve_atom(symbol, xc="pbe", relativity="scalar").orbitals[-len(atom.orbitals) :]
    assert [(o.n, o.l) for o in atom.orbitals] == [(o.n, o.l) for o in reference]
    levels = [orbital.eigenvalue for orbital in reference]
    assert [orbital.eigenvalue for orbital in atom.orbitals] == pytest.approx(levels, abs=5e-4)


@pytest.mark.parametrize("symbol", ["H", "Li", "Cu", "Ag", "Cs", "Gd", "Yb", "Rn"])
def test_orbitals_are_the_lowest_states_of_the_hamiltonian(symbol):
    atom = solve_free_atom(load_gth(symbol, "gth-pbe"), PBE)
    assert atom.converged
    for l in {orbital.l for orbital in atom.orbitals}:
        levels = [orbital.eigenvalue for orbital in atom.orbitals if orbital.l == l]
        spectrum = eigh(atom.hamiltonian(l), atom.basis.mass, eigvals_only=True)
        assert levels == pytest.approx(spectrum[: len(levels)], abs=1e-8)


def test_density_and_hartree_potential_agree_everywhere():
    atom = solve_free_atom(load_gth("O", "gth-pbe"), PBE)
    grid = RadialBasis(np.union1d(atom.basis.edges, np.arange(60)), 7)
    r, radial = grid.r, 4 * np.pi * grid.r**2 * atom.density(grid.r)
    assert grid.weights @ radial == pytest.approx(6, abs=1e-8)
    assert grid.weights @ (r**3 * atom.density(r, 1)) == pytest.approx(-18 / 4 / np.pi, abs=1e-5)
    assert atom.hartree([0, 50]) == pytest.approx([grid.weights @ (radial / r), 6 / 50], abs=1e-8)
    hartree_energy = grid.weights @ (radial * atom.hartree(r)) / 2
    assert atom.hartree_energy == pytest.approx(hartree_energy, abs=1e-7)


def test_janaks_theorem_with_a_model_core():
    bare = load_gth("Si", "gth-pbe")
    pseudo = replace(bare, core_density=0.3 * np.exp(-2 * bare.r**2))
    below, atom, above = (
        solve_free_atom(pseudo, PBE, parse_configuration(f"3s2 3p{electrons}"))
        for electrons in (1.499, 1.5, 1.501)
    )
    slope = (above.total_energy - below.total_energy) / 0.002
    assert slope == pytest.approx(atom.orbitals[1].eigenvalue, abs=1e-7)
    without_core = solve_free_atom(bare, PBE, parse_configuration("3s2 3p1.5"))
    assert atom.total_energy < without_core.total_energy - 0.1


def test_an_excited_shell_counts_its_nodes_from_the_core():
    pseudo = load_gth("Si", "gth-pbe")
    atom = solve_free_atom(pseudo, PBE, parse_configuration("3p2 4s1"))
    spectrum = eigh(atom.hamiltonian(0), atom.basis.mass, eigvals_only=True)
    assert atom.orbitals[1].eigenvalue == pytest.approx(spectrum[1], abs=1e-8)
    with pytest.raises(InputError, match="2p is not a valence shell"):
        solve_free_atom(pseudo, PBE, parse_configuration("2p4"))


@pytest.mark.parametrize(
    ("symbol", "z_valence", "expected"),
    [
        ("Li", 3, "1s2 2s1"),
        ("Na", 9, "2s2 2p6 3s1"),
        ("Cu", 11, "3d10 4s1"),
        ("Ga", 3, "4s2 4p1"),
        ("Ga", 13, "3d10 4s2 4p1"),
        ("Ce", 4, "4f1 5d1 6s2"),
        ("Nd", 11, "5s2 5p6 5d1 6s2"),
        ("Tb", 11, "5s2 5p6 5d1 6s2"),
        ("Eu", 17, "4f7 5s2 5p6 6s2"),
        ("Hf", 12, "5s2 5p6 5d2 6s2"),
        ("Au", 11, "5d10 6s1"),
        ("Au", 19, "5s2 5p6 5d10 6s1"),
        ("Pu", 16, "5f6 6s2 6p6 7s2"),
    ],
)
def test_valence_shells_of_a_file_made_for_an_ion(symbol, z_valence, expected):
    ion = (ValenceShell(2, 0, 0.5),)
    shells = find_valence_shells(Pseudopotential(symbol, z_valence, *np.ones((2, 4)), shells=ion))
    assert shells == tuple(
        ValenceShell(shell.n, shell.l, shell.occupation) for shell in parse_configuration(expected)
    )


def test_kinked_projectors_are_integrated_exactly(data_dir):
    pseudo = read_pseudopotential(data_dir / "pseudo" / "dojo_sr_pbe" / "N.upf")
    finer = solve_free_atom(pseudo, PBE, basis=RadialBasis(grade_edges(0.1, 40, 1.25), 12))
    assert solve_free_atom(pseudo, PBE).total_energy == pytest.approx(finer.total_energy, abs=3e-7)


def test_neither_scipy_nor_pyscf_is_loaded(run_python):
    script = (
        "import sys; from fem_ks.xc.functional import create_functional as xc;"
        "from fem_ks.pseudo.free_atom.atom import solve_free_atom; solve_free_atom('H', xc('pbe'));"
        "print(sorted({'scipy', 'pyscf', 'mpi4py'} & set(sys.modules)))"
    )
    assert run_python("-c", script).stdout.strip() == "[]"
