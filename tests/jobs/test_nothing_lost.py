"""Nothing is lost between files, the calculator and the disk. The properties are seeded."""

import os
import shutil

import numpy as np
import pytest
from ase import Atoms, constraints
from ase.build import bulk
from molecules import diatomic
from mpi4py import MPI

from fem_ks import FemKS, InputError, load_ground_state, read_structure, solve_kohn_sham
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.results import claim_folder
from fem_ks.io.structures.read import structure_from_atoms
from fem_ks.jobs.geometry.relaxation import relax
from fem_ks.jobs.job import Job
from fem_ks.linalg.dense import lapack
from fem_ks.options.geometry import Relaxing
from fem_ks.options.settings import create_settings

ROUGH = {"accuracy": 1e-2, "xc": "lda"}


def create_job(structure, folder, stop=None, restart=False, **options):
    settings = create_settings(**ROUGH | options)
    return Job(MPI.COMM_WORLD, structure, settings, output=folder, stop=stop, restart=restart)


def constrain(structure, random):
    """What its constraints leave of some forces."""
    atoms = Atoms(structure.symbols, structure.positions * ANGSTROM_PER_BOHR)
    forces = random.normal(size=(len(atoms), 3))
    for each in structure.constraints:
        each.copy().adjust_forces(atoms, forces)
    return forces


@pytest.mark.parametrize("seed", range(8))
def test_what_relax_writes_reads_back_as_the_same_problem(tmp_path, seed):
    random = np.random.default_rng(seed)
    pbc = np.arange(3) < seed % 4
    cell = 3 * np.eye(3) + random.normal(0, 0.2, (3, 3))
    atoms = Atoms("H3", [(0, 0, 0), (0.8, 0, 0), (0.3, 0.9, 0.2)], cell=cell, pbc=pbc)
    charge = int(random.integers(2)) * (seed % 4 in (0, 3))
    options = {"charge": charge, "forces": True, "kpoints": "1,1,1" if pbc.any() else None}
    if random.random() < 0.5:
        options["multiplicity"] = 2 + charge
    if random.random() < 0.5:
        atoms.set_initial_magnetic_moments([1, 1, charge - 1])
    kinds = [
        constraints.FixAtoms([0]),
        constraints.FixCartesian(1, [1, 0, 1]),
        constraints.FixScaled(2, [0, 1, 0]),
        constraints.FixedLine(2, [1, 2, 3]),
    ]
    chosen = [kinds[i] for i in random.permutation([0, 1, 2 + seed % 2])[: random.integers(1, 4)]]
    atoms.set_constraint([constraints.FixBondLength(0, 1)] if seed == 4 else chosen)
    first = create_job(structure_from_atoms(atoms), tmp_path, **options)
    relax(first, Relaxing(fmax=1e-9, max_steps=0))
    back = read_structure(tmp_path / "trajectory.extxyz")
    second = create_job(back, None, kpoints=options["kpoints"], forces=True)
    assert second.settings == first.settings and second.model.electrons == first.model.electrons
    assert back.lattice.pbc == tuple(pbc)
    np.testing.assert_equal(back.initial_moments, first.structure.initial_moments)
    np.testing.assert_allclose(back.lattice.cell, first.structure.lattice.cell, atol=1e-7)
    np.testing.assert_allclose(back.positions, first.structure.positions, atol=1e-7)
    left = (constrain(each, np.random.default_rng(0)) for each in (back, first.structure))
    np.testing.assert_allclose(*left, atol=1e-6)


@pytest.mark.slow
def test_a_partly_fixed_atom_in_a_skew_cell_goes_downhill(tmp_path):
    """The ideal site lies in the plane that it is held to, so it must come to that."""
    atoms = bulk("Si")
    atoms.positions[1] += 0.03 * atoms.cell[1]
    atoms.set_constraint([constraints.FixAtoms([0]), constraints.FixScaled(1, [1, 0, 0])])
    atoms.write(tmp_path / "POSCAR")
    job = create_job(
        read_structure(tmp_path / "POSCAR"), None, pseudo="gth", kpoints="3,3,3", forces=True
    )
    result = relax(job, Relaxing(fmax=5e-4, max_steps=20))
    assert result.converged and result.positions == pytest.approx(bulk("Si").positions, abs=0.02)


