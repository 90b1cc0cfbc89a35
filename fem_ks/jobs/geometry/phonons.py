"""A cell's phonons, from differences of forces in a supercell. Collective.

The cell's own run settles the k-points, the smearing and the moments, and gives a polar crystal's
Born charges. Each supercell is a job of its own, in a subfolder.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.crystal.band_path import create_band_path
from fem_ks.io.results import atomic_path
from fem_ks.jobs.geometry.frequencies import UNFINISHED, choose_masses, estimate_curvatures
from fem_ks.jobs.geometry.hessian import Unfinished
from fem_ks.jobs.geometry.supercells import Supercell, list_supercells, solve_supercell
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.dielectric import polarise_insulator
from fem_ks.jobs.response.outcome import Outcome, finish
from fem_ks.kohn_sham.discrete.forecast import find_memory
from fem_ks.kohn_sham.solver import Solution
from fem_ks.nuclei.modes import Modes
from fem_ks.options.geometry import Vibrating
from fem_ks.options.response import Dispersing
from fem_ks.properties.observables import is_metal

if TYPE_CHECKING:
    from fem_ks.nuclei.phonons import Phonons

PHONOPY_NAME = "phonopy_params.yaml"

_ALLOWED = 4.5  # the interpolation's error over the highest frequency and the accuracy's root
_MEMORY_POWER = 1.2  # of the atoms
_STATIONARY, _FLAT = 1e-3, 5.0  # Ha/bohr, and cm⁻¹


def solve_phonons(job: Job, options: Dispersing, isotopes: Sequence[str]) -> GroundState:
    """Solve a job, and add its phonons."""
    job.refuse_unbuilt("phonons")
    structure = job.structure
    if structure.masses is None:  # a solid has its elements' natural isotopes
        structure = replace(
            structure, masses=atomic_masses[[atomic_numbers[x] for x in structure.symbols]]
        )
    masses = choose_masses(structure, Vibrating(isotope=isotopes))
    trials = list_supercells(job, options)
    solution, allowed = job.solve(), _ALLOWED * job.settings.accuracy**0.5
    if solution.state.stopped or not solution.state.converged:
        return job.finish(solution)
    polar = _find_long_range(job, solution)
    if job.stopped_by or polar.failures:
        return finish(job, solution, polar)
    if job.output:
        job.save(solution.state)
    try:
        found = solve_supercell(job, solution, trials[0], masses, polar)
        for counts in trials[1:]:
            memory = found.memory * (math.prod(counts) / math.prod(found.counts)) ** _MEMORY_POWER
            if found.error <= allowed or found.failures or memory > on_root(job.comm, find_memory):
                break
            found = solve_supercell(job, solution, counts, masses, polar)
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


def _find_long_range(job: Job, solution: Solution) -> Outcome:
    """A polar crystal's Born charges and dielectric tensor."""
    model = solution.model
    if model.lattice.rank < 3 or is_metal(solution, job.settings):
        return Outcome()
    tensors = np.random.default_rng(0).normal(size=(len(model.ions), 3, 3))
    if symmetry := model.symmetry:
        pairs = zip(symmetry.turns, symmetry.atoms, strict=True)
        tensors = np.mean([R.T @ tensors[atoms] @ R for R, atoms in pairs], axis=0)
    if np.allclose(tensors, tensors.mean(axis=0), atol=1e-4):
        return Outcome()  # symmetry and the sum rule leave no charges
    try:
        job.refuse_unbuilt("the LO-TO splitting")
        with job.solver.watch("response"):
            return polarise_insulator(job, solution)
    except InputError as error:
        return Outcome(warnings=[f"any LO-TO splitting is left out, since {error}"])


def _describe(
    job: Job, options: Dispersing, found: Supercell, masses: Array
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
    everywhere = np.vstack([qpoints, path.kpoints, mesh])
    lowest = np.vstack([frequencies, along, on_mesh])[:, 0]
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
