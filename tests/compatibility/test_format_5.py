"""A crystal that stores its own potential opens, gives its levels, and goes on."""

import shutil
from pathlib import Path

import pytest
from ase.build import bulk

import fem_ks

STORED = Path(__file__).with_name("format_5") / "hydride"
HYDRIDE, OPTIONS = (
    bulk("KH", "rocksalt", a=5.7),
    {"accuracy": 1e-2, "kpoints": "2,2,2", "xc": "lda"},
)


def test_it_has_its_own_levels_and_restarts(tmp_path):
    stored = fem_ks.load_ground_state(STORED)
    bands = fem_ks.compute_bands(STORED, path="GX", points=2, kpoints="1,1,1", empty_states=1)
    assert bands.eigenvalues[0, 0, :5] == pytest.approx(stored.eigenvalues[0][0], abs=1e-4)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    again = fem_ks.solve_kohn_sham(HYDRIDE, output=tmp_path, restart=True, **OPTIONS)
    assert again.n_dofs == stored.n_dofs and again.iterations < stored.iterations
    assert again.total_energy == pytest.approx(stored.total_energy, abs=1e-4)


if __name__ == "__main__":
    fem_ks.solve_kohn_sham(HYDRIDE, output=STORED, **OPTIONS)
    shutil.rmtree(STORED / "fields")
    (STORED / "fields.vtm").unlink()
