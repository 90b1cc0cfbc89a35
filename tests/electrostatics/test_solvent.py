"""Molecules in a solvent."""

import json

import numpy as np
import pytest
from ase import Atoms
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import solve_banded
from scipy.special import erfc
from surroundings import WATER, compare_slopes

from fem_ks import (
    FemKS,
    InputError,
    compute_reaction,
    compute_response,
    load_ground_state,
    solve_atom,
    solve_kohn_sham,
)
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, KCAL_MOL_PER_HARTREE
from fem_ks.electrostatics.solvents import find_solvent

QUICK = {"pseudo": "gth", "accuracy": 1e-3}
RADIUS = 1.10 * 2.451 / 2 / ANGSTROM_PER_BOHR  # the radius of a cation's sphere


def solve_radially(permittivity, kappa):
    """The reaction energy of a rigid Li⁺, by finite volumes in the radius."""
    edges = np.linspace(0.5, 60, 60001)
    middles, h = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    atom, r = solve_atom("Li", charge=1, xc="pbe"), np.geomspace(1e-6, 60, 40000)
    inside = np.interp(
        middles, r, 3 - cumulative_trapezoid(4 * np.pi * r**2 * atom.density(r), r, initial=0)
    )
    charges = np.diff(np.r_[0, inside, inside[-1]])

    def find_energy(bulk, kappa):
        share, R = erfc((RADIUS - np.array([middles, edges[1:]])) / 0.5) / 2, edges[-1]
        links = (1 + (bulk - 1) * share[0]) * middles**2 / h
        diagonal = (
            np.r_[links, 0] + np.r_[0, links + bulk * kappa**2 * share[1] * edges[1:] ** 2 * h]
        )
        diagonal[-1] += bulk * R * (1 + kappa * R)
        bands = [np.r_[0, -links], diagonal, np.r_[-links, 0]]
        return charges @ solve_banded((1, 1), bands, charges) / 2

    return find_energy(permittivity, kappa) - find_energy(1, 0)


@pytest.mark.mpi
@pytest.mark.parametrize(("permittivity", "salt"), [(78.3, 0), (78.3, 1.0), (4.0, 0.05)])
def test_an_ion_has_the_energy_of_the_radial_equation(permittivity, salt):
    result = solve_kohn_sham("Li", charge=1, solvent=permittivity, electrolyte=salt)
    kappa = (
        (salt * 78.3 / permittivity) ** 0.5 * ANGSTROM_PER_BOHR / 3.04
    )  # Debye's length in water
    expected = solve_radially(permittivity, kappa)
    assert result.converged
    assert result.solvation_energy == pytest.approx(expected, abs=1e-4)
    if salt:
        assert expected < solve_radially(permittivity, 0) - 5e-4  # which the bound can tell apart


def test_water_has_environs_cavity_and_a_lower_energy_by_its_solvation_energy():
    bohr = [
        (11.79114126, 12.04391641, 0),
        (13.43903269, 11.22098137, 0),
        (10.56982605, 10.66510222, 0),
    ]
    atoms = Atoms("OH2", np.multiply(bohr, ANGSTROM_PER_BOHR))
    dry, wet, soft = (
        solve_kohn_sham(atoms, **each)
        for each in ({}, {"solvent": "Water"}, {"solvent": "h2o", "pseudo": "gth"})
    )
    # Environ's example has 4.2115 for the surface and −2.0996 for the volume, and −5.79 in all.
    assert wet.energies["cavity"] * KCAL_MOL_PER_HARTREE == pytest.approx(2.112, abs=0.02)
    assert wet.solvation_energy * KCAL_MOL_PER_HARTREE == pytest.approx(-5.79, abs=0.4)
    assert wet.solvation_energy == pytest.approx(wet.free_energy - dry.free_energy, abs=1e-4)
    assert soft.solvation_energy == pytest.approx(wet.solvation_energy, abs=2e-4)
    assert np.linalg.norm(wet.dipole) > 1.1 * np.linalg.norm(dry.dipole)


