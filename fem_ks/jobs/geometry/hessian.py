"""A solution's Hessian and the slopes of its dipole, from differences of forces. Collective.

Each displaced geometry starts from the solution, on its mesh. The results are in the job's
``progress``, so a restart goes on with those that are left.
"""

import logging
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import batched, groupby
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.parallel import on_root, split_once
from fem_ks.crystal.operations import Operation, find_operations
from fem_ks.io.checkpoint.read import open_checkpoint
from fem_ks.io.checkpoint.write import write_checkpoint
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.solver import KohnShamSolver, Solution
from fem_ks.nuclei.coordinates import find_frozen
from fem_ks.nuclei.displacements import Displacement, fit_slopes, plan_displacements
from fem_ks.options.settings import Settings
from fem_ks.response.polarisation import Limits, load_dipoles, polarise
from fem_ks.response.subspace import create_subspace
from fem_ks.terms.base import FULL

logger = logging.getLogger(__name__)

_STEP, ANHARMONICITY = 0.02, 7e-4  # bohr; and what that adds to a Morse bond's force constant
_TOLERANCE, _SAME_BOND, _NEIGHBOURS = 0.003, 1e-3, 4.0  # bohr, of a symmetry that may be used
_SAME_FORCE, _SAME_DIPOLE = 1e-3, 0.01  # or the electrons have broken it
_RAMAN_TOLERANCE = 0.1  # of the accuracy, for the polarisability relative to its size
_BYTES_PER_RANK = 1.5e9  # a group has enough ranks to keep each one's memory below this


class Unfinished(Exception):
    """A self-consistent loop was stopped, or did not converge."""


@dataclass(frozen=True, eq=False)
class Hessian:
    """In atomic units. A frozen atom's rows are 0.

    Attributes:
        matrix: Shape (3 atoms, 3 atoms). Each row is one move's, so it is not quite symmetric.
        dipole_slopes: Shape (atoms, 3, 3); the last axis is the dipole's.
        polarisability_slopes: Shape (atoms, 3, 3, 3), if they were asked for.
        displacements: How many geometries were solved.
    """

    matrix: Array
    dipole_slopes: Array
    is_free: Mask
    displacements: int
    polarisability_slopes: Array

    @property
    def noise(self) -> float:
        """The most by which it is not symmetric, which shows any ripples in the forces."""
        is_free = self.is_free.repeat(3)
        return float(abs(self.matrix - self.matrix.T)[np.ix_(is_free, is_free)].max(initial=0))


def compute_hessian(
    job: Job, solution: Solution, is_rough: bool = False, is_raman: bool = False
) -> Hessian:
    """Give it by central differences, or if it may be rough by one-sided ones."""
    ions = solution.model.ions
    is_free = ~find_frozen(len(ions), job.structure.constraints)
    operations = on_root(job.comm, lambda: _find_symmetry(job, solution, is_free))
    # Symmetrised forces hide the mesh's own, which then only a true opposite can take out again.
    mirrors = not solution.model.sampling.symmetry
    plan = on_root(job.comm, lambda: plan_displacements(operations, is_free, not is_rough, mirrors))
    plan = plan if len(ions) > 1 or solution.model.surroundings.is_anchored else []
    tag = [ions.positions.round(9).tolist(), solution.size.n_dofs, [*solution.model.electrons]]
    tag += ["raman"] if is_raman else []
    collect = partial(_collect_with_polarisability, job.settings) if is_raman else _collect
    if job.progress.get("hessian", {}).get("tag") != tag:
        job.progress["hessian"] = {"tag": tag, "found": {"": collect(solution).tolist()}}
    found = job.progress["hessian"]["found"]
    left = [each for each in plan if _name(each) not in found]
    tasks = [[*pair] for _, pair in groupby(left, lambda each: (each.atom, each.direction))]
    solver = KohnShamSolver(job.settings, job.solver.watch)
    group, groups, reference = _share_out(job, solver, solution, len(tasks))
    for batch in batched(tasks, groups):
        done = sum(_name(each) in found for each in plan)
        logger.info("Displaced geometries: %d of %d are done", done, len(plan))
        own = _solve(solver, reference, batch[group], collect) if group < len(batch) else {}
        if None in (parts := job.comm.allgather(own)):
            raise Unfinished
        found |= {name: value for part in parts for name, value in part.items()}
        if job.pause(solution.state):
            raise Unfinished
    changes = {each: np.subtract(found[_name(each)], found[""]) / _STEP for each in plan}
    forces, dipole, tensor = np.split(
        fit_slopes(operations, changes), [len(ions), len(ions) + 1], axis=2
    )
    return Hessian(forces.reshape(3 * len(ions), -1), dipole[:, :, 0], is_free, len(plan), tensor)


def _name(displacement: Displacement) -> str:
    return " ".join(map(str, astuple(displacement)))


