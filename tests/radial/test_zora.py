"""ZORA atoms. test_orbitals.py has the hydrogen-like closed form."""

import numpy as np
import pytest
import scipy.linalg
from scipy.special import sici

from fem_ks import InputError, check_pseudopotential, generate_pseudopotential, solve_atom
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.io.atom_files import tabulate_atom
from fem_ks.pseudo.choice.built_in import load_gth
from fem_ks.radial.zora import ZORA_REACH, create_zora_potential


def solve_with_sinc_functions(z, shells, zora_potential, step=0.12):
    """Give the energy and levels of a ZORA atom with Slater exchange, with no code of fem_ks.

    P is a sum of sinc functions of x = ln r. The kinetic energy is summed between their centres.
    """
    x = np.arange(-22, 3.7, step)
    r, between = np.exp(x), np.exp(x + step / 2)
    offsets = np.subtract.outer(*[np.arange(len(x))] * 2)
    value = np.sinc(offsets + 0.5)
    slope = -value / (offsets + 0.5) / step - value  # r² dR/dr
    weight = 0.5 / between / (1 - zora_potential(between) / (2 * SPEED_OF_LIGHT**2))
    radial, angular = (slope.T * weight) @ slope, (value.T * weight) @ value
    integral = step * (0.5 + sici(np.pi * offsets)[0] / np.pi)
    screening = (z - 1) * (1 - 1 / (1 + 2 * r) ** 2) / r
    for _ in range(100):
        levels, density = {}, 0
        for l in {l for _, l in shells}:
            ns = [n for n, other in shells if other == l]
            shifted = radial + l * (l + 1) * angular + np.diag(r * (screening + z**2) - z)
            top = (len(x) - len(ns), len(x) - 1)
            inverses, vectors = scipy.linalg.eigh(np.diag(r), shifted, subset_by_index=top)
            for n, inverse, P in zip(ns, inverses[::-1], vectors.T[::-1], strict=True):
                levels[n, l] = 1 / inverse - z**2
                density += shells[n, l] * P**2 / (step * r @ P**2)
        hartree = integral @ (r * density) / r + integral.T @ density
        exchange = -np.cbrt(3 * density / (4 * np.pi**2 * r**2))
        residual = hartree + exchange - screening
        if step * (r * density) @ residual**2 < 1e-14:
            break
        screening += 0.4 * residual
    energy = sum(shells[state] * level for state, level in levels.items())
    energy += step * (r * density) @ (hartree / 2 + 0.75 * exchange - screening)
    return energy, [levels[state] for state in shells]


def test_mercury_matches_an_independent_solver():
    atom = solve_atom("Hg", xc="LDA_X", relativity="zora")
    shells = {(o.n, o.l): o.occupation for o in atom.orbitals}
    energy, levels = solve_with_sinc_functions(80, shells, atom.zora_potential)
    assert atom.converged and not atom.warnings
    assert atom.total_energy == pytest.approx(energy, abs=1e-6)
    assert [o.eigenvalue for o in atom.orbitals] == pytest.approx(levels, abs=1e-6)


def test_the_potential_is_the_faded_one_of_the_neutral_atom():
    neutral = solve_atom("Cu", relativity="scalar", relativistic_exchange=False, accuracy=1e-8)
    potential, r = create_zora_potential("Cu"), np.geomspace(1e-4, 5, 200)
    expected = neutral.potential(r) * np.exp(-((r / 1.5) ** 8))
    assert potential(r) == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert not potential(r[r > ZORA_REACH]).any()
    difference = (potential(r * (1 + 1e-6)) - potential(r * (1 - 1e-6))) / (2e-6 * r)
    assert potential.slope(r) == pytest.approx(difference, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_janaks_theorem_holds_in_a_polarised_ion(xc):
    step = 2e-3
    below, atom, above = (
        solve_atom("Cu", xc=xc, relativity="zora", configuration=f"[Ar] 3d5/{down} 4s1")
        for down in (4.5 - step, 4.5, 4.5 + step)
    )
    (level,) = (o.eigenvalue for o in atom.orbitals if o.label == "3d_down")
    assert (above.total_energy - below.total_energy) / (2 * step) == pytest.approx(level, abs=1e-6)


def test_the_ionisation_energy_is_close_to_koelling_and_harmons():
    def ionise(relativity):
        atom, ion = (solve_atom("Hg", xc="pbe", relativity=relativity, charge=q) for q in (0, 1))
        return ion.total_energy - atom.total_energy

    assert ionise("zora") == pytest.approx(ionise("scalar"), abs=4e-4)


def test_exchange_gets_no_relativistic_correction():
    default, plain = (
        solve_atom("C", relativity="zora", relativistic_exchange=flag) for flag in (True, False)
    )
    assert default.total_energy == plain.total_energy


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: solve_atom("Ne", xc="pbe0", relativity="zora"),
        lambda: solve_atom("Ne", xc="r2scan", relativity="zora"),
        lambda: generate_pseudopotential("Si", relativity="zora"),
        lambda: check_pseudopotential(load_gth("Si"), relativity="zora"),
    ],
)
def test_what_is_not_built_is_refused_by_name(attempt):
    with pytest.raises(InputError, match="zora"):
        attempt()


def test_the_table_holds_the_bare_potential_of_a_one_electron_ion():
    table = tabulate_atom(solve_atom("U", charge=91, relativity="zora"))
    assert table["v_zora"] == pytest.approx(-92 / table["r"])


def test_the_command_names_the_model(run_cli):
    done = run_cli("atom", "He", "--relativity", "zora")
    assert done.returncode == 0 and "ZORA" in done.stdout
