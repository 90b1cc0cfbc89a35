"""Atoms and molecules with spinors."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data
from heavy_atoms import HGH, IODIDE, PADE, choose_options, read_hgh
from molecules import create_job
from plane_wave_entries import list_misses, measure_deviations, read_entries, solve_entry

from fem_ks import (
    FemKS,
    InputError,
    generate_pseudopotential,
    load_ground_state,
    solve_atom,
    solve_kohn_sham,
)
from fem_ks.cli.summary import summarise
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.kohn_sham.accuracy.transfer import Transfer
from fem_ks.kohn_sham.minimise.kramers_space import KramersSpace
from fem_ks.linalg.blocks.spinors import add_partners
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.xc.functional import create_functional

mpi = pytest.mark.mpi


@mpi
def test_xenon_is_the_radial_pseudo_atom():
    atom = solve_free_atom(read_hgh("Xe"), create_functional(PADE), spin_orbit=True)
    _, lower, upper = (each.eigenvalue for each in atom.orbitals)
    result = solve_kohn_sham(Atoms("Xe"), **choose_options("Xe", accuracy=1e-4))
    (levels,), (occupations,) = result.eigenvalues, result.occupations
    assert result.converged and not result.warnings
    assert occupations.tolist() == [1] * 8 and np.all(levels[::2] == levels[1::2])
    assert levels[4:] - levels[2] == pytest.approx([upper - lower] * 4, abs=1e-5)
    assert result.total_energy == pytest.approx(atom.total_energy, abs=1e-4)
    assert result.energies["spin_orbit"] < 0


def test_generated_lead_splits_as_the_dirac_atom():
    """In the ion, whose shells are closed; its empty 6p is compared too."""
    pseudo = generate_pseudopotential("Pb", relativity="dirac").pseudopotential
    atom = solve_atom("Pb", xc="pbe", relativity="dirac", configuration="[Xe] 4f14 5d10 6s2 6p0")
    lower, upper = (each.eigenvalue for each in atom.orbitals if (each.n, each.l) == (6, 1))
    options = {"charge": 2, "empty_states": 5, "accuracy": 1e-2, "spin_orbit": True}
    (levels,) = solve_kohn_sham(Atoms("Pb"), pseudo=pseudo, **options).eigenvalues
    assert levels[-4:] - levels[-6] == pytest.approx([upper - lower] * 4, rel=0.02)


def test_hydrogen_iodide_agrees_with_plane_waves(data_dir):
    """From pw.x; benchmarks/accuracy/solids.py has the crystals."""
    entry = read_entries(data_dir)["HI_so"]
    result = solve_entry(entry, data_dir)
    assert result.converged and not result.warnings
    deviations = measure_deviations(result, entry)
    assert not list_misses(deviations, entry), deviations


def test_forces_are_the_slopes_of_the_energy():
    """Through ASE, in a field, and beside an all-electron atom."""
    atoms, step = IODIDE.copy(), 0.002
    options = choose_options("I", field=(0, 0.005, 0), empty_states=1)
    atoms.calc = FemKS(**options | {"pseudo": [read_hgh("I"), "H=all-electron"]})
    move = np.array([(0.2, -0.5, 0.1), (0.6, 0.3, 0.5)])
    slope = -np.sum(atoms.get_forces() * move)
    levels = atoms.calc.get_eigenvalues()
    assert atoms.calc.get_occupation_numbers().tolist() == [1] * 8 + [0] * 2
    assert levels[7] < atoms.calc.get_fermi_level() < levels[8]
    energies = []
    for sign in (1, -1):
        atoms.positions = IODIDE.positions + sign * step * move
        energies.append(atoms.get_potential_energy())
    allowed = 2e-5 * EV_PER_HARTREE / ANGSTROM_PER_BOHR
    assert slope == pytest.approx((energies[0] - energies[1]) / (2 * step), abs=allowed)


@mpi
@pytest.mark.slow
def test_a_stored_run_loads_and_restarts(shared_tmp_path):
    options = choose_options("Xe", output=shared_tmp_path)
    first = solve_kohn_sham(Atoms("Xe"), **options)
    assert "spin_orbit" in summarise(first.record, None)
    loaded = load_ground_state(shared_tmp_path)
    for index in (2, 7):
        ours, theirs = (each.orbital(index, degree=1).x.array for each in (first, loaded))
        assert ours.min() >= 0
        np.testing.assert_allclose(np.sort(theirs), np.sort(ours), atol=1e-10)
    loaded.write_cubes(shared_tmp_path, "density", "homo")
    volume = 0.2**3  # of the cube's cells
    density, homo = (
        read_cube_data(shared_tmp_path / f"{x}.cube")[0] for x in ("density", "orbital_007")
    )
    assert volume * density.sum() == pytest.approx(8, abs=0.02)
    assert volume * np.sum(homo**2) == pytest.approx(1, abs=0.005)
    again = solve_kohn_sham(Atoms("Xe"), restart=True, **options)
    assert again.iterations <= 2
    assert again.total_energy == pytest.approx(first.total_energy, abs=1e-5)
    with pytest.raises(InputError, match="spin_orbit .True there, False here"):
        solve_kohn_sham(Atoms("Xe"), restart=True, **options | {"spin_orbit": False})


def test_the_command_takes_the_option_from_a_file(run_cli, tmp_path):
    text = f'structure = "Xe"\npseudo = "{HGH}"\nxc = "lda"\naccuracy = 1e-2\nspin-orbit = true\n'
    (tmp_path / "xenon.toml").write_text(text)
    more = ("-o", "out", "--cube", "orbital_008", "--dry-run", "--json")
    done = run_cli("scf", "xenon.toml", *more, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    record = json.loads(done.stdout)
    assert record["input"]["spin_orbit"] and record["size"]["states"] == 10


@pytest.fixture(scope="module")
def tellurium():
    """Two electrons in the four states of 5p3/2."""
    job = create_job(Atoms("Te"), **choose_options("Te"))
    return job, job.solve()


@mpi
@pytest.mark.slow
def test_an_open_shell_shares_its_electrons_as_a_narrow_smearing_does(tellurium):
    job, solution = tellurium
    assert solution.state.converged and solution.state.is_minimised
    result = job.finish(solution)
    assert result.occupations[0] == pytest.approx([1] * 4 + [0.5] * 4, abs=0.05)
    assert ["magnetic state may be lower" in each for each in result.warnings] == [True]
    smeared = solve_kohn_sham(Atoms("Te"), **choose_options("Te", smearing="gaussian:0.005"))
    assert result.total_energy == pytest.approx(smeared.total_energy, abs=2e-5)


def test_the_minimisers_slope_and_curvature_are_the_energys(tellurium):
    hamiltonian, states = tellurium[1].state.hamiltonian, tellurium[1].state.orbitals
    space = KramersSpace(hamiltonian, states, [slice(2, 8)], whole=False)
    random = np.random.default_rng(0)
    change = add_partners(random.normal(size=(6, 3)) + 1j * random.normal(size=(6, 3)))
    change = change + change.conj().T - np.trace(change).real / 3 * np.eye(6)
    gamma, step = (
        space.ensembles.join([x]) for x in (2 / 3 * np.eye(6) + change / 50, change / 200)
    )
    ahead, here, behind = (space.evaluate(gamma + sign * step) for sign in (1, 0, -1))
    assert (ahead.energy - behind.energy) / 2 == pytest.approx(here.slope @ step, rel=1e-2)
    expected = space.estimate_curvature(gamma) @ step
    miss = (ahead.slope - behind.slope) / 2 - expected
    assert np.linalg.norm(miss) < 0.05 * np.linalg.norm(expected)


@mpi
@pytest.mark.slow
def test_spinors_are_carried_to_a_mesh_as_they_are(tellurium):
    state = tellurium[1].state
    (block,), (before,) = Transfer(state)(state.system).blocks, state.orbitals
    overlaps = state.system.overlap(block, before.vectors)
    np.testing.assert_allclose(overlaps, np.eye(len(overlaps)), atol=1e-4)
