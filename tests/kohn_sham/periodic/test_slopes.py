"""Forces and stress against finite differences of the free energy."""

import numpy as np
import pytest
from ase import Atoms
from pseudo_files import CP2K_WITH_CORE
from solids import compare_slopes, create_pair, create_polar_slab, create_polar_wire

mpi = pytest.mark.mpi
SMEARED = {"smearing": "gaussian:0.03"}


HYDRIDE, SLAB = create_pair("LiH"), create_polar_slab()
TRIPLE = {"kpoints": "3,1,1"}
CASES = {
    "pools": (create_pair("SiC", 1.05, (0.27, 0.24, 0.22)), {"kpoints": "3,2,1"}),
    "GGA": (HYDRIDE, {"xc": "pbe", **TRIPLE}),
    "slab in a field": (SLAB, {"kpoints": "2,2,1", "field": (0, 0, 0.01)}),
    "wire": (create_polar_wire(), {"kpoints": "1,1,3"}),
    "charged": (create_pair("BeH"), {"charge": 1, **TRIPLE, **SMEARED}),
    "metal": (create_pair("Al2", 1.25), {"kpoints": "2,2,2"}),
    "spin": (create_pair("NH", magmoms=[2, 0]), {"xc": "pbe", **TRIPLE, **SMEARED}),
    "meta-GGA": (HYDRIDE, {"xc": "r2scan", **TRIPLE}),
    "+U": (
        create_pair("ScH", 1.15),
        {"hubbard": "Sc=4eV", "pseudo": "Sc=gth-pade-q3", **TRIPLE, **SMEARED},
    ),
    "d3bj": (create_pair("LiH", 0.95), {"kpoints": "1,1,1", "xc": "pbe", "dispersion": "d3bj"}),
    "d4": (SLAB, {"kpoints": "2,1,1", "xc": "pbe", "dispersion": "d4"}),
    "all-electron": (HYDRIDE, {"pseudo": "all-electron", **TRIPLE}),
}
PARALLEL = ("pools", "slab in a field", "wire", "charged")


@pytest.mark.parametrize("case", [pytest.param(x, marks=[mpi] * (x in PARALLEL)) for x in CASES])
def test_forces_and_stress_are_the_slopes(case):
    atoms, options = CASES[case]
    compare_slopes(atoms, **options)


def test_slopes_with_a_core_correction(tmp_path):
    (path := tmp_path / "Si.gth").write_text(CP2K_WITH_CORE)
    atoms = create_pair("Si2", 1.3, (0.27, 0.24, 0.22))
    solution = compare_slopes(atoms, pseudo=path, xc=None, **TRIPLE, **SMEARED)
    assert solution.model.ions.species[0].core


@pytest.mark.slow
@mpi
def test_slopes_that_keep_the_symmetry():
    """The mesh lacks the symmetry, so they agree only as far as that mesh is good."""
    cell = 2.0 * (1 - np.eye(3)) + 0.1
    atoms = Atoms("LiH", scaled_positions=[(0, 0, 0), (0.44, 0.44, 0.44)], cell=cell, pbc=True)
    moves, strain = np.outer([1, -1], [1, 1, 1]), np.eye(3) + 0.5
    solution = compare_slopes(atoms, moves, strain, kpoints="2,2,2", xc="pbe", accuracy=1e-4)
    assert solution.model.sampling.needs_symmetry