CHANGES = [
    lambda atoms: atoms.info.update(charge=1 - atoms.info.get("charge", 0), multiplicity=None),
    lambda atoms: atoms.info.update(multiplicity=3 - atoms.info.get("charge", 0)),
    lambda atoms: atoms.rattle(0.05, seed=len(atoms.info)),
    lambda atoms: atoms.rotate(70, "x"),
    lambda atoms: atoms.set_initial_magnetic_moments([1, 0]),
    lambda atoms: atoms.set_chemical_symbols(["Li" if atoms[0].symbol == "H" else "H", "H"]),
    lambda atoms: atoms.set_cell(atoms.cell * 1.03),
    lambda atoms: atoms.set_pbc([False, False, not (atoms.pbc[2] or atoms.info.get("charge"))]),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_reused_calculator_equals_a_fresh_one(seed):
    atoms, reused = diatomic("H2", 1.1, cell=[4, 4, 4]), FemKS(**ROUGH)
    reused.get_potential_energy(atoms)
    for index in np.random.default_rng(seed).permutation(len(CHANGES)):
        CHANGES[index](atoms)
        atoms.info = {key: value for key, value in atoms.info.items() if value is not None}
        atoms.pbc &= not atoms.info.get("charge")
        fresh = FemKS(**ROUGH)
        for name, limit in (("energy", 0.05), ("magmom", 0.01), ("forces", 0.1)):
            found, expected = (each.get_property(name, atoms) for each in (reused, fresh))
            assert found == pytest.approx(expected, abs=limit), (index, name)


@pytest.mark.mpi
def test_a_calculator_goes_on_from_a_folder_and_leaves_it_alone(shared_tmp_path):
    run = solve_kohn_sham(diatomic("H2", 1.0), charge=1, output=shared_tmp_path, **ROUGH)
    before = sorted(shared_tmp_path.glob("[!.]*"))
    atoms = FemKS(restart=shared_tmp_path).get_atoms()
    assert atoms.get_potential_energy() == pytest.approx(run.total_energy * 27.211386, abs=1e-3)
    atoms.positions[1, 2] += 0.05
    assert atoms.get_magnetic_moment() == 1 and sorted(shared_tmp_path.glob("[!.]*")) == before
    with pytest.raises(InputError, match="restart must be the output folder"):
        FemKS(restart=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"forces": "false"}, "forces must be True or False"),
        ({"restart": "no"}, "restart must be True or False"),
        ({"spin": 2, "multiplicity": 3}, "one option"),
        ({"charge": 10**400}, "limit"),
        ({"field": (10**400, 0, 0)}, "three numbers"),
        ({"smearing": "gaussian:1e-310"}, "from 1e-9"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        solve_kohn_sham("H2", **options)


def test_other_spellings_of_options():
    settings = create_settings(multiplicity=3, smearing="gaussian:0.27211386 eV")
    assert (settings.spin, settings.smearing) == (2, "gaussian:0.01")


def test_the_commands_limits(run_cli, tmp_path):
    (tmp_path / "a.toml").write_text("a." * 50_000 + "a = 1")
    for words in (["a.toml"], ["H2", "--max-iterations", "9" * 400]):
        run = run_cli("scf", *words, cwd=tmp_path)
        assert run.returncode == 2 and ("limit" in run.stderr or "digits" in run.stderr)


def test_a_jobs_other_functional_is_named(tmp_path):
    (tmp_path / "a.gjf").write_text("# UB3LYP/6-31G\n\nt\n\n0 2\nH 0 0 0\n\n")
    structure = read_structure(tmp_path / "a.gjf")
    assert (
        "job for UB3LYP, but this run has pbe" in create_job(structure, None, xc=None).warnings[0]
    )
    assert not create_job(structure, None, xc="b3lyp").warnings


def test_a_restart_refuses_other_moments(tmp_path):
    solve_kohn_sham(diatomic("H2", 2.5, magmoms=[1, 1]), output=tmp_path, **ROUGH)
    with pytest.raises(InputError, match="initial magnetic moments"):
        solve_kohn_sham(
            diatomic("H2", 2.5, magmoms=[1, -1]), output=tmp_path, restart=True, **ROUGH
        )


def test_a_slab_that_was_solved_as_a_stack_goes_on_as_one(tmp_path):
    Atoms("He", cell=[3, 3, 8], pbc=True).write(tmp_path / "POSCAR")
    options = {"output": tmp_path, "kpoints": "1,1,1", **ROUGH}
    solve_kohn_sham(tmp_path / "POSCAR", pbc="T,T,T", **options)
    assert solve_kohn_sham(tmp_path / "POSCAR", restart=True, **options).pbc == [True] * 3


@pytest.mark.parametrize("words", [("scf", "H2"), ("atom", "H"), ("schroedinger", "--dim", "1")])
def test_a_second_run_into_one_folder_is_refused(run_cli, tmp_path, words):
    with claim_folder(tmp_path):
        run = run_cli(*words, "-o", tmp_path)
    assert run.returncode == 2 and "another run" in run.stderr and not [*tmp_path.iterdir()]


@pytest.mark.parametrize("seed", range(2))
def test_a_kill_between_any_two_writes_leaves_a_folder_that_loads_or_says_why(
    tmp_path, monkeypatch, seed
):
    """The folder is copied after each rename, as a kill would leave it, over an earlier run."""
    folder, copies = tmp_path / "run", []
    length = np.random.default_rng(seed).uniform(0.7, 1.0)
    solve_kohn_sham(diatomic("H2", length), output=folder, max_iterations=2, **ROUGH)

    def copy_after(move):
        def moved(*arguments):
            move(*arguments)
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))

        return moved

    with monkeypatch.context() as patch:
        for name in ("rename", "replace"):
            patch.setattr(os, name, copy_after(getattr(os, name)))
        atoms = diatomic("H2", length if seed else 1.2)
        last = solve_kohn_sham(atoms, output=folder, restart=bool(seed), **ROUGH)
    expected, outcomes = last.orbital(0).x.array, set()
    for copy in copies:
        try:
            loaded = load_ground_state(copy)
        except InputError as error:
            outcomes.add("another moment" if "--restart" in str(error) else "unfinished")
        else:
            outcomes.add("loaded")
            assert loaded.total_energy == last.total_energy
            np.testing.assert_allclose(
                *(np.sort(abs(x)) for x in (loaded.orbital(0).x.array, expected)), atol=1e-7
            )
    assert outcomes == {"unfinished", "another moment", "loaded"}


