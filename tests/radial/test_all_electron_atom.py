"""Self-consistent atoms. benchmarks/accuracy/all_atoms.py extends the table checks to all 92."""

import json

import numpy as np
import pytest

from fem_ks import InputError, solve_atom, solve_radial
from fem_ks.core.mixers import MIXERS

SPREAD = ["H", "Li", "O", "Ar", "Cr", "Cu", "Pd", "Gd", "Au", "U"]


def read_reference(data_dir, table, symbol):
    atoms = json.loads((data_dir / f"atoms_{table}.json").read_text())["atoms"]
    return next(atom for atom in atoms if atom["symbol"] == symbol)


@pytest.mark.parametrize(
    ("symbol", "options", "expected"),
    [
        ("U", {}, -25658.417889),
        ("U", {"relativity": "dirac"}, -28001.132325),
        ("Fe", {"spin_polarized": True}, -1261.223291),
        ("Ni", {"relativity": "scalar"}, -1516.805505),
    ],
)
def test_totals_match_nist(symbol, options, expected):
    atom = solve_atom(symbol, **options)
    assert atom.converged and not atom.warnings
    assert atom.total_energy == pytest.approx(expected, abs=1e-6)


def test_energy_terms_match_nist():
    atom = solve_atom("Fe", relativity="dirac", accuracy=1e-8)
    terms = ("kinetic", "electron_nuclear", "hartree", "xc")
    expected = dict(zip(terms, (1284.299765, -3039.130268, 537.849537, -52.248113), strict=True))
    assert atom.energies == pytest.approx(expected, abs=3e-6)
    assert sum(atom.energies.values()) == pytest.approx(atom.total_energy, abs=1e-10)


@pytest.mark.parametrize(("options", "bound"), [({}, 1e-6), ({"accuracy": 1e-8}, 2e-8)])
@pytest.mark.parametrize(("table", "relativity"), [("lda", "none"), ("rlda", "dirac")])
@pytest.mark.parametrize("symbol", SPREAD)
def test_totals_and_levels_match_dftatom(data_dir, symbol, table, relativity, options, bound):
    atom = solve_atom(symbol, relativity=relativity, **options)
    reference = read_reference(data_dir, table, symbol)
    assert atom.converged
    assert atom.total_energy == pytest.approx(reference["total_energy"], abs=bound)
    levels = [orbital["eigenvalue"] for orbital in reference["orbitals"]]
    assert [orbital.eigenvalue for orbital in atom.orbitals] == pytest.approx(levels, abs=bound)


@pytest.mark.parametrize("symbol", ["C", "Ar", "Cr", "Gd", "U"])
def test_spin_and_scalar_relativity_match_nist(data_dir, symbol):
    lsd, scalar = (read_reference(data_dir, t, symbol)["total_energy"] for t in ("lsd", "scrlda"))
    assert solve_atom(symbol, spin_polarized=True).total_energy == pytest.approx(lsd, abs=4e-6)
    assert solve_atom(symbol, relativity="scalar").total_energy == pytest.approx(scalar, abs=1e-5)


@pytest.mark.parametrize(
    ("symbol", "relativity", "coarse", "fine"),
    [
        ("Ne", "none", -128.866609, -128.866500),
        ("Ne", "scalar", -129.013640, -129.013530),
        ("Kr", "dirac", -2790.480621, -2790.480050),
    ],
)
def test_pbe_matches_ld1(symbol, relativity, coarse, fine):
    # Quantum ESPRESSO's ld1.x at dx = 0.008 and 0.005 (xmin = -8); its error goes as dx².
    limit = fine + (fine - coarse) * 25 / 39
    atom = solve_atom(symbol, xc="pbe", relativity=relativity)
    assert atom.total_energy == pytest.approx(limit, abs=1e-5)


@pytest.mark.parametrize("xc", ["lda", "pbe"])
@pytest.mark.parametrize(
    ("template", "options", "shares"),
    [
        ("[Ar] 3d{} 4s2", {}, {"3d": 1}),
        ("[Ar] 3d5/{} 4s2", {}, {"3d_down": 1}),
        ("[Ar] 3d{} 4s2", {"relativity": "dirac"}, {"3d3/2": 0.4, "3d5/2": 0.6}),
    ],
)
def test_janaks_theorem(xc, template, options, shares):
    step = 2e-3
    below, atom, above = (
        solve_atom(
            "Cu", xc=xc, configuration=template.format(3.5 + shift), accuracy=1e-8, **options
        )
        for shift in (-step, 0, step)
    )
    level = sum(shares.get(orbital.label, 0) * orbital.eigenvalue for orbital in atom.orbitals)
    assert (above.total_energy - below.total_energy) / (2 * step) == pytest.approx(level, abs=2e-7)


