"""The radial solver against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

from fem_ks import InputError, solve_atom, solve_radial

C = 137.0359895
SHELLS = [(n, l) for n in range(1, 8) for l in range(n)]
SUBSHELLS = [(n, kappa) for n in range(1, 8) for kappa in range(-n, n) if kappa]


def find_dirac_level(z, n, kappa):
    ratio = z / C / (n - abs(kappa) + np.sqrt(kappa**2 - (z / C) ** 2))
    return C**2 * np.expm1(-np.log1p(ratio**2) / 2)


def find_zora_level(z, n):
    dirac = find_dirac_level(z, n, -1)
    return dirac / (1 + dirac / (2 * C**2))


def assert_levels(orbitals, expected, tolerance=1e-8):
    np.testing.assert_allclose([o.eigenvalue for o in orbitals], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("z", [1, 92])
def test_hydrogen_like_schroedinger(z):
    assert_levels(solve_radial(lambda r: -z / r, SHELLS), [-(z**2) / 2 / n**2 for n, _ in SHELLS])


@pytest.mark.parametrize("z", [1, 92])
def test_hydrogen_like_dirac_has_every_level_and_no_other(z):
    orbitals = solve_radial(lambda r: -z / r, SUBSHELLS, relativity="dirac")
    assert_levels(orbitals, [find_dirac_level(z, *state) for state in SUBSHELLS])


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-10])
def test_scalar_relativistic_s_levels_are_diracs_to_the_accuracy_asked(accuracy):
    states = [(1, 0), (4, 0)]
    orbitals = solve_radial(lambda r: -80 / r, states, relativity="scalar", accuracy=accuracy)
    assert_levels(orbitals, [find_dirac_level(80, n, -1) for n, _ in states], accuracy)


@pytest.mark.parametrize("z", [1, 92])
def test_hydrogen_like_zora_s_levels_follow_from_diracs(z):
    states = [(n, 0) for n in range(1, 8)]
    orbitals = solve_radial(lambda r: -z / r, states, relativity="zora")
    assert_levels(orbitals, [find_zora_level(z, n) for n, _ in states])


def test_a_hydrogen_like_zora_ion_has_the_closed_form():
    trace = "1s0.000000000001 2s0 3s0"  # too little charge to screen the nucleus
    ion = solve_atom("U", xc="hartree", relativity="zora", configuration=trace, accuracy=1e-8)
    assert ion.converged
    assert_levels(ion.orbitals, [find_zora_level(92, n) for n in (1, 2, 3)])


@pytest.mark.parametrize("omega", [0.01, 1, 30])
def test_oscillator(omega):
    orbitals = solve_radial(lambda r: (omega * r) ** 2 / 2, SHELLS)
    assert_levels(orbitals, [omega * (2 * n - l - 0.5) for n, l in SHELLS])


def test_dirac_oscillator_potential_has_the_first_order_shift():
    # Mass-velocity and Darwin terms of the ground state: (−15/32 + 3/8)/c².
    orbitals = solve_radial(lambda r: r**2 / 2, [(1, -1)], relativity="dirac")
    assert_levels(orbitals, [1.5 - 3 / 32 / C**2])


def test_square_well_with_its_jump_inside_an_element():
    def mismatch(energy):
        k = np.sqrt(2 * (energy + 5))
        return k / np.tan(1.1 * k) + np.sqrt(-2 * energy)

    assert_levels(solve_radial(lambda r: -5.0 * (r < 1.1), [(1, 0)]), [brentq(mismatch, -3.9, -1)])


def test_hard_wall():
    orbitals = solve_radial(lambda r: 0, [(1, 0), (12, 0)], radius=np.pi)
    assert_levels(orbitals, [0.5, 72])


def test_both_components_are_evaluated_anywhere():
    (orbital,) = solve_radial(lambda r: -92 / r, [(1, -1)], relativity="dirac", accuracy=1e-10)
    gamma, r = np.sqrt(1 - (92 / C) ** 2), np.geomspace(1e-5, 0.1, 30)
    shape = r**gamma * np.exp(-92 * r)
    norm = orbital.basis.weights @ (orbital.basis.r**gamma * np.exp(-92 * orbital.basis.r)) ** 2
    np.testing.assert_allclose(orbital(r), np.sqrt((1 + gamma) / 2 / norm) * shape, atol=1e-7)
    np.testing.assert_allclose(
        orbital.small(r), -np.sqrt((1 - gamma) / 2 / norm) * shape, atol=1e-6
    )
    assert (orbital.label, orbital.j, orbital(1e3)) == ("1s1/2", 0.5, 0)


@pytest.mark.parametrize(
    ("potential", "state", "options", "cause"),
    [
        (lambda r: -np.exp(-r) / r, (2, 1), {}, "unbound"),
        (lambda r: -1 / r**2, (1, 0), {}, "no lowest state"),
        (lambda r: -1 / r, (1, 1), {}, "no state"),
        (lambda r: -1 / r, (1, 1), {"relativity": "dirac"}, "no state"),
        (lambda r: -140 / r, (1, -1), {"relativity": "dirac"}, "no relativistic ground state"),
        (lambda r: 1e3 * r**4, (1, -1), {"relativity": "dirac"}, "2c²"),
        (lambda r: np.where(r < 1, 0, np.inf), (1, 0), {}, "not finite"),
    ],
)
def test_states_that_do_not_exist_are_refused(potential, state, options, cause):
    with pytest.raises(InputError, match=cause):
        solve_radial(potential, [state], **options)
