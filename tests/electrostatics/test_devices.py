"""Conductors and dielectrics from gmsh models. The expected values are those of image charges."""

import numpy as np
import pytest
import pyvista
from ase import Atoms
from surroundings import (
    CAVITY,
    HALF_SPACE,
    HYDRIDE,
    PLANE,
    TIP,
    UNDER_TIP,
    compare_slopes,
    write_model,
)

from fem_ks import InputError, compute_frequencies, load_ground_state, solve_kohn_sham
from fem_ks.core.units import EV_PER_HARTREE

VOLT = 1 / EV_PER_HARTREE
ROUGH = {"pseudo": "gth", "accuracy": 1e-2}


def sum_kirkwood(permittivity, radius=10.0, offset=4.0):
    """The energy of a unit charge off the centre of a cavity, and the outward force."""
    l = np.arange(60)
    terms = (
        (l + 1) * (permittivity - 1) / ((l + 1) * permittivity + l) * (offset / radius) ** (2 * l)
    )
    return -terms.sum() / (2 * radius), terms @ l / (radius * offset)


def solve_ion(folder, model, **options):
    return solve_kohn_sham(
        "Li", charge=1, geometry=write_model(folder, model), forces=True, **options
    )


@pytest.fixture(scope="module")
def free_ion():
    return solve_kohn_sham("Li", charge=1).total_energy


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("model", "options", "energy", "force"),
    [
        (PLANE, {"conductor": "plane=0"}, -1 / 24, -1 / 144),
        (PLANE, {"conductor": "plane=2V"}, -1 / 24 + 2 * VOLT, -1 / 144),
        (HALF_SPACE, {"dielectric": "oxide=4"}, -0.6 / 24, -0.6 / 144),
        # The shell ends at 300 bohr, and Born's energy beyond that is missing.
        (CAVITY, {"dielectric": "shell=10"}, sum_kirkwood(10)[0] + 0.9 / 600, sum_kirkwood(10)[1]),
    ],
    ids=["plane", "biased", "half-space", "cavity"],
)
def test_an_ion_meets_its_images(shared_tmp_path, free_ion, model, options, energy, force):
    result = solve_ion(shared_tmp_path, model, **options)
    assert result.converged and not result.warnings
    assert result.total_energy - free_ion == pytest.approx(energy, abs=1e-4)
    assert result.forces[0] == pytest.approx([0, 0, force], abs=1e-4)
    assert abs(result.total_energy - free_ion - energy) < 3 * result.error_estimate + 2e-5
    if "conductor" in options:
        assert result.conductors["plane"]["induced_charge"] == pytest.approx(-1, abs=1e-3)


def test_a_sphere_in_open_space_has_kelvins_image_and_its_capacitance(shared_tmp_path, free_ion):
    model = """SetFactory("OpenCASCADE"); Box(1) = {-30, -30, -30, 60, 60, 60};
    Sphere(2) = {0, 0, 12, 5}; Physical Volume("air") = {1}; Physical Volume("tip") = {2};"""
    result, (a, d) = solve_ion(shared_tmp_path, model, conductor="tip=1V"), (5, 12)
    assert result.total_energy - free_ion == pytest.approx(
        VOLT * a / d - a / (2 * (d * d - a * a)), abs=1e-4
    )
    tip = result.conductors["tip"]
    assert tip["induced_charge"] == pytest.approx(-a / d, abs=2e-3)
    assert tip["charge"] - tip["induced_charge"] == pytest.approx(a * VOLT, rel=3e-3)


def test_two_plates_give_a_uniform_field(shared_tmp_path):
    """No field leaves through the sides. The atom is too far from the plates to see its images."""
    model = """SetFactory("OpenCASCADE"); Box(1) = {-12, -12, -20, 24, 24, 40};
    Physical Surface("low") = {5}; Physical Surface("high") = {6}; Physical Volume(1) = {1};"""
    voltages = {"low": 0.1, "high": -0.1}
    between = solve_kohn_sham(
        "Ne", geometry=write_model(shared_tmp_path, model), conductor=voltages
    )
    assert between.dipole == pytest.approx(
        solve_kohn_sham("Ne", field=(0, 0, 0.005)).dipole, abs=3e-4
    )
    own = between.conductors["low"]["charge"] - between.conductors["low"]["induced_charge"]
    assert own == pytest.approx(24**2 * 0.005 / (4 * np.pi), rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"solvent": "water", "xc": "pbe0"}])
