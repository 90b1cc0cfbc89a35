"""A cell's phonons, from differences of forces in a supercell. Collective.

The cell's own run settles the k-points, the smearing and the moments, and gives a polar crystal's
Born charges. Each supercell is a job of its own, in a subfolder.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.crystal.band_path import create_band_path
from fem_ks.io.results import atomic_path
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.geometry.frequencies import UNFINISHED, choose_masses, estimate_curvatures
from fem_ks.jobs.geometry.hessian import Hessian, Unfinished, compute_hessian
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.dielectric import polarise_insulator
from fem_ks.jobs.response.outcome import Outcome, finish
from fem_ks.jobs.study import Study
from fem_ks.kohn_sham.accuracy.kpoint_convergence import measure_thickness
from fem_ks.kohn_sham.discrete.forecast import find_memory
from fem_ks.kohn_sham.solver import Solution
from fem_ks.nuclei.modes import Modes
from fem_ks.options.geometry import Vibrating
from fem_ks.options.response import Dispersing
from fem_ks.properties.observables import compute_atomic_moments, is_metal
from fem_ks.properties.warnings import list_failures

if TYPE_CHECKING:
    from fem_ks.nuclei.phonons import Phonons

logger = logging.getLogger(__name__)

PHONOPY_NAME = "phonopy_params.yaml"

_FIRST_LENGTH, _GROWTH = 14.0, 1.3  # bohr, of a supercell's sides; and from one to the next
_MOST_CHOSEN, _MOST_GIVEN, _MOST_DENOMINATOR = 130, 2000, 8  # atoms; and of a q-point
_ALLOWED = 4.5  # the interpolation's error over the highest frequency and the accuracy's root
# What counts as an atom's error of the energy, for the curvatures: so many times the true one, and
# the rules' tolerance, as the points slide across the projectors. From AlP and MgO.
_IN_A_SOLID, _RIPPLES = 2.0, 50.0
_SATURATING = 3e-5  # Ha; beyond it, the curvatures err only as its root, as in silicon
_MEMORY_POWER = 1.2  # of the atoms
_FEW_KPOINTS = 30  # symmetry then saves less than the opposite displacements that it needs
_STATIONARY, _FLAT = 1e-3, 5.0  # Ha/bohr, and cm⁻¹


@dataclass(frozen=True, eq=False)
class _Supercell:
    """``error`` is the root mean square of the interpolation's, over the highest frequency."""

    counts: tuple[int, ...]
    phonons: "Phonons"
    error_per_atom: float
    hessian: Hessian
    error: float
    force: float
    memory: float
    failures: list[str]


def solve_phonons(job: Job, options: Dispersing, isotopes: Sequence[str]) -> GroundState:
    """Solve a job, and add its phonons."""
    structure = job.structure
    if structure.masses is None:  # a solid has its elements' natural isotopes
        structure = replace(
            structure, masses=atomic_masses[[atomic_numbers[x] for x in structure.symbols]]
        )
    masses, trials = (
        choose_masses(structure, Vibrating(isotope=isotopes)),
        _list_supercells(job, options),
    )
    solution, allowed = job.solve(), _ALLOWED * job.settings.accuracy**0.5
    if solution.state.stopped or not solution.state.converged:
        return job.finish(solution)
    polar = _find_long_range(job, solution)
    if job.stopped_by or polar.failures:
        return finish(job, solution, polar)
    if job.output:
        job.save(solution.state)
    try:
        found = _solve_supercell(job, solution, trials[0], masses, polar)
        for counts in trials[1:]:
            memory = found.memory * (math.prod(counts) / math.prod(found.counts)) ** _MEMORY_POWER
            if found.error <= allowed or found.failures or memory > on_root(job.comm, find_memory):
                break
            found = _solve_supercell(job, solution, counts, masses, polar)
    except Unfinished:
        return finish(job, solution, Outcome(failures=[UNFINISHED]))
    values, warnings = on_root(job.comm, partial(_describe, job, options, found, masses))
    failures, warnings = found.failures, polar.warnings + warnings
    if found.force > _STATIONARY:
        warnings.append(
            f"this is not a stationary point: a force is {found.force:.1e} Ha/bohr; relax it"
        )
    if found.error > allowed:
        miss = (
            f"between the q-points that this supercell holds, the frequencies may err by "
            f"{values['dispersion']['error_estimate']:.0f} cm⁻¹; give a larger --supercell"
        )
        (warnings if options.supercell or options.qpoint else failures).append(miss)
    result = finish(job, solution, Outcome(polar.values | values, failures, warnings))
    if job.output:
        on_root(job.comm, partial(_write_files, job, found.phonons, result.record))
    return result


def _list_supercells(job: Job, options: Dispersing) -> list[tuple[int, ...]]:
    """Those to try in turn. Not collective."""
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


def _find_long_range(job: Job, solution: Solution) -> Outcome:
    """A polar crystal's Born charges and dielectric tensor."""
    model = solution.model
    if model.lattice.rank < 3 or is_metal(solution, job.settings):
        return Outcome()
    tensors = np.random.default_rng(0).normal(size=(len(model.ions), 3, 3))
    if symmetry := model.symmetry:
        pairs = zip(symmetry.turns, symmetry.atoms, strict=True)
        tensors = np.mean([R.T @ tensors[atoms] @ R for R, atoms in pairs], axis=0)
    if np.allclose(
        tensors, tensors.mean(axis=0), atol=1e-4
    ):  # symmetry and the sum rule leave none
        return Outcome()
    try:
        job.refuse_unbuilt("the LO-TO splitting")
        with job.solver.watch("response"):
            return polarise_insulator(job, solution)
    except InputError as error:
        return Outcome(warnings=[f"any LO-TO splitting is left out, since {error}"])