class StopInSurvey:
    """It asks for a stop at a k-point of the second comparison of grids."""

    def __init__(self, caplog):
        self._caplog = caplog

    def find_reason(self):
        return "SIGTERM" if self._caplog.text.count("Comparing with") > 1 else None


@pytest.mark.mpi
@pytest.mark.slow
def test_the_choice_of_kpoints_stops_and_a_requeued_job_advances(shared_tmp_path, caplog):
    caplog.set_level("INFO", "fem_ks")
    structure, options = structure_from_atoms(bulk("Si")), {"pseudo": "gth", "accuracy": 3e-4}
    for attempt in range(6):
        caplog.clear()
        job = create_job(structure, shared_tmp_path, StopInSurvey(caplog), bool(attempt), **options)
        result = job.finish(job.solve())
        if not job.stopped_by:
            break
        assert not result.converged
    assert attempt and result.converged and abs(result.record["error_parts"]["kpoints"]) < 6e-4


@pytest.mark.mpi
@pytest.mark.parametrize("atoms", [diatomic("H2", 0.74), bulk("Li")], ids=["molecule", "pools"])
def test_a_failure_of_lapack_on_one_rank_can_be_caught_on_all(monkeypatch, atoms):
    if MPI.COMM_WORLD.rank == 0:
        monkeypatch.setattr(lapack, "call_for_status", lambda *_: 1)
    with pytest.raises(ConvergenceError, match="LAPACK"):
        solve_kohn_sham(atoms, **ROUGH)
