"""Zero temperature where the gap closes, broken spin, and electrons that are not bound."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from molecules import create_job, diatomic

from fem_ks import FemKS, load_ground_state, solve_atom, solve_kohn_sham
from fem_ks.kohn_sham.discrete.resolution import choose_resolution
from fem_ks.occupations.smearing import fill_levels

ROUGH = {"accuracy": 1e-2, "xc": "lda"}
STRETCHED_N2 = -19.416934  # an upper bound: PySCF 2.15, RKS PBE in the basis gth-qzv3p
ALL_ELECTRON = {"xc": "lda", "pseudo": "all-electron"}


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("engine", ["native", "fenics"])
def test_the_default_breaks_a_shells_symmetry_where_that_is_lower(engine):
    options = {"accuracy": 1e-2, "engine": engine}
    cold, whole = (solve_kohn_sham("OH", smearing=each, **options) for each in ("auto", "none"))
    assert cold.converged and not cold.warnings and cold.smearing == "none"
    assert np.hstack(cold.occupations).tolist() == [1] * 9
    assert cold.free_energy == cold.total_energy == pytest.approx(whole.total_energy, abs=1e-4)
    assert (
        cold.total_energy
        < solve_kohn_sham("OH", smearing="gaussian:0.005", accuracy=1e-2).total_energy - 1e-3
    )


@pytest.mark.slow
def test_nitric_oxide_has_fractions_in_the_lda_and_whole_electrons_on_request(data_dir):
    """The whole-electron energy is MRChem's."""
    entry = json.loads((data_dir / "multiwavelet.json").read_text())["molecules"]["no"]
    atoms = Atoms(entry["symbols"], entry["positions"])
    whole = solve_kohn_sham(atoms, smearing="none", **ALL_ELECTRON)
    assert whole.total_energy == pytest.approx(entry["lda"]["energy"], abs=2e-4)
    cold = solve_kohn_sham(atoms, **ALL_ELECTRON)
    assert cold.occupations[0][-2:] == pytest.approx([0.5, 0.5], abs=0.15)
    assert cold.total_energy < whole.total_energy - 2e-4


@pytest.mark.mpi
def test_distant_atoms_share_an_electron_until_their_levels_meet():
    """The LDA parts LiF into fractional ions (Perdew et al., Phys. Rev. Lett. 49, 1691)."""
    result = solve_kohn_sham(diatomic("LiF", 6.0), spin=0, **ROUGH)
    levels, shares = result.eigenvalues[0], result.occupations[0] / 2
    is_open = (shares > 0.01) & (shares < 0.99)
    assert result.converged and result.iterations <= 40
    assert is_open.sum() >= 2 and np.ptp(levels[is_open]) < 2e-3
    assert levels[shares >= 0.99].max() < levels[is_open].max() + 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TiO", "Cr2", "N2_stretched"])
def test_hard_cases_end_below_their_smeared_energies(data_dir, name):
    entries = json.loads((data_dir / "hard_cases.json").read_text())["entries"]
    entry = next(each for each in entries if each["id"] == name)
    atoms = Atoms(entry["symbols"], entry["positions"])
    result = solve_kohn_sham(atoms, spin=entry["spin"], pseudo="gth")
    assert result.converged and result.iterations <= 60 and result.error_estimate < 2e-4
    assert result.total_energy <= (entry["upper_bound"] or STRETCHED_N2)
    assert not any("bohr" in warning for warning in result.warnings)


def test_lanthanums_empty_f_shell_is_resolved():
    """No occupied orbital shows how tight it is, but its deep projector magnifies any error."""
    result = solve_kohn_sham("La", charge=3, spin=0, empty_states=7, xc="lda")
    assert np.ptp(result.eigenvalues[0][4:11]) < 5e-3


@pytest.mark.mpi
def test_stretched_hydrogen_becomes_two_atoms_unless_its_spins_are_held():
    options = {**ALL_ELECTRON, "accuracy": 1e-3}
    atoms = 2 * solve_atom("H", spin_polarized=True).total_energy
    free = solve_kohn_sham(diatomic("H2", 5.0), **options)
    assert free.total_energy == pytest.approx(atoms, abs=5e-4) and not free.warnings
    paired = solve_kohn_sham(diatomic("H2", 5.0), spin=0, **options)
    assert "broken spin" in paired.warnings[0] and "--spin auto" in paired.warnings[0]
    assert paired.total_energy > atoms + 0.05
    opposed = solve_kohn_sham(diatomic("H2", 5.0, magmoms=[1, -1]), spin=0, **options)
    assert opposed.total_energy == pytest.approx(atoms, abs=5e-4) and not opposed.warnings
    assert opposed.atomic_moments == pytest.approx([1, -1], abs=0.02)