def _solve_supercell(
    job: Job, unit: Solution, counts: tuple[int, ...], masses: Array, polar: Outcome
) -> _Supercell:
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

    def estimate() -> float:
        errors = phonons.estimate_interpolation(sample := phonons.sample())
        logger.info(
            "Between its q-points, frequencies may err by %.1f cm^-1", np.mean(errors**2) ** 0.5
        )
        return float(
            np.sqrt(np.mean(errors**2)) / (abs(phonons.find_frequencies(sample)).max() + _FLAT)
        )

    assert solution.estimate and unit.estimate and solution.forces is not None
    sampling = np.hypot(unit.estimate.kpoints, unit.estimate.smearing) / len(ions)
    rules = solution.system.discretisation.resolution.quadrature
    ripples = _RIPPLES * rules * any(each.projectors for each in ions.species)
    mesh = _IN_A_SOLID * solution.estimate.total / len(phonons.symbols)
    error = float(np.linalg.norm([mesh, sampling, ripples]))
    error /= np.sqrt(1 + error / _SATURATING)
    failures = [f"in the supercell, {x}" for x in list_failures(solution, own.settings)]
    force = float(np.linalg.norm(solution.forces, axis=1).max())
    return _Supercell(
        counts,
        phonons,
        error,
        hessian,
        on_root(job.comm, estimate),
        force,
        solution.size.memory,
        failures,
    )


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
        charge=round(cells * model.charge),
        spin=None if model.spin_orbit else "free" if model.free_moment else moment,
        stress=job.settings.stress,
        forces=True,
        charges=False,
        empty_states=0,
    )
    moments = compute_atomic_moments(unit)[phonons.owners] if model.spins == 2 else None
    structure = Structure(phonons.symbols, phonons.positions, moments, source=name, lattice=lattice)
    return Study(job.comm, job.output, job.is_restart, job.stop).create_job(
        name, structure, settings
    )


def _describe(
    job: Job, options: Dispersing, found: _Supercell, masses: Array
) -> tuple[dict[str, Any], list[str]]:
    phonons, path = found.phonons, create_band_path(job.model.lattice)
    corners = {x: q for x, q in zip(path.labels, path.kpoints.tolist(), strict=True) if x}
    qpoints = np.array(options.qpoint or [*({"G": [0.0] * 3} | corners).values()])

    def estimate(q: Array, frequencies: Array) -> Array:
        modes = Modes(frequencies, np.empty(0), np.full(frequencies.shape, 1 / np.mean(1 / masses)))
        own = modes.estimate_errors(
            estimate_curvatures(found.error_per_atom, found.hessian.noise, modes)
        )
        is_rigid = ~q.any(axis=1)[:, None] & (abs(frequencies) < 1)  # the sum rule is imposed
        return np.hypot(own * ~is_rigid, phonons.estimate_interpolation(q))

    frequencies, along = phonons.find_frequencies(qpoints), phonons.follow(path)
    dos, thermal, mesh, on_mesh = phonons.sum_over_zone()
    typical = float(
        np.sqrt(np.mean(estimate(q := phonons.sample(), phonons.find_frequencies(q)) ** 2))
    )
    values = {
        "qpoints": qpoints,
        "qpoint_labels": [
            next((x for x, p in corners.items() if np.allclose(p, q)), "") for q in qpoints
        ],
        "frequencies": frequencies,
        "frequency_errors": estimate(qpoints, frequencies),
        "normal_modes": phonons.find_modes(),
        "masses": masses,
        "supercell": found.counts,
        "displacements": found.hessian.displacements,
        "dispersion": {
            "qpoints": path.kpoints,
            "labels": path.labels,
            "distances": path.distances,
            "frequencies": along,
            "error_estimate": typical,
        },
        "phonon_dos": dos,
        "thermal_properties": thermal,
    }
    everywhere, lowest = (
        np.vstack([qpoints, path.kpoints, mesh]),
        np.r_[frequencies[:, 0], along[:, 0], on_mesh[:, 0]],
    )
    return values, _warn_of_imaginary(phonons, everywhere, lowest)


def _warn_of_imaginary(phonons: "Phonons", qpoints: Array, lowest: Array) -> list[str]:
    if lowest.min() > -_FLAT:
        return []
    is_sure = (is_held := phonons.is_held(qpoints)).any() and lowest[is_held].min() < -_FLAT
    worst = int(np.where(is_held | ~np.bool_(is_sure), lowest, np.inf).argmin())
    cause = (
        "so this structure is unstable"
        if is_sure
        else "only where they are interpolated; a larger --supercell would tell"
    )
    return [
        f"there are imaginary modes, up to {-lowest[worst]:.0f}i cm⁻¹ at q = "
        f"{','.join(f'{x:z.3g}' for x in qpoints[worst])}, {cause}; the thermal properties leave "
        "them out"
    ]


def _write_files(job: Job, phonons: "Phonons", record: dict[str, Any]) -> None:
    from fem_ks.io.modes import write_modes
    from fem_ks.io.plots.phonons import draw_phonons

    assert job.output
    with atomic_path(job.output / PHONOPY_NAME) as path:
        phonons.save(path)
    write_modes(job.output, record)
    draw_phonons(job.output, record)
