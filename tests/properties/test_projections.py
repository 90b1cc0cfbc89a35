"""The shells' shares in levels and bands, and the effective masses at the bands' edges."""

import json

import numpy as np
import pytest
from ase import Atoms
from heavy_atoms import choose_options
from numpy.testing import assert_allclose
from solids import ROUGH, SILICON

from fem_ks import InputError, compute_bands, solve_kohn_sham

FEW = {"points": 2, "empty_states": 2, "projected": True}


def sum_shells(projections, values, label):
    """Of the last axis."""
    return values[..., [each["shell"] == label for each in projections["shells"]]].sum(axis=-1)


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("silicon")
    options = {"pseudo": "gth", "xc": "lda", "accuracy": 1e-3}
    solve_kohn_sham(SILICON, kpoints=(4, 4, 4), output=folder, **options)
    return compute_bands(folder, path="GX", kpoints=(4, 4, 4), output=folder, **FEW)


def test_symmetry_makes_silicons_bands_pure_at_gamma(silicon):
    found = silicon.projections
    s, p = (sum_shells(found, found["weights"][0, 0, :4], x) for x in ("3s", "3p"))
    assert_allclose([s, p], [[1, 0, 0, 0], [0, 1, 1, 1]], atol=0.05)
    assert max(p[0], *s[1:]) < 1e-3


def test_the_shells_add_up_to_the_whole_within_the_spilling(silicon):
    found, dos = silicon.projections, silicon.dos
    # Sánchez-Portal et al., J. Phys. Condens. Matter 8, 3859 (1996), have 0.0078 for s and p.
    assert found["spilling"] == pytest.approx(0.0078, abs=0.002)
    parts, is_full = found["dos"].sum(axis=(0, 1)), dos["energies"] < silicon.fermi_level
    assert np.all(parts <= dos["states"] + 1e-4)
    missing = 1 - parts[is_full].sum() / dos["states"][is_full].sum()
    assert missing == pytest.approx(found["spilling"], abs=1e-5)
    assert_allclose(found["electrons"][0, :2], found["electrons"][0, 2:])
    assert_allclose(sum(found["dos_by_element"]["Si"].values())[0], parts, atol=1e-4)


def test_silicons_effective_masses_are_the_published_ones(silicon):
    """The LDA's: 0.95 and 0.19 for electrons; for holes 0.26 and 0.17, and 0.65 and 0.09."""
    holes, electrons = (
        silicon.record[f"{name}_edge"]["effective_masses"] for name in ("valence", "conduction")
    )
    assert_allclose([x["masses"][0] for x in electrons], [0.95, 0.19, 0.19], rtol=0.05)
    assert max(electrons[0]["direction"]) > 0.999
    assert_allclose([x["masses"] for x in holes[:3]], [[0.26, 0.26, 0.17]] * 3, rtol=0.06)
    assert_allclose(holes[-1]["masses"], [0.65, 0.65, 0.09], rtol=0.08)


@pytest.mark.mpi
def test_a_chains_mass_is_its_bands_curvature(shared_tmp_path):
    chain = Atoms("H", cell=[0, 3.0, 0], pbc=[False, True, False], magmoms=[1])
    solve_kohn_sham(chain, kpoints=(1, 3, 1), output=shared_tmp_path, **ROUGH)
    bands = compute_bands(shared_tmp_path, kpoints=(1, 6, 1), **FEW | {"points": 13})
    (found,) = bands.record["conduction_edge"]["effective_masses"]
    k, levels = bands.distances[:4], bands.eigenvalues[1, :4, 0]
    assert found["direction"] == [0, 1, 0]
    assert found["masses"][0] == pytest.approx(0.5 / np.polyfit(k**2, levels, 2)[1], rel=0.02)
    assert_allclose(bands.projections["electrons"], [[1], [0]], atol=0.01)


@pytest.mark.mpi
def test_symmetry_leaves_each_atoms_share_alone(shared_tmp_path):
    """A rotation takes one atom of this sheet to the next, so a k-point's own shares differ."""
    places = [(0.5, 0, 0), (0, 0.5, 0), (0, 0, 0)]
    sheet = Atoms("H2Be", scaled_positions=places, cell=[2.8, 2.8, 1], pbc=[True, True, False])
    found = []
    for bare in (False, True):
        folder, grid = shared_tmp_path / str(bare), {"kpoints": (2, 2, 1)}
        options = ROUGH | {"smearing": "gaussian:0.02", "spin": 0, "no_symmetry": bare}
        solve_kohn_sham(sheet, output=folder, **grid, **options)
        found.append(compute_bands(folder, path="GX", **grid, **FEW).projections["electrons"])
    assert_allclose(*found, atol=5e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "options", "shells"),
    [("N", {"pseudo": "all-electron"}, "2s 2p 1s"), ("Xe", choose_options("Xe"), "5s 5p")],
)
def test_a_free_atom_fills_its_own_shells(shared_tmp_path, name, options, shells):
    solve_kohn_sham(name, output=shared_tmp_path, **ROUGH | options)
    found = compute_bands(shared_tmp_path, projected=True, output=shared_tmp_path).projections
    assert " ".join(each["shell"] for each in found["shells"]) == shells
    expected = [[1, 3, 1], [1, 0, 1]] if name == "N" else [[2, 6]]
    assert_allclose(found["electrons"], expected, atol=0.03)


def test_waters_highest_level_is_oxygens_lone_pair(run_cli, tmp_path):
    solve_kohn_sham("H2O", output=tmp_path, **ROUGH)
    run = run_cli("bands", tmp_path, "--projected")
    assert "% O1 2p" in run.stdout and (tmp_path / "levels.png").is_file(), run.stderr
    record = json.loads((tmp_path / "bands.json").read_text())
    found, highest = record["projections"], np.flatnonzero(record["occupations"][0][0])[-1]
    weights = np.array(found["weights"][0][0][highest])
    assert sum_shells(found, weights, "2p") == pytest.approx(weights.sum(), abs=1e-4)
    assert weights.sum() > 0.97
    with pytest.raises(InputError, match="--path is for a cell"):
        compute_bands(tmp_path, projected=True, path="GX")


@pytest.mark.slow
def test_nickel_oxide_with_u_has_the_charges_of_projwfc(data_dir, tmp_path):
    """From Quantum ESPRESSO 7.5 at 80 Ry, with the same files, grid and U."""
    atoms = Atoms("Ni2O2", [[x] * 3 for x in (0, 4.17, 2.085, 6.255)], magmoms=[2, -2, 0, 0])
    atoms.cell, atoms.pbc = 2.085 * (1 + np.eye(3)), True
    options = {"pseudo": data_dir / "pseudo" / "dojo_sr_pbe", "hubbard": "Ni=5eV", "accuracy": 1e-3}
    solve_kohn_sham(atoms, kpoints=(2, 2, 2), output=tmp_path, **options)
    found = compute_bands(tmp_path, path="GZ", kpoints=(2, 2, 2), **FEW).projections
    held = {
        (x["atom"], x["shell"]): n
        for x, n in zip(found["shells"], found["electrons"].T, strict=True)
    }
    expected = {(0, "3d"): [4.9716, 3.4251], (2, "2s"): [0.9208] * 2, (2, "2p"): [2.6042] * 2}
    assert_allclose([held[each] for each in expected], [*expected.values()], atol=0.005)
    assert found["spilling"] == pytest.approx(0.0049, abs=3e-4)