@pytest.mark.mpi
def test_the_search_finds_a_broken_singlet(shared_tmp_path):
    result = solve_kohn_sham(diatomic("H2", 2.5), spin="auto", output=shared_tmp_path, **ROUGH)
    tried = result.record["spin_states"]
    assert [(each["spin"], each["broken"]) for each in tried] == [(0, False), (0, True), (2, False)]
    assert result.free_energy == tried[1]["free_energy"] and not result.warnings
    assert abs(result.atomic_moments) == pytest.approx([0.9, 0.9], abs=0.1)
    assert len(load_ground_state(shared_tmp_path).eigenvalues) == 2


def test_the_search_finds_oxygens_triplet_and_survives_being_stopped(run_cli, tmp_path):
    diatomic("O2", 1.21).write(tmp_path / "in.xyz")
    job = ("scf", "in.xyz", "--spin", "auto", "--accuracy", 1e-2, "--xc", "lda", "-o", "out")
    assert run_cli(*job, "--time-limit", 0.01, cwd=tmp_path).returncode == 4
    run = run_cli(*job, "--restart", ranks=2, cwd=tmp_path)
    assert run.returncode == 0 and "Spins tried" in run.stdout, run.stderr
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["magnetic_moment"] == pytest.approx(2)
    assert {each["spin"] for each in result["spin_states"]} == {0, 2, 4}
    again = json.loads(run_cli(*job, "--restart", "--json", cwd=tmp_path).stdout)
    assert again["spin_states"] == result["spin_states"] and again["iterations"] < 4


@pytest.mark.slow
@pytest.mark.mpi
def test_the_calculator_keeps_a_broken_state_on_a_new_mesh(caplog):
    atoms = diatomic("H2", 2.5, calculator=FemKS(spin="auto", **ROUGH))
    before = atoms.get_magnetic_moments()
    atoms.positions[1, 2] = 4.0
    with caplog.at_level("INFO", "fem_ks"):
        after = atoms.get_magnetic_moments()
    assert "making a new one" in caplog.text
    assert after == pytest.approx(np.sign(before), abs=0.03)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_hard_problem_leaves_a_coarse_mesh_early_with_its_orbitals(monkeypatch, caplog):
    def choose_too_coarse(model, settings, *_):
        return choose_resolution(model, replace(settings, accuracy=1e-2, degree=4))

    monkeypatch.setattr("fem_ks.jobs.job.choose_resolution", choose_too_coarse)
    with caplog.at_level("INFO", "fem_ks"):
        result = solve_kohn_sham("OH", accuracy=1e-4, pseudo="gth")
    log = caplog.messages
    last_coarse = log[next(i for i, line in enumerate(log) if "refining" in line) - 1]
    assert float(last_coarse.split()[2]) > 1e-3 and result.converged
    # From the free atoms, the first step is 0.01 Ha off.
    assert result.record["history"][0]["energy"] == pytest.approx(result.total_energy, abs=5e-4)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    "name, options, cause",
    [("O", {"charge": -2}, "negative an ion"), ("H2O", {"field": (0, 0, 0.05)}, "the field")],
)
def test_electrons_that_leave_are_noticed_in_a_few_steps(name, options, cause):
    result = solve_kohn_sham(name, pseudo="gth", **options)
    assert not result.converged and result.iterations <= 10
    assert "not bound" in result.warnings[0] and cause in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "marzari-vanderbilt"])
def test_charge_that_sloshes_under_a_smearing_settles_into_its_occupations(kind):
    atoms = Atoms("LiF2", [(0, 0, 0), (0, 0, 1.65), (1.7, 0, -0.8)])
    options = {"charge": 1, "spin": 0, "pseudo": "gth", "smearing": f"{kind}:0.005", **ROUGH}
    state = create_job(atoms, **options).solve().state
    (orbitals,) = state.orbitals
    expected = fill_levels([orbitals.values], [16], state.filling.smearing)
    assert state.converged and len(state.history) < 60
    assert state.filling.entropy_term == pytest.approx(expected.entropy_term, abs=1e-3)
    assert orbitals.occupations == pytest.approx(expected.occupations[0], abs=0.1)
