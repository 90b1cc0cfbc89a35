"""A solution's vibrations: their part of the result, and their files. Collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.geometry.hessian import ANHARMONICITY, Hessian, Unfinished, compute_hessian
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.outcome import find_error_per_atom, require_gap
from fem_ks.jobs.response.polarisability import polarise_molecule
from fem_ks.kohn_sham.solver import Solution
from fem_ks.nuclei.isotopes import list_masses, substitute
from fem_ks.nuclei.modes import Modes, find_modes, list_rigid_moves
from fem_ks.nuclei.thermochemistry import Molecule, compute_thermochemistry
from fem_ks.options.geometry import Vibrating

_STATIONARY = 1e-3  # Ha/bohr; a force above this bends a soft mode's curvature out of shape
_MESH_CURVATURE = 30.0  # bohr⁻², over the error for one atom, which varies as the mesh is strained
_RAMAN_SLOPE = 2.0  # bohr⁻¹; likewise for the polarisability's error
_FLAT = 20.0  # cm⁻¹; an imaginary mode below this, or below its error, is no sign of a saddle


@dataclass(frozen=True, eq=False)
class Vibrations:
    """``values`` and ``warnings`` are for the result."""

    modes: Modes
    imaginary: int
    values: dict[str, Any]
    warnings: list[str]


def solve_vibrations(job: Job, options: Vibrating) -> GroundState:
    """Solve a job, and add its vibrations."""
    check_vibrations(job, options)
    solution = job.solve()
    try:
        if solution.state.stopped or not solution.state.converged:
            return job.finish(solution)
        vibrations = analyse_vibrations(job, solution, options)
    except Unfinished:
        return job.finish(solution, {"converged": False}, [UNFINISHED])
    warnings = vibrations.warnings + describe_curvature(vibrations, 0)
    return draw_vibrations(job, job.finish(solution, vibrations.values, warnings))


UNFINISHED = "not converged at a displaced geometry; allow more steps (--max-iterations)"


def check_vibrations(job: Job, options: Vibrating) -> None:
    """Raise InputError before any work, if they cannot be had. Not collective."""
    choose_masses(job.structure, options)
    if options.raman:
        job.refuse_unbuilt("--raman")


def choose_masses(structure: Structure, options: Vibrating) -> Array:
    """Give the atoms', in daltons. Not collective."""
    symbols, stated = structure.symbols, structure.masses
    masses = substitute(
        symbols, list_masses(symbols) if stated is None else stated, options.isotope
    )
    if not np.all(masses > 0):
        raise InputError(f"{structure.source}: its masses must all be positive")
    return masses


def analyse_vibrations(job: Job, solution: Solution, options: Vibrating) -> Vibrations:
    """Give those of a converged solution that has forces."""
    polar = None
    if options.raman:
        require_gap(solution)
        polar = polarise_molecule(job, 0.0, solution, may_refine=False).values
        if "polarizability_errors" not in polar:
            raise Unfinished
    hessian = compute_hessian(job, solution, is_raman=options.raman)
    found = on_root(job.comm, lambda: _analyse(job, solution, hessian, options))
    if polar:
        found.values.update(
            polar | _describe_raman(found.modes, hessian, polar["polarizability_errors"])
        )
    return found


def describe_curvature(vibrations: Vibrations, wanted: int) -> list[str]:
    """Give a warning, unless so many modes are imaginary."""
    count = vibrations.imaginary
    if count == wanted:
        return []
    if not count:
        return [
            "this is a minimum and no transition state: no mode is imaginary; start nearer the "
            "barrier's top"
        ]
    listed = ", ".join(f"{-each:.0f}i" for each in vibrations.modes.frequencies[:count])
    kind = "a transition state" if count == 1 else f"a saddle of order {count}"
    return [f"this is {kind}, with {listed} cm⁻¹; the thermochemistry leaves imaginary modes out"]


def draw_vibrations(job: Job, result: GroundState) -> GroundState:
    """Write the spectrum and the modes into any output folder, and give the result back."""
    if (folder := job.output) and result.frequencies is not None and len(result.frequencies):
        from fem_ks.io.modes import write_modes
        from fem_ks.io.plots.spectra import draw_spectrum

        on_root(job.comm, lambda: write_modes(folder, result.record))
        on_root(job.comm, lambda: draw_spectrum(folder, result.record))
    return result


def _analyse(job: Job, solution: Solution, hessian: Hessian, options: Vibrating) -> Vibrations:
    assert solution.forces is not None
    model, masses, warnings = solution.model, choose_masses(job.structure, options), []
    positions, field = model.ions.positions, np.array(job.settings.field or (0, 0, 0))
    rigid = list_rigid_moves(positions, model.lattice, field, model.surroundings.is_anchored)
    modes = find_modes(hessian.matrix, masses, hessian.is_free, rigid)
    errors = modes.estimate_errors(
        estimate_curvatures(find_error_per_atom(solution), hessian.noise / 2, modes)
    )
    is_gas = hessian.is_free.all() and not (
        model.lattice or field.any() or model.surroundings.is_anchored
    )
    molecule = (
        Molecule(job.structure.symbols, positions, masses, len(rigid) - 3) if is_gas else None
    )
    held = [each.occupations.sum() for each in solution.state.orbitals]
    conditions = (molecule, round(held[0] - held[-1]), options.temperature, options.pressure)
    thermochemistry, shifted = (
        compute_thermochemistry(modes.frequencies + shift, *conditions) for shift in (0, errors)
    )
    key = "gibbs_correction"
    thermochemistry["error_estimate"] = abs(shifted[key] - thermochemistry[key])
    if (
        force := np.linalg.norm(solution.forces[hessian.is_free], axis=1).max(initial=0)
    ) > _STATIONARY:
        warnings.append(
            f"this is not a stationary point: a force is {force:.1e} Ha/bohr, so the frequencies "
            "mean little; relax the structure first, with nothing held"
        )
    values = {
        "frequencies": modes.frequencies,
        "frequency_errors": errors,
        "ir_intensities": None
        if model.lattice
        else modes.compute_intensities(hessian.dipole_slopes),
        "normal_modes": modes.moves,
        "reduced_masses": modes.masses,
        "masses": masses,
        "thermochemistry": thermochemistry,
        "hessian": (hessian.matrix + hessian.matrix.T) / 2,
        "displacements": hessian.displacements,
    }
    imaginary = int(np.sum(modes.frequencies < -np.maximum(errors, _FLAT)))
    return Vibrations(modes, imaginary, values, warnings)


def _describe_raman(modes: Modes, hessian: Hessian, errors: Array) -> dict[str, Array]:
    if not len(modes.frequencies):
        return {
            "raman_activities": np.zeros(0),
            "raman_errors": np.zeros(0),
            "depolarization_ratios": np.zeros(0),
        }
    activities, ratios = modes.compute_activities(hessian.polarisability_slopes)
    shifted, _ = modes.compute_activities(
        hessian.polarisability_slopes, _RAMAN_SLOPE * float(errors.max())
    )
    return {
        "raman_activities": activities,
        "raman_errors": shifted - activities,
        "depolarization_ratios": ratios,
    }


def estimate_curvatures(error_per_atom: float, noise: float, modes: Modes) -> Array:
    """Give the error of each mode's force constant: from the mesh, its ripples, and the step."""
    from_mesh = np.hypot(_MESH_CURVATURE * error_per_atom, noise)
    return np.hypot(from_mesh, ANHARMONICITY * modes.force_constants)
