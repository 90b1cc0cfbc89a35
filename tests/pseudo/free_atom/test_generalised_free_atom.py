"""Free atoms with exact exchange and meta-GGAs, and the tasks that refuse those."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

from fem_ks import InputError, check_pseudopotential, generate_pseudopotential
from fem_ks.io.pseudo_files import write_upf
from fem_ks.pseudo.choice.built_in import load_gth
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.transforms.filtering import replace_pseudopotential
from fem_ks.pseudo.transforms.separable import Semilocal, convert_semilocal
from fem_ks.radial.configuration import parse_configuration
from fem_ks.radial.screening import estimate_core_tau
from fem_ks.xc.functional import create_functional

HF = create_functional("hf")


def test_hartree_fock_is_exact_for_hydrogen_and_at_its_limit_for_neon():
    assert solve_free_atom("H", HF).orbitals[0].eigenvalue == pytest.approx(-0.5, abs=1e-8)
    assert solve_free_atom("Ne", HF).total_energy == pytest.approx(-128.547098109, abs=1e-7)


def test_an_open_d_shell_is_bound_as_in_the_real_atom():
    # Restricted open-shell Hartree-Fock has scandium's 3d at -0.344 Ha, and its 4s at -0.210.
    levels = [orbital.eigenvalue for orbital in solve_free_atom("Sc", HF).orbitals[-2:]]
    assert levels == pytest.approx([-0.344, -0.210], abs=0.02)


@pytest.mark.parametrize("xc", ["tpssh", "wb97x"])
def test_the_hamiltonian_of_any_l_is_that_of_the_orbitals(xc):
    pseudo, functional = load_gth("O"), create_functional(xc)
    atom = solve_free_atom(pseudo, functional)
    with_empty = solve_free_atom(pseudo, functional, parse_configuration("2s2 2p4 3d0 4f0"))
    lowest = [eigh(atom.hamiltonian(l), atom.basis.mass)[0][0] for l in range(4)]
    assert lowest == pytest.approx([o.eigenvalue for o in with_empty.orbitals], abs=1e-7)
    again = [orbital.eigenvalue for orbital in replace_pseudopotential(atom, pseudo).orbitals]
    assert again == pytest.approx([orbital.eigenvalue for orbital in atom.orbitals], abs=1e-9)


def test_janaks_theorem_holds_for_a_meta_gga_with_a_model_core():
    pseudo, functional = load_gth("Si"), create_functional("r2scan")
    pseudo = replace(pseudo, core_density=0.2 * np.exp(-2 * pseudo.r**2))
    less, atom, more = (
        solve_free_atom(pseudo, functional, parse_configuration(f"3s2 3p{electrons}"))
        for electrons in (1.499, 1.5, 1.501)
    )
    slope = (more.total_energy - less.total_energy) / 0.002
    assert slope == pytest.approx(atom.orbitals[1].eigenvalue, abs=1e-6)


def test_the_core_tau_of_a_1s_density_has_its_closed_form():
    r = np.linspace(0, 20, 4001)
    rho = np.exp(-2 * r) / np.pi
    energy = np.trapezoid(4 * np.pi * r**2 * estimate_core_tau(rho, -2 * rho), r)
    assert energy == pytest.approx(0.5 + 0.3 * 0.216 * (3 * np.pi) ** (2 / 3), abs=1e-3)
    assert not estimate_core_tau(np.array([0.0, -1e-9]), np.full(2, 1e-4)).any()


def test_a_functional_too_rough_for_the_loop_still_gives_an_atom():
    atom = solve_free_atom(load_gth("H"), create_functional("m06-2x"), tolerance=1e-5)
    assert atom.converged and -0.5 < atom.orbitals[0].eigenvalue < -0.25


@pytest.mark.parametrize(("xc", "cause"), [("pbe0", "exact exchange"), ("r2scan", "τ")])
def test_what_is_built_for_potentials_refuses_the_rest(xc, cause, tmp_path):
    pseudo, r = replace(load_gth("C"), xc=xc), np.linspace(0.01, 10, 1000)
    semilocal = Semilocal(Pseudopotential("C", 4.0, r, -4 / np.hypot(r, 1), xc=xc), {})
    tasks = {
        "making": lambda: generate_pseudopotential("C", xc=xc),
        "checking": lambda: check_pseudopotential(pseudo),
        "writing": lambda: write_upf(tmp_path / "C.upf", pseudo),
        "semilocal": lambda: convert_semilocal(semilocal),
    }
    for word, task in tasks.items():
        with pytest.raises(InputError, match=f"{word}.*{xc}.*{cause}"):
            task()