def _collect(solution: Solution) -> Array:
    assert solution.forces is not None
    return np.vstack([-solution.forces, solution.state.dipole])


def _collect_with_polarisability(settings: Settings, solution: Solution) -> Array:
    subspace = create_subspace(solution.state)
    limits = Limits(_RAMAN_TOLERANCE * settings.accuracy, settings.max_iterations)
    if not (found := polarise(subspace, load_dipoles(subspace.hessian), 0.0, limits)).converged:
        raise Unfinished
    return np.vstack([_collect(solution), found.tensor])


def _solve(
    solver: KohnShamSolver,
    reference: Solution,
    task: list[Displacement],
    collect: Callable[[Solution], Array],
) -> dict[str, list[float]] | None:
    """An opposite displacement follows the first, whose change of the density it takes over."""
    solution = reference
    found: dict[str, list[float]] = {}
    for each in task:
        positions = reference.model.ions.positions.copy()
        positions[each.atom] += _STEP * each.vector
        start = _mirror(reference, solution) if found else replace(reference, trail=())
        solution = solver.follow_atoms(start, positions)
        if not solution.state.converged:
            return None
        try:
            found[_name(each)] = collect(solution).tolist()
        except Unfinished:  # which the other groups must hear of
            return None
    return found


def _mirror(reference: Solution, ahead: Solution) -> Solution:
    """Give a displaced solution with a molecule's orbitals as far on the reference's other side."""
    model, overlap = reference.model, reference.system.overlap
    if model.lattice or model.spin_orbit or ahead.size is not reference.size:
        return ahead

    def reflect(middle: Orbitals, side: Orbitals) -> Orbitals:
        full = np.s_[:, : np.count_nonzero(middle.occupations > FULL * middle.channel.weight)]
        X, Y = middle.vectors.copy(), side.vectors[full]
        X[full] = 2 * X[full] - Y @ np.linalg.solve(overlap(Y, Y), overlap(Y, X[full]))
        return replace(middle, vectors=X)

    orbitals = [*map(reflect, reference.state.orbitals, ahead.state.orbitals)]
    state = replace(ahead.state, orbitals=orbitals, filling=reference.state.filling)
    return replace(ahead, state=state)


def _find_symmetry(job: Job, solution: Solution, is_free: Mask) -> list[Operation]:
    """The operations that the geometry has closely, and the electrons too."""
    model, rows = solution.model, _collect(solution)
    x, lattice = model.ions.positions, model.lattice
    moments = np.zeros(len(x)) if model.moments is None else np.sign(model.moments)
    kinds = [*zip(job.structure.symbols, is_free.tolist(), moments.tolist(), strict=True)]
    distances = np.array([lattice.measure_distances(x - each) for each in x]).clip(max=_NEIGHBOURS)
    dipole = (rows[-1] - model.charge * x.mean(axis=0)) @ lattice.across
    field = np.array(job.settings.field or (0, 0, 0))

    def is_kept(each: Operation) -> bool:
        if model.surroundings.is_anchored:
            return bool(np.allclose(each.turn, np.eye(3)) and np.all(np.diff(each.atoms) > 0))
        return bool(
            abs(distances[np.ix_(each.atoms, each.atoms)] - distances).max() < _SAME_BOND
            and abs(each.move(rows[:-1]) - rows[:-1]).max() < _SAME_FORCE
            and abs(dipole @ each.turn - dipole).max() < _SAME_DIPOLE
            and abs(field @ each.turn - field).max() <= 1e-3 * abs(field).max()
        )

    return [*filter(is_kept, find_operations(lattice, x, kinds, _TOLERANCE))]


def _share_out(
    job: Job, solver: KohnShamSolver, solution: Solution, tasks: int
) -> tuple[int, int, Solution]:
    """Give this rank's group, the number of groups, and the solution on that group alone.

    It gets there through a checkpoint, so all ranks must see one folder.
    """
    comm, node = job.comm, job.comm.Split_type(MPI.COMM_TYPE_SHARED)
    has_folder = job.output is not None or node.size == comm.size
    node.Free()
    most = min(tasks // 2, comm.size * _BYTES_PER_RANK / solution.size.memory) if has_folder else 1
    groups = max(n for n in range(1, comm.size + 1) if comm.size % n == 0 and n <= max(most, 1))
    if groups == 1:
        return 0, 1, solution
    group, model = comm.rank * groups // comm.size, solution.model
    with ExitStack() as stack:
        folder = Path(
            on_root(comm, lambda: stack.enter_context(tempfile.TemporaryDirectory(dir=job.output)))
        )
        write_checkpoint(folder, solution.state, job.describe_progress())
        stored = open_checkpoint(split_once(comm, group, ("displacements", groups)), folder)
        discretisation = stored.restore_discretisation(model, model.sampling, job.settings)
        reference = solver.solve_once(model, discretisation, stored.start)
        comm.barrier()
    return group, groups, reference