@pytest.mark.slow
def test_the_estimate_tells_the_reaction_fields_error():
    loose, tight = (solve_kohn_sham(WATER, solvent="water", accuracy=x) for x in (1e-3, 3e-5))
    error = loose.solvation_energy - tight.solvation_energy
    assert 0.5 < loose.record["error_parts"]["surroundings"] / error < 2


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options", [{"solvent": "water", "electrolyte": 0.5}, {"solvent": "thf", "xc": "pbe0"}]
)
def test_forces_are_the_energys_slope(options):
    slope, difference = compare_slopes(WATER, 0.01, **QUICK, **options)
    assert slope == pytest.approx(difference, abs=4e-5)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_engines_agree():
    options = {"solvent": "water", "electrolyte": 0.5, "forces": True, "accuracy": 1e-2}
    native, fenics = (
        solve_kohn_sham(WATER, engine=x, pseudo="gth", **options) for x in ("native", "fenics")
    )
    assert fenics.free_energy == pytest.approx(native.free_energy, abs=1e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=2e-5)


def test_hydroxide_is_bound():
    result = solve_kohn_sham("smiles:[OH-]", solvent="water", accuracy=1e-3)
    assert result.converged and result.eigenvalues[0].max() < -0.1
    assert not any("unbound" in each for each in result.warnings)
    assert result.solvation_energy * KCAL_MOL_PER_HARTREE == pytest.approx(-105, abs=15)  # measured


@pytest.mark.mpi
def test_a_restart_goes_on_and_a_stored_run_has_the_fields(shared_tmp_path):
    options = {"solvent": "water", "output": shared_tmp_path, **QUICK}
    assert not solve_kohn_sham(WATER, max_iterations=3, **options).converged
    with pytest.raises(InputError, match="solvent"):
        solve_kohn_sham(WATER, restart=True, **options | {"solvent": "dmso"})
    again, fresh = (
        solve_kohn_sham(WATER, restart=True, **options),
        solve_kohn_sham(WATER, solvent="water", **QUICK),
    )
    assert again.free_energy == pytest.approx(fresh.free_energy, abs=2e-5)
    stored = load_ground_state(shared_tmp_path)
    assert (
        stored.solvation_energy
        == json.loads((shared_tmp_path / "result.json").read_text())["solvation_energy"]
    )
    for name, extremes in {"permittivity": (1, 78.3), "reaction_potential": None}.items():
        values, own = (each.interpolate(name, 2).x.array for each in (stored, again))
        both = [np.concatenate(stored.space.mesh.comm.allgather(x)) for x in (values, own)]
        ranges = [(each.min(), each.max()) for each in both]
        assert ranges[0] == pytest.approx(extremes or ranges[1], abs=1e-4)
        assert np.ptp(ranges[0]) > 0.02


def test_light_meets_the_optical_permittivity():
    """Onsager's field raises a polarisability, by more the higher the permittivity that follows."""
    options = {"pseudo": "gth", "xc": "lda", "accuracy": 1e-3}
    dry, frozen, quick, slow = (
        np.trace(compute_response("Ne", solvent=x, **options).polarizability) / 3
        for x in (None, "78,1", "78,1.8", "78,78")
    )
    factor = lambda eps: (eps - 1) / (2 * eps + 1)  # noqa: E731
    assert frozen == pytest.approx(dry, rel=0.01)
    assert quick / frozen - 1 == pytest.approx(
        (slow / frozen - 1) * factor(1.8) / factor(78), rel=0.5
    )
    assert quick > 1.01 * frozen


def test_the_calculator_gives_the_solvation_energy():
    expected = solve_kohn_sham(WATER, solvent="water", **QUICK).solvation_energy
    energy = FemKS(solvent="water", **QUICK).get_solvation_energy(WATER)
    assert energy / EV_PER_HARTREE == pytest.approx(expected, abs=1e-4)


def test_a_bare_proton_is_refused():
    with pytest.raises(InputError, match="proton"):
        compute_reaction("H2O -> smiles:[OH-] + smiles:[H+]", solvent="water")


@pytest.mark.parametrize("text", ["watr", "0.5", "2,3", "1,1,1", "", "nan"])
def test_a_bad_solvent_is_refused(text):
    with pytest.raises(InputError, match="solvent"):
        find_solvent(text)
