"""The supercells for phonons: which to try, and each one's force constants. Collective."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.geometry.hessian import Hessian, Unfinished, compute_hessian
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.outcome import Outcome
from fem_ks.jobs.study import Study
from fem_ks.kohn_sham.accuracy.kpoint_convergence import measure_thickness
from fem_ks.kohn_sham.solver import Solution
from fem_ks.options.checks import check_charge
from fem_ks.options.response import Dispersing
from fem_ks.properties.observables import compute_atomic_moments
from fem_ks.properties.warnings import list_failures

if TYPE_CHECKING:
    from fem_ks.nuclei.phonons import Phonons

logger = logging.getLogger(__name__)

_FIRST_LENGTH, _GROWTH = 14.0, 1.3  # bohr, of a supercell's sides; and from one to the next
_MOST_CHOSEN, _MOST_GIVEN, _MOST_DENOMINATOR = 130, 2000, 8  # atoms; and of a q-point
# What counts as an atom's error of the energy, for the curvatures: so many times the true one, and
# the rules' tolerance, as the points slide across the projectors. From AlP and MgO.
_IN_A_SOLID, _RIPPLES = 2.0, 50.0
_SATURATING = 3e-5  # Ha; beyond it, the curvatures err only as its root, as in silicon
_FEW_KPOINTS = 30  # symmetry then saves less than the opposite displacements that it needs


@dataclass(frozen=True, eq=False)
class Supercell:
    """``error`` is the root mean square of the interpolation's, over the highest frequency."""

    counts: tuple[int, ...]
    phonons: "Phonons"
    error_per_atom: float
    hessian: Hessian
    error: float
    force: float
    memory: float
    failures: list[str]


def list_supercells(job: Job, options: Dispersing) -> list[tuple[int, ...]]:
    """Give those to try in turn. Not collective."""
    lattice, atoms = job.model.lattice, len(job.model.ions)
    if not lattice:
        raise InputError("a molecule has no phonons; use freq, or name periodic axes with --pbc")
    extents = [("--supercell", np.subtract(options.supercell or 1, 1) * np.ones(3))]
    for name, vector in [*extents, *(("--qpoint", np.array(q)) for q in options.qpoint)]:
        for axis in np.flatnonzero((vector != 0) & ~lattice.is_periodic):
            raise InputError(
                f"{name} reaches along axis {axis + 1}, which is open in this {lattice.kind}"
            )
    if options.supercell:
        if (total := atoms * math.prod(options.supercell)) > _MOST_GIVEN:
            raise InputError(f"--supercell would have {total} atoms; the limit is {_MOST_GIVEN}")
        return [tuple(options.supercell)]
    if options.qpoint:
        nearest = [
            [Fraction(x).limit_denominator(_MOST_DENOMINATOR) for x in q] for q in options.qpoint
        ]
        counts = tuple(
            math.lcm(*(x.denominator for x in axis)) for axis in zip(*nearest, strict=True)
        )
        # Equal sides get equal counts, which keeps the symmetry.
        sides = np.linalg.norm(lattice.cell, axis=1) * lattice.is_periodic
        is_equal = np.isclose(sides[:, None], sides, 1e-3) & lattice.is_periodic
        counts = tuple(math.lcm(*compress(counts, row)) for row in is_equal)
        is_exact = np.allclose(np.array(nearest, float), options.qpoint, 0, 1e-4)
        if is_exact and atoms * math.prod(counts) <= max(_MOST_CHOSEN, atoms):
            return [counts]
    return [*dict.fromkeys(_grow(job))]


def _grow(job: Job) -> Iterator[tuple[int, ...]]:
    lattice, length = job.model.lattice, _FIRST_LENGTH
    sides = np.where(lattice.is_periodic, np.linalg.norm(lattice.cell, axis=1), np.inf)
    while True:
        counts = np.ceil(length / sides).clip(1).astype(int)
        if length > _FIRST_LENGTH and len(job.model.ions) * counts.prod() > _MOST_CHOSEN:
            return
        yield tuple(counts.tolist())
        length *= _GROWTH


