"""D3(BJ) and D4: names, parameters, and their way into energies, forces and restarts."""

import json
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from molecules import create_job
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks import FemKS, InputError, load_ground_state, solve_kohn_sham, solve_quantum_dot
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.crystal.lattice import create_lattice
from fem_ks.options.settings import create_settings
from fem_ks.terms.dispersion import Correction, choose_correction
from fem_ks.xc.dispersion_names import PARAMETER_SETS, list_parameter_sets
from fem_ks.xc.functional import Functional, create_functional
from fem_ks.xc.names import find_parts

RING = molecule("methylenecyclopropane")
HYDROGEN = Atoms("H2", [(0, 0, 0), (0.2, 0.3, 0.8)])
ROUGH = {"accuracy": 1e-2}


def choose(xc, dispersion=None, symbols=("H",)):
    settings = create_settings(xc=xc, dispersion=dispersion)
    functional = Functional(find_parts(settings.xc, 3, settings.dispersion))
    return choose_correction(MPI.COMM_SELF, settings.dispersion, functional, symbols)


def compute(correction, atoms=RING, charge=0):
    return correction.compute(list(atoms.symbols), atoms.positions / ANGSTROM_PER_BOHR, charge)[:2]


@pytest.mark.parametrize(
    ("xc", "option", "expected"),
    [
        ("b3lyp-d3bj", None, ("d3bj", "b3lyp")),
        ("PBE-D3(BJ)", None, ("d3bj", "pbe")),
        ("pbe0-d4", "D4", ("d4", "pbe0")),
        ("CAM-B3LYP-GD3BJ", None, ("d3bj", "camb3lyp")),
        ("BP86-D3-BJ", None, ("d3bj", "bp")),
        ("GGA_C_LYP,GGA_X_B88-d4", None, ("d4", "blyp")),
        ("HYB_GGA_XC_PBEH", "D3(BJ)", ("d3bj", "pbe0")),
        ("wb97x", "d4", ("d4", "wb97x-2008")),
        ("B97-D3(BJ)", None, ("d3bj", "b97d")),
        ("b97-d", "d4", ("d4", "b97d")),
        ("pbe-D3(0)", None, ("d3", "pbe")),
        ("M06-2X-D3", None, ("d3", "m062x")),
        ("ωB97X-D3", None, ("d3", "wb97x")),
        ("wB97X-D3(0)", "d3", ("d3", "wb97x")),
        ("wB97XD", None, ("chg", "wb97x-d")),
    ],
)
def test_spellings(xc, option, expected):
    assert choose(xc, option) == Correction(*expected)


@pytest.mark.parametrize(
    ("xc", "option", "cause"),
    [
        ("pbe-d4", "d3bj", "contradicts"),
        ("pbe-d4", "none", "contradicts"),
        ("r2scan-d3", None, "no published d3"),
        ("pbe-d3m(bj)", None, "unknown dispersion correction 'd3m"),
        ("pbe", True, "unknown dispersion"),
        ("lda", "d4", "no published d4 parameters.* lda"),
        ("GGA_X_PBE", "d3bj", "no published"),
        ("bhandh", "d4", "no published"),
        ("wb97x-d3bj", None, "refits of ωB97X-V.*take --dispersion d4"),
        ("b97-d", None, "needs a dispersion correction.*--dispersion d3bj or d4"),
        ("otpss", "d4", "--dispersion d3bj or d3$"),
        ("b97-3c", "d3bj", "not supported"),
        ("wb97x-d", "d3bj", "its own correction"),
    ],
)
def test_refusals(xc, option, cause):
    with pytest.raises(InputError, match=cause):
        choose(xc, option)


def test_a_suffix_is_never_dropped_in_silence():
    with pytest.raises(InputError, match="radial atom has no dispersion"):
        create_functional("pbe-d4")


def test_an_element_without_data_is_refused():
    with pytest.raises(InputError, match="no data for Rf"):
        choose("pbe-d3bj", symbols=["H", "Rf"])


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dftd4.interface", None)
    with pytest.raises(InputError, match="pip install --upgrade dftd4"):
        choose("pbe-d4")


def test_a_quantum_dot_refuses_it():
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with pytest.raises(InputError, match="d4 acts between atoms, and a quantum dot"):
        solve_quantum_dot(square, "r^2", 2, dispersion="d4")


@pytest.mark.parametrize("parts", PARAMETER_SETS)
def test_each_listed_functional_is_canonical_and_has_its_parameters(parts):
    for kind, name in list_parameter_sets(parts.split(",")).items():
        assert choose(parts, kind) == Correction(kind, name)


def test_the_pairs_of_wb97x_d_have_their_closed_form_and_its_slope():
    """Two neon atoms, with Grimme's 0.63 J nm⁶/mol, at twice his radius."""
    correction, length = choose("wb97x-d"), 2 * 1.243
    energy = compute(correction, Atoms("Ne2", [(0, 0, 0), (0, 0, length)]))[0]
    assert energy * 2625499.6 == pytest.approx(-0.63 / (length / 10) ** 6 / 7)
    moved, step = RING.copy(), 1e-6 * RING.positions[::-1]
    moved.positions += step
    change = np.vdot(compute(correction)[1], step) / ANGSTROM_PER_BOHR
    assert compute(correction, moved)[0] - compute(correction)[0] == pytest.approx(change, rel=1e-4)


