"""The ASE calculator with a cell."""

import logging

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from ase.dft.bandgap import bandgap
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import Bohr, Hartree
from solids import ALUMINIUM, ROUGH, SILICON

from fem_ks import FemKS, InputError, solve_kohn_sham
from fem_ks.io.ase_kpts import check_kpts, count_kpts

mpi = pytest.mark.mpi
METAL = ROUGH | {"kpoints": (3, 3, 3), "smearing": "gaussian:0.05"}


def attach(atoms, **options):
    atoms = atoms.copy()
    atoms.calc = FemKS(**options)
    return atoms


def count_meshes(caplog):
    return sum("cells of degree" in message for message in caplog.messages)


@mpi
def test_silicons_stress_bands_and_zone_come_in_ases_form(shared_tmp_path):
    atoms = attach(SILICON, kpts=(3, 3, 3), empty_states=1, **ROUGH)
    result = solve_kohn_sham(atoms, kpoints=(3, 3, 3), empty_states=1, stress=True, **ROUGH)
    stress, calc = atoms.get_stress(voigt=False), atoms.calc
    assert stress == pytest.approx(result.stress * Hartree / Bohr**3, abs=1e-5)
    assert calc.get_eigenvalues(kpt=2) == pytest.approx(
        result.eigenvalues[0][2] * Hartree, abs=1e-3
    )
    gap, top, bottom = bandgap(calc)
    assert gap == pytest.approx(result.record["gap_on_grid"] * Hartree, abs=1e-3)
    assert top[1] == 0 != bottom[1]  # indirect, from Γ
    whole, stands_for = calc.get_bz_k_points(), calc.get_bz_to_ibz_map()
    assert np.bincount(stands_for) / 27 == pytest.approx(calc.get_k_point_weights())
    for index, kpoint in enumerate(calc.get_ibz_k_points()):
        assert stands_for[np.isclose(whole, kpoint).all(axis=1)].tolist() == [index]
    assert "stress" in calc.export_properties()
    ase.io.write(shared_tmp_path / "a.traj", atoms)
    assert ase.io.read(shared_tmp_path / "a.traj").get_stress(voigt=False) == pytest.approx(stress)


@mpi
def test_the_mesh_follows_the_cell_and_the_stress_is_the_slope(caplog):
    caplog.set_level(logging.INFO, "fem_ks")
    atoms, strains, energies, slopes = attach(ALUMINIUM, **METAL), [0.01, 0.02, 0.03], [], []
    direction = np.array([(1, 0.3, 0), (0.3, 0.5, -0.6), (0, -0.6, 0.2)])
    for strain in strains:
        stretch = np.eye(3) + strain * direction
        atoms.set_cell(ALUMINIUM.cell @ stretch, scale_atoms=True)
        energies.append(atoms.get_potential_energy(force_consistent=True))
        virial = atoms.get_stress(voigt=False) * atoms.get_volume()
        slopes.append(np.vdot(virial, np.linalg.solve(stretch, direction)))
    simpson = 0.01 / 3 * np.dot(slopes, [1, 4, 1])
    assert energies[2] - energies[0] == pytest.approx(simpson, abs=3e-5)
    assert bandgap(atoms.calc)[0] == 0 and not caplog.text.count("WARNING")

    atoms.positions += atoms.cell[0] - 2 * atoms.cell[2]
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(energies[2], abs=1e-4)
    assert count_meshes(caplog) <= 1  # only rank 0 may log


@mpi
def test_a_wholly_different_cell_gets_its_own_grid():
    atoms = attach(Atoms("He", cell=[2.5] * 3, pbc=True), kpts={"density": 1.0}, **ROUGH)
    for change, points in [({}, 27), ({"cell": [7, 2.5, 2.5]}, 9), ({"pbc": (0, 0, 1)}, 3)]:
        for name, value in change.items():
            setattr(atoms, name, value)
        atoms.get_potential_energy()
        assert len(atoms.calc.get_bz_k_points()) == points


@mpi
def test_a_cell_filter_finds_where_the_energy_is_least():
    atoms = attach(ALUMINIUM, **METAL)
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.005, steps=12)
    least, cell = atoms.get_potential_energy(force_consistent=True), atoms.cell.copy()
    for scale in (0.995, 1.005):
        atoms.set_cell(cell * scale, scale_atoms=True)
        assert atoms.get_potential_energy(force_consistent=True) > least


@pytest.mark.parametrize(
    "kpts, grid",
    [
        ([4, 3, 1], (4, 3, 1)),
        (np.array([3, 3, 1]), (3, 3, 1)),
        (2.0, (6, 6, 1)),  # the reciprocal vectors are 2.95/Å long
        ({"density": 1.5, "even": True}, (6, 6, 1)),
        ({"size": (4, 4, 1), "gamma": True}, (4, 4, 1)),
    ],
)
def test_kpts_takes_ases_forms(kpts, grid):
    assert count_kpts(check_kpts(kpts), graphene()) == grid


def test_a_grid_that_ase_would_shift_is_warned_of(caplog):
    count_kpts(check_kpts({"size": (4, 4, 4), "gamma": True}), SILICON)
    count_kpts(check_kpts((3, 3, 3)), SILICON)
    assert not caplog.messages
    count_kpts(check_kpts((4, 4, 4)), SILICON)
    assert "centred on Γ" in caplog.text


@pytest.mark.parametrize(
    "options, message",
    [
        ({"kpts": (2, 2, 2), "kpoints": (2, 2, 2)}, "one option"),
        ({"kpts": {"size": (2, 2, 2), "gamma": False}}, "Γ-centred"),
        ({"kpts": {"path": "GX"}}, "fem-ks bands"),
        ({"kpts": [(0, 0, 0), (0.5, 0, 0), (0, 0.5, 0)]}, "Γ-centred"),
        ({"kpts": SILICON.cell.bandpath("GX", 5)}, "fem-ks bands"),
        ({"kpts": {"size": (2, 2, 2), "density": 2}}, "keep one"),
        ({"kpts": -1.0}, "positive"),
        ({"kpts": (2, 2)}, "three whole numbers"),
    ],
)
def test_other_kpts_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        FemKS(**options)
