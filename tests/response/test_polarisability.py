"""Molecules' polarisabilities."""

import json

import numpy as np
import pytest
import ufl
from ase import Atoms
from molecules import diatomic

from fem_ks import EnergyDensity, FemKS, InputError, compute_response, solve_kohn_sham

pytestmark = pytest.mark.mpi

AXIS = np.array([1, 2, 2]) / 3


def test_hydrogen_has_its_exact_polarisability_static_and_in_light():
    """9/2; and 4.784300 at 0.1 Ha, from the exact series of Chan and Dalgarno."""
    result = compute_response("H", xc="hf", frequency=0.1)
    errors = np.diag(result.record["polarizability_errors"]) + 1e-3
    assert result.converged and errors.max() < 0.01
    assert np.all(abs(result.polarizability - 4.784300 * np.eye(3)) < 2 * errors)
    assert np.all(abs(result.record["static_polarizability"] - 4.5 * np.eye(3)) < 2 * errors)


def test_helium_has_the_limit_of_coupled_hartree_fock():
    assert compute_response("He", xc="hf").polarizability == pytest.approx(
        1.3222 * np.eye(3), abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["h2o", "li"])
def test_all_electrons_agree_with_mrchem(name, data_dir):
    entry = json.loads((data_dir / "multiwavelet.json").read_text())["molecules"][name]
    result = compute_response(Atoms(entry["symbols"], entry["positions"]), xc="pbe")
    assert result.polarizability.diagonal() == pytest.approx(entry["pbe"]["alpha_diag"], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "atoms, options",
    [
        (diatomic("BeH", 1.35), {"xc": "cam-b3lyp"}),
        (diatomic("CuH", 1.5), {"xc": "lda", "hubbard": "Cu=5eV", "pseudo": "gth"}),
        (
            diatomic("LiH", 1.6),
            {"terms": [EnergyDensity(lambda rho, g, x: ufl.ln(1 + 9 * rho**2) / 9)]},
        ),
    ],
    ids=["hybrid", "hubbard", "ufl"],
)
def test_it_is_the_slope_of_the_dipole_in_a_field(atoms, options, monkeypatch):
    monkeypatch.setattr("fem_ks.kohn_sham.states.convergence._MOST_WITH_FORCES", 2e-6)
    monkeypatch.setattr("fem_ks.kohn_sham.states.convergence._LOOSEST_PLATEAU", 1e-6)
    monkeypatch.setattr("fem_ks.jobs.response.outcome._MOST_MESHES", 1)  # to compare on one mesh
    options = options | {"accuracy": 1e-3, "forces": True}  # which tighten the loop
    ahead, behind = (solve_kohn_sham(atoms, field=h * AXIS, **options) for h in (5e-4, -5e-4))
    expected = (ahead.dipole - behind.dipole) / 1e-3
    assert compute_response(atoms, **options).polarizability @ AXIS == pytest.approx(
        expected, rel=3e-3
    )


def test_the_induced_density_has_the_induced_dipole():
    import dolfinx

    result = compute_response("H2", accuracy=1e-3)
    rho = result.interpolate("induced_density_z")
    mesh = rho.function_space.mesh
    form = dolfinx.fem.form(-ufl.SpatialCoordinate(mesh)[2] * rho * ufl.dx)
    dipole = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))
    assert dipole == pytest.approx(result.polarizability[2, 2], rel=3e-3)


def test_ase_has_it_in_its_own_units():
    atoms = Atoms("H", calculator=FemKS(xc="hf", accuracy=1e-3))
    assert atoms.calc.get_polarizability(atoms, 2.7211)[0, 0] == pytest.approx(
        4.7843 * 0.148185, rel=5e-3
    )
    with pytest.raises(NotImplementedError, match="a molecule has no born_charges"):
        atoms.calc.get_born_effective_charges()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"frequency": 0.4, "xc": "hf"}, "above the first excitation"),
        ({"frequency": "20eV", "xc": "hf"}, "above the ionisation threshold"),
        ({"frequency": "-1"}, "a photon's energy"),
        ({"xc": "r2scan"}, "linear response is not built for a meta-GGA"),
        ({"smearing": "fermi-dirac:0.1"}, "not built for a metal"),
    ],
)
def test_what_cannot_be_had_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        compute_response("H", accuracy=1e-2, **options)


def test_an_unbound_anion_is_refused():
    with pytest.raises(InputError, match="unbound"):
        compute_response("F", charge=-1, accuracy=1e-2)
