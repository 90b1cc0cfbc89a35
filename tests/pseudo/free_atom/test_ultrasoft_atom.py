"""The ultrasoft free atom, against the norm-conserving atom that it was made from."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh
from ultrasoft import create_twins

from fem_ks import InputError, check_pseudopotential, solve_atom, write_upf
from fem_ks.pseudo.augmentation import create_augmentation
from fem_ks.pseudo.data import ValenceShell
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.free_atom.ion import Ion
from fem_ks.pseudo.free_atom.responses import evaluate_radial, polarise
from fem_ks.pseudo.generator.compare import find_ghosts
from fem_ks.xc.functional import create_functional

LDA, PBE = create_functional("lda"), create_functional("pbe")
R = np.linspace(0, 4, 81)


def list_levels(atom):
    return [orbital.eigenvalue for orbital in atom.orbitals]


@pytest.fixture(scope="module")
def silicon():
    return [solve_free_atom(pseudo, PBE) for pseudo in create_twins("Si", "pbe")]


def test_it_has_the_energy_levels_and_density_of_its_twin(silicon):
    hard, soft = silicon
    assert soft.converged
    assert soft.total_energy == pytest.approx(hard.total_energy, abs=1e-6)
    assert list_levels(soft) == pytest.approx(list_levels(hard), abs=1e-6)
    np.testing.assert_allclose(soft.density(R), hard.density(R), atol=1e-5)


def test_so_has_hydrogen_which_had_no_projector():
    hard, soft = (solve_free_atom(pseudo, LDA) for pseudo in create_twins("H", "lda"))
    assert soft.total_energy == pytest.approx(hard.total_energy, abs=1e-6)


def test_the_screening_of_d_follows_an_ion():
    shells = [ValenceShell(3, 0, 1.5), ValenceShell(3, 1, 2.0)]
    hard, soft = (solve_free_atom(pseudo, PBE, shells) for pseudo in create_twins("Si", "pbe"))
    assert soft.total_energy == pytest.approx(hard.total_energy, abs=1e-5)


@pytest.mark.parametrize("derivative", [0, 1])
def test_the_augmentation_is_what_the_orbitals_lack(silicon, derivative):
    hard, soft = silicon
    states = np.array([orbital.coefficients for orbital in soft.orbitals])
    values, last = (evaluate_radial(soft, states, R, order) for order in (0, derivative))
    smooth = (1 + derivative) * np.array([2, 2]) @ (values * last) / (4 * np.pi)
    lacking = soft.augmentation_density(R, derivative)
    assert abs(lacking).max() > 5e-3
    np.testing.assert_allclose(smooth + lacking, soft.density(R, derivative), atol=1e-5)
    assert not hard.augmentation_density(R, derivative).any()


def test_the_matrices_give_the_orbitals(silicon):
    hard, soft = silicon
    for orbital in soft.orbitals:
        H, S, state = soft.hamiltonian(orbital.l), soft.overlap(orbital.l), orbital.coefficients
        assert eigh(H, S, eigvals_only=True)[0] == pytest.approx(orbital.eigenvalue, abs=1e-9)
        assert state @ S @ state == pytest.approx(1, abs=1e-12)
        assert state @ soft.basis.mass @ state < 0.995
    assert hard.overlap(0) is hard.basis.mass
    assert soft.overlap(2) is soft.basis.mass
    assert hard.screened_coupling(0) is create_twins("Si", "pbe")[0].channels[0].coupling


def test_a_response_is_orthogonal_to_the_occupied_shell(silicon):
    s, p = silicon[1].orbitals
    response, S = polarise(silicon[1], s).coefficients, silicon[1].overlap(1)
    assert [response @ S @ p.coefficients, response @ S @ response] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("xc", "spin_orbit", "cause"),
    [("pbe0", False, "exact exchange"), ("scan", False, "τ"), ("pbe", True, "spin-orbit")],
)
def test_refusals(xc, spin_orbit, cause):
    with pytest.raises(InputError, match="ultrasoft") as error:
        solve_free_atom(create_twins("H", "lda")[1], create_functional(xc), spin_orbit=spin_orbit)
    assert cause in str(error.value)


def test_a_negative_norm_is_refused():
    soft = create_twins("H", "lda")[1]
    spoilt = create_augmentation(soft.r, -10 * soft.augmentation.functions)
    with pytest.raises(InputError, match="s states a negative norm"):
        solve_free_atom(replace(soft, augmentation=spoilt), LDA)


def test_writing_is_refused(tmp_path):
    with pytest.raises(InputError, match="ultrasoft pseudopotential cannot be written"):
        write_upf(tmp_path / "H.upf", create_twins("H", "lda")[1])


def test_the_check_gives_what_it_gives_for_the_twin():
    hard, soft = (check_pseudopotential(p, configurations=[]) for p in create_twins("H", "lda"))
    assert (soft.passed, soft.ghosts) == (True, ())
    assert soft.eigenvalues[0].limit == pytest.approx(hard.eigenvalues[0].limit, abs=1e-6)
    # The radii differ, so each is compared with the all-electron atom.
    curves = soft.log_derivatives
    assert abs(np.sin(np.arctan(curves.pseudo) - np.arctan(curves.all_electron))).max() < 0.01


def test_a_ghost_is_found_by_the_generalised_problem():
    """The projection on the second reference state is made attractive; the 1s has none on it."""
    soft = create_twins("H", "lda")[1]
    (channel,) = soft.channels
    spoilt = replace(
        soft, channels=(replace(channel, coupling=channel.coupling - np.diag([0, 9])),)
    )
    good, true = solve_free_atom(soft, LDA), solve_atom("H", xc="lda")
    atom = replace(good, ion=Ion(spoilt, good.basis))
    (ghost,) = find_ghosts(true, atom, (0, None), 1)
    lowest, second = eigh(atom.hamiltonian(0), atom.overlap(0), eigvals_only=True)[:2]
    assert [ghost.energy, second] == pytest.approx([lowest, good.orbitals[0].eigenvalue], abs=1e-5)