def solve_supercell(
    job: Job, unit: Solution, counts: tuple[int, ...], masses: Array, polar: Outcome
) -> Supercell:
    """Find its force constants, given the cell's solution and any response."""
    from fem_ks.nuclei.phonons import Phonons  # it loads phonopy

    name, ions = "x".join(map(str, counts)), unit.model.ions
    phonons = Phonons(job.structure.symbols, ions.positions, masses, ions.lattice, counts)
    logger.info("The supercell %s, of %d atoms", name, len(phonons.symbols))
    own = _create_job(job, unit, phonons, counts, f"supercell_{name}")
    try:
        with job.solver.watch("supercells"):
            solution = own.solve()
            if solution.state.stopped or not solution.state.converged:
                raise Unfinished
            hessian = compute_hessian(own, solution)
    finally:
        job.stopped_by = own.stopped_by
    own.save(solution.state)
    phonons.take(
        hessian.matrix, polar.values.get("born_charges"), polar.values.get("dielectric_tensor")
    )

    assert solution.forces is not None
    return Supercell(
        counts,
        phonons,
        _estimate_error_per_atom(unit, solution),
        hessian,
        on_root(job.comm, lambda: _estimate_interpolation(phonons)),
        float(np.linalg.norm(solution.forces, axis=1).max()),
        solution.size.memory,
        [f"in the supercell, {x}" for x in list_failures(solution, own.settings)],
    )


def _estimate_interpolation(phonons: "Phonons") -> float:
    qpoints = phonons.sample()
    error = float(np.sqrt(np.mean(phonons.estimate_interpolation(qpoints) ** 2)))
    logger.info("Between its q-points, frequencies may err by %.1f cm^-1", error)
    return error / max(float(abs(phonons.find_frequencies(qpoints)).max()), 1.0)


def _estimate_error_per_atom(unit: Solution, solution: Solution) -> float:
    assert solution.estimate and unit.estimate
    ions, rules = solution.model.ions, solution.system.discretisation.resolution.quadrature
    sampling = np.hypot(unit.estimate.kpoints, unit.estimate.smearing) / len(unit.model.ions)
    ripples = _RIPPLES * rules * any(each.projectors for each in ions.species)
    error = np.linalg.norm([_IN_A_SOLID * solution.estimate.total / len(ions), sampling, ripples])
    return float(error / np.sqrt(1 + error / _SATURATING))


def _create_job(
    job: Job, unit: Solution, phonons: "Phonons", counts: tuple[int, ...], name: str
) -> Job:
    """With the cell's own state, and as dense a grid."""
    model, cells, lattice = unit.model, math.prod(counts), phonons.lattice
    if model.sampling.is_given:
        grid = np.divide(model.sampling.counts, counts)
    else:
        box = np.where(lattice.is_periodic[:, None], lattice.cell, lattice.vectors)
        grid = measure_thickness(model) * np.linalg.norm(np.linalg.inv(box), axis=0)
    grid = np.where(lattice.is_periodic, np.ceil(grid - 1e-6), 1).astype(int)
    moment = round(cells * (model.electrons[0] - model.electrons[-1]))
    settings = replace(
        job.settings,
        kpoints=tuple(grid.tolist()),
        no_symmetry=job.settings.no_symmetry or bool(grid.prod() <= _FEW_KPOINTS),
        smearing=str(unit.state.filling.smearing or "none"),
        charge=check_charge("charge", round(cells * model.charge, 9)),
        spin=None if model.spin_orbit else "free" if model.free_moment else moment,
        forces=True,
        charges=False,
        empty_states=0,
    )
    moments = compute_atomic_moments(unit)[phonons.owners] if model.spins == 2 else None
    structure = Structure(phonons.symbols, phonons.positions, moments, source=name, lattice=lattice)
    return Study(job.comm, job.output, job.is_restart, job.stop).create_job(
        name, structure, settings
    )