def test_the_virial_theorem_holds_without_correlation():
    atom = solve_atom("Zn", xc="GGA_X_B88", accuracy=1e-8)
    assert atom.energies["kinetic"] == pytest.approx(-atom.total_energy, abs=1e-6)


@pytest.mark.parametrize("mixer", MIXERS)
def test_every_mixer_reaches_nists_copper(mixer):
    atom = solve_atom("Cu", mixer=mixer)
    assert atom.converged
    assert atom.total_energy == pytest.approx(-1637.785861, abs=1e-6)


@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_density_and_potential_are_evaluated_anywhere(xc):
    atom = solve_atom("N", xc=xc, spin_polarized=True, accuracy=1e-8)
    r = np.geomspace(1e-7, 60, 2000)
    for spin, electrons in {"up": 5, "down": 2, None: 7}.items():
        radial = 4 * np.pi * r**2 * atom.density(r, spin=spin)
        assert np.trapezoid(radial * r, np.log(r)) == pytest.approx(electrons, abs=1e-7)
    assert atom.hartree([0, 100]) == pytest.approx([-atom.energies["electron_nuclear"] / 7, 0.07])
    (again,) = solve_radial(lambda r: atom.potential(r, spin="down"), [(2, 0)], accuracy=1e-7)
    assert again.eigenvalue == pytest.approx(atom.orbitals[3].eigenvalue, abs=1e-6)


def test_the_density_has_katos_cusp():
    atom = solve_atom("Ne", accuracy=1e-8)
    assert atom.density(0, 1) / atom.density(0) == pytest.approx(-20, abs=1e-4)


@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_the_mesh_adapts_to_a_rydberg_state(xc):
    atom, tighter = (
        solve_atom("Na", xc=xc, configuration="[Ne] 6s1", accuracy=tol) for tol in (1e-6, 1e-8)
    )
    assert atom.converged and atom.basis.radius > 50
    assert atom.total_energy == pytest.approx(tighter.total_energy, abs=1e-6)


@pytest.mark.parametrize(
    ("symbol", "options"),
    [
        ("O", {"charge": -2}),
        ("O", {"charge": -2, "relativity": "dirac"}),
        ("Cl", {"charge": -1}),  # by only 4 mHa
    ],
)
def test_an_unbound_electron_is_a_failure(symbol, options):
    atom = solve_atom(symbol, **options)
    assert not atom.converged and not atom.orbitals[-1].bound
    assert "unbound" in atom.warnings[0]


def test_a_barely_bound_anion_is_fine():
    atom = solve_atom("Br", charge=-1)
    assert atom.converged and -0.01 < atom.orbitals[-1].eigenvalue < 0


def test_an_unbound_empty_shell_spoils_nothing_else():
    atom = solve_atom("Ne", configuration="[Ne] 3d0")
    assert atom.converged and "3d state is unbound" in atom.warnings[0]
    assert atom.total_energy == pytest.approx(-128.233481, abs=1e-6)  # NIST


def test_a_wall_confines_hydrogen():
    # With almost no electron there is no screening, and the 2s level's node is at r = 2.
    atom = solve_atom("H", xc="hartree", configuration="1s0.00000001", radius=2)
    assert atom.converged
    assert atom.orbitals[0].eigenvalue == pytest.approx(-0.125, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"symbol": "Xx"}, "not an element"),
        ({"charge": 6}, "impossible"),
        ({"charge": float("nan")}, "impossible"),
        ({"charge": 1, "configuration": "[He] 2s2 2p2"}, "charge of 0"),
        ({"configuration": "1s0"}, "no electrons"),
        ({"relativity": "dirac", "spin_polarized": True}, "cannot be spin-polarised"),
        ({"relativity": "full"}, "unknown relativity"),
        ({"accuracy": 0}, "out of range"),
        ({"radius": -1}, "radius"),
        ({"max_iterations": 0}, "at least 1"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        solve_atom(**{"symbol": "C"} | options)


def test_a_forgotten_core_gets_a_warning():
    assert "1s shell is empty" in solve_atom("C", configuration="2s2 2p2").warnings[0]
    assert not solve_atom("C", configuration="1s0 2s2 2p2").warnings