def test_dftd4_gives_libxcs_names_the_same_parameters():
    """For these its own spelling of the libxc name is wrong, or missing."""
    misspelt = ("tpss", "revtpss", "m06", "mn12sx")
    for parts, (_, name) in PARAMETER_SETS.items():
        if name and name not in misspelt:
            own = Correction("d4", parts.lower().replace(",", ":"))
            assert compute(Correction("d4", name))[0] == compute(own)[0], parts


@pytest.mark.parametrize(
    ("xc", "energy", "force"),
    [
        ("scan-d3bj", -0.03898577243903914, -1.54664530e-3),
        ("scan-d4", -0.02166544683661, -7.95205e-4),
    ],
)
def test_the_libraries_published_numbers(xc, energy, force):
    """From test_ase.py of each, in eV and Å. A three-body term in D3 would add 1.8e-4 eV."""
    found, gradient = compute(choose(xc))
    assert found * EV_PER_HARTREE == pytest.approx(energy, abs=1e-6)
    assert -gradient[3, 2] * EV_PER_HARTREE / ANGSTROM_PER_BOHR == pytest.approx(force, abs=1e-6)


@pytest.mark.parametrize("xc", ["blyp-d3bj", "blyp-d4"])
def test_the_gradient_of_an_ion_matches_finite_differences(xc):
    correction, positions = choose(xc), RING.positions / ANGSTROM_PER_BOHR
    step = 1e-4 * np.random.default_rng(0).normal(size=positions.shape)
    ahead, behind = (
        correction.compute(list(RING.symbols), positions + each, 1)[0] for each in (step, -step)
    )
    slope = np.sum(compute(correction, charge=1)[1] * step)
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("engine", ["native", pytest.param("fenics", marks=pytest.mark.slow)])
def test_an_ion_gains_just_the_term_and_its_forces(engine):
    options = {"xc": "pbe", "charge": 1, "forces": True, "engine": engine, **ROUGH}
    plain = solve_kohn_sham(HYDROGEN, **options)
    corrected = solve_kohn_sham(HYDROGEN, dispersion="d4", **options)
    energy, gradient = compute(choose("pbe-d4"), HYDROGEN, charge=1)
    assert energy != pytest.approx(compute(choose("pbe-d4"), HYDROGEN)[0], rel=0.1)
    assert "dispersion" not in plain.energies
    assert corrected.energies["dispersion"] == pytest.approx(energy, rel=1e-10)
    assert corrected.total_energy - plain.total_energy == pytest.approx(energy, rel=1e-3)
    assert plain.forces - corrected.forces == pytest.approx(gradient, rel=1e-2)


def test_the_term_follows_the_atoms():
    job = create_job(HYDROGEN, xc="b97-d3bj", forces=True, **ROUGH)
    stretched = Atoms("H2", HYDROGEN.positions * 1.05)
    moved = job.solver.follow_atoms(job.solve(), stretched.positions / ANGSTROM_PER_BOHR)
    energy = compute(Correction("d3bj", "b97d"), stretched)[0]
    assert job.finish(moved).energies["dispersion"] == pytest.approx(energy, rel=1e-10)


def test_a_suffix_comes_and_goes_with_the_calculators_functional():
    calculator = FemKS(xc="pbe-d4")
    calculator.set(**ROUGH)
    assert create_settings(**calculator.parameters).dispersion == "d4"
    calculator.set(xc="blyp")
    assert create_settings(**calculator.parameters).dispersion is None


def test_a_run_from_toml_is_stored_and_restarts_only_with_its_correction(run_cli, tmp_path):
    (tmp_path / "job.toml").write_text(
        'structure = "H2"\nxc = "b97-d"\ndispersion = "d3bj"\naccuracy = 1e-2\noutput = "run"\n'
    )
    first = run_cli("scf", "job.toml", cwd=tmp_path)
    assert "\ndispersion " in first.stdout, first.stderr
    stored = load_ground_state(tmp_path / "run", MPI.COMM_SELF)
    assert stored.record["input"]["dispersion"] == "d3bj" and "dftd3" in stored.record["versions"]
    other = run_cli("scf", "job.toml", "--restart", "--dispersion", "d4", cwd=tmp_path)
    assert other.returncode == 2 and "dispersion (d3bj there, d4 here)" in other.stderr
    again = run_cli("scf", "job.toml", "--restart", "--json", cwd=tmp_path)
    assert json.loads(again.stdout)["total_energy"] == pytest.approx(stored.total_energy, abs=1e-4)


def compute_d4_per_atom(atoms):
    lattice = create_lattice(atoms.cell[:] / ANGSTROM_PER_BOHR, atoms.pbc)
    geometry = atoms.get_chemical_symbols(), atoms.positions / ANGSTROM_PER_BOHR
    return Correction("d4", "pbe").compute(*geometry, 0, lattice)[0] / len(atoms)


@pytest.mark.slow
def test_a_thin_slab_has_the_d4_energy_of_its_supercell():
    a = 4.21
    places = [
        (x * a / 8**0.5, x * a / 8**0.5, n * a / 2) for n in range(8) for x in (n % 2, 1 - n % 2)
    ]
    slab = Atoms("MgO" * 8, places, cell=[a / 2**0.5, a / 2**0.5, 0], pbc=(True, True, False))
    assert compute_d4_per_atom(slab) == pytest.approx(
        compute_d4_per_atom(slab * (2, 2, 1)), abs=1e-5
    )


@pytest.mark.parametrize("a", [3.20, 3.21])
def test_magnesium_on_d4s_step_between_two_references_is_refused(a):
    with pytest.raises(InputError, match="steps from one reference system to another"):
        compute_d4_per_atom(bulk("Mg", a=a, covera=1.624))