def test_forces_are_the_energys_slope(shared_tmp_path, options):
    geometry = write_model(shared_tmp_path, TIP)
    slope, difference = compare_slopes(
        HYDRIDE, 0.01, geometry=geometry, accuracy=1e-3, **UNDER_TIP, **options
    )
    assert slope == pytest.approx(difference, abs=4e-5)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_engines_agree(shared_tmp_path):
    options = {"geometry": write_model(shared_tmp_path, TIP), "forces": True, **UNDER_TIP, **ROUGH}
    native, fenics = (solve_kohn_sham(HYDRIDE, engine=x, **options) for x in ("native", "fenics"))
    assert fenics.free_energy == pytest.approx(native.free_energy, abs=1e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=2e-5)
    assert fenics.conductors["tip"] == pytest.approx(native.conductors["tip"], abs=1e-4)


@pytest.mark.mpi
def test_a_restart_keeps_the_mesh_and_paraview_gets_the_device(shared_tmp_path):
    geometry, output = write_model(shared_tmp_path, TIP), shared_tmp_path / "run"
    options = {"geometry": geometry, **UNDER_TIP, **ROUGH}
    solve_kohn_sham(HYDRIDE, max_iterations=2, output=output, **options)
    write_model(shared_tmp_path, TIP.replace("12, 4", "13, 4"))
    with pytest.raises(InputError, match="geometry"):
        solve_kohn_sham(HYDRIDE, restart=True, output=output, **options)
    write_model(shared_tmp_path, "// A comment changes nothing.\n" + TIP)
    again = solve_kohn_sham(HYDRIDE, restart=True, output=output, **options)
    assert again.free_energy == pytest.approx(
        solve_kohn_sham(HYDRIDE, **options).free_energy, abs=1e-4
    )
    device = pyvista.read(output / "device.vtm")["fields"].combine()
    assert set(device["permittivity"]) == {1, 4} and set(device["conductor"]) == {0, 1, 2}
    for number, voltage in enumerate((-0.5, 1), 1):  # in the order of their names
        assert device["potential"][device["conductor"] == number] == pytest.approx(
            -voltage * VOLT, abs=1e-3
        )
    near = pyvista.read(output / "fields.vtm")["fields"].combine()
    assert {"permittivity", "reaction_potential", "conductor"} <= {*near.point_data}
    write_model(shared_tmp_path, "The model is no longer needed.")
    assert load_ground_state(output).interpolate("conductor", 1).x.array.max() > 0


def test_an_ion_before_a_plane_has_three_modes(shared_tmp_path):
    options = {"geometry": write_model(shared_tmp_path, PLANE), "conductor": "plane=0"}
    result = compute_frequencies("Li", charge=1, **options)
    assert len(result.frequencies) == 3
    assert np.diag(result.record["hessian"]) == pytest.approx([0, 0, -1 / (2 * 6**3)], abs=2e-4)


@pytest.mark.parametrize(
    ("height", "options", "message"),
    [
        (12, UNDER_TIP, "atom 1, at .* is inside the conductor tip"),
        (-10, UNDER_TIP, "inside a dielectric"),
        (60, UNDER_TIP, "outside the model"),
        (-4, UNDER_TIP, "bohr from a surface"),
        (36, UNDER_TIP, "insulating outer face"),
        (0, {"conductor": "tpi=0"}, "no such surface or volume; did you mean tip"),
        (0, {"dielectric": "back=2"}, "that is a surface"),
    ],
)
def test_what_is_out_of_place_is_named(shared_tmp_path, height, options, message):
    atoms = Atoms("He", [np.array([2, 1, height]) * 0.529177])
    with pytest.raises(InputError, match=message):
        solve_kohn_sham(atoms, geometry=write_model(shared_tmp_path, TIP), **options, **ROUGH)


def test_a_sharp_tip_pulls_less_than_the_plane_at_its_point(tmp_path, free_ion):
    """A conductor gains more than any that fits in it. That plane's image gives −1/4d."""
    model = """SetFactory("OpenCASCADE");
    Box(1) = {-60, -60, -60, 120, 120, 120};
    Cone(2) = {0, 0, 8, 0, 0, 20, 0, 10};
    Physical Volume("air") = {1};
    Physical Volume("tip") = {2};
    """
    gain = solve_ion(tmp_path, model, conductor={"tip": 0}).total_energy - free_ion
    # It holds a sphere of radius 6 at a height of 22, whose image gives a/2(d² − a²).
    assert -1 / 32 < gain < -6 / (2 * (22**2 - 6**2))
