"""Checkpoints of which each rank writes a part. What is read must be what a single file gives."""

import json
import shutil

import numpy as np
import pytest
from ase.build import bulk
from heavy_atoms import choose_options
from molecules import create_job
from mpi4py import MPI

from fem_ks import InputError
from fem_ks.core.parallel import on_root
from fem_ks.crystal.kpoints import Sampling
from fem_ks.io.checkpoint import pieces, write
from fem_ks.io.checkpoint.layout import CHECKPOINT_VERSION
from fem_ks.io.checkpoint.read import open_checkpoint
from fem_ks.io.results import keep_earlier_result

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD
ROUGH = {"accuracy": 1e-2, "max_iterations": 1}
RUNS = {
    "radical": lambda: create_job("OH", **ROUGH),
    "spinors": lambda: create_job("Xe", **choose_options("Xe") | ROUGH),
    "crystal": lambda: create_job(bulk("Al"), kpoints=(1, 1, 2), smearing="gaussian:0.01", **ROUGH),
}


def create_saver(name):
    job = RUNS[name]()
    solution = job.solve()

    def save(folder, in_parts):
        job.output, job._folder_is_clear = folder, True
        folder.mkdir(exist_ok=True)
        with pytest.MonkeyPatch.context() as patch:
            if in_parts:
                patch.setattr(write, "_write_whole", write._write_in_parts)
                patch.setattr(pieces, "_PIECE_BYTES", 1000)
            job.save(solution.state)

    return save


@pytest.fixture(scope="module")
def save():
    return create_saver("radical")


def read(folder, comm=COMM):
    checkpoint = open_checkpoint(comm, folder)
    discretisation = checkpoint.restore_discretisation(checkpoint.create_model(), Sampling())
    blocks, hartree = checkpoint.read_orbitals(discretisation)
    bonding = [checkpoint.read_bonding(discretisation)] if checkpoint.periodic else []
    return [*blocks, hartree, *bonding]


def list_generations(folder):
    return on_root(COMM, lambda: sorted(folder.glob("checkpoint.parts/*")))


@pytest.mark.parametrize("name", RUNS)
def test_parts_hold_what_one_file_does(shared_tmp_path, name):
    save, folders = create_saver(name), [shared_tmp_path / each for each in ("whole", "parts")]
    for in_parts, folder in enumerate(folders):
        save(folder, in_parts)
    with np.load(folders[1] / "checkpoint.npz") as file:
        assert json.loads(file["header"].tobytes())["format_version"] == CHECKPOINT_VERSION
        assert len(file["writers"]) > COMM.size and "rows/0" not in file
    for comm in [COMM, MPI.COMM_SELF][: COMM.size]:
        for expected, found in zip(*(read(folder, comm) for folder in folders), strict=True):
            assert np.array_equal(found, expected) and np.any(expected)


@pytest.mark.parametrize("name", [f"{COMM.size - 1}.npz", "checkpoint.npz"])
def test_a_write_that_ends_early_leaves_the_last_checkpoint(
    save, shared_tmp_path, monkeypatch, name
):
    def write_some(path, batches):
        if path.name == name:
            raise InputError("the disk is full")
        write_archive(path, batches)

    save(shared_tmp_path, True)
    before, write_archive = read(shared_tmp_path), write.write_archive
    with monkeypatch.context() as patch, pytest.raises(InputError, match="full"):
        patch.setattr(write, "write_archive", write_some)
        save(shared_tmp_path, True)
    assert np.array_equal(read(shared_tmp_path)[0], before[0])
    save(shared_tmp_path, True)
    assert len(list_generations(shared_tmp_path)) == 1
    on_root(COMM, (shared_tmp_path / ".partial-0-checkpoint.npz").touch)
    save(shared_tmp_path, False)
    assert [path.name for path in shared_tmp_path.iterdir()] == ["checkpoint.npz"]


def test_parts_move_aside_with_their_run_and_are_missed(save, shared_tmp_path):
    save(shared_tmp_path, True)
    assert on_root(COMM, lambda: keep_earlier_result(shared_tmp_path, "checkpoint.*")) is None
    folder = on_root(COMM, lambda: keep_earlier_result(shared_tmp_path))
    (generation,) = list_generations(folder)
    part = generation / "0.npz"
    on_root(COMM, lambda: part.write_bytes(part.read_bytes()[:-5000]))
    with pytest.raises(InputError, match=r"0\.npz is damaged"):
        read(folder)
    on_root(COMM, lambda: shutil.rmtree(generation))
    with pytest.raises(InputError, match=r"0\.npz is missing"):
        open_checkpoint(COMM, folder)
