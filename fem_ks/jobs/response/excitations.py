"""A molecule's lowest excitations, to the accuracy asked for. Collective."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE, WAVENUMBER_PER_HARTREE
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.outcome import (
    Outcome,
    choose_finer,
    describe_shortfall,
    find_error_per_atom,
    judge,
)
from fem_ks.jobs.response.progress import Progress
from fem_ks.kohn_sham.solver import Solution
from fem_ks.linalg.blocks.products import to_double, to_single
from fem_ks.options.response import Exciting
from fem_ks.properties.fields import Product
from fem_ks.response.accuracy import Errors, estimate_meshes, estimate_walls
from fem_ks.response.excitations import Roots, converge_roots, start_roots
from fem_ks.response.orbital_hessian import OrbitalHessian
from fem_ks.response.polarisation import load_dipoles
from fem_ks.response.subspace import create_subspace

# The first two are over the accuracy, and the last over the energy's error for one atom.
_ALLOWED, _TOLERANCE, _FROM_GROUND_STATE = 5.0, 0.3, 2.0
_LOOSEST = 1e-4  # Ha; the strengths err as the root of this
_SURE_TO_FALL = 0.7  # of the wall's estimate, which takes a state of the box down to the threshold
_ROUGHNESS = 3.0  # the wall's estimate may be so many times too high before the roots converge
_WIDTH = 0.15 / EV_PER_HARTREE  # a line's standard deviation
_ABSORPTIVITY = 1 / (4.319e-9 * WAVENUMBER_PER_HARTREE)  # from f = 4.319e-9 ∫ ε dν
_SOFT = 5e-3  # Ha; an imaginary root below this only turns a hole within its shell


def excite_molecule(job: Job, options: Exciting, solution: Solution, may_refine: bool) -> Outcome:
    """An `Attempt`, once it has the first two arguments."""
    refuse_open_triplets(options, solution.model.spins)
    subspace = create_subspace(solution.state, options.triplets, options.tamm_dancoff)
    hessian, changes, allowed = subspace.hessian, subspace.changes, _ALLOWED * job.settings.accuracy
    threshold = -changes.highest if len(solution.model.ions) else np.inf
    progress = Progress(job, solution, f"roots {options.triplets}")
    rough = start_roots(subspace, options.states, progress.recall(changes))
    walls = estimate_walls(hessian, (rough.P + rough.Q) / 2, rough.energies)
    is_bound = rough.energies - _SURE_TO_FALL * walls < threshold - allowed
    early = [Errors(domain=each / _ROUGHNESS) for each in walls[is_bound]]
    if may_refine and (finer := choose_finer(solution, early, allowed)):
        return Outcome(finer=finer)
    del rough
    limits = progress.create_limits(min(_TOLERANCE * job.settings.accuracy, _LOOSEST))
    roots = converge_roots(subspace, options.states, limits)
    progress.end(changes, roots.P, roots.Q, roots.converged)
    errors = _estimate_errors(solution, hessian, roots, options)
    lowest = roots.energies - _SURE_TO_FALL * np.array([each.domain for each in errors])
    judged = [each for each, w in zip(errors, lowest, strict=True) if w < threshold - allowed]
    if may_refine and roots.converged and (finer := choose_finer(solution, judged, allowed)):
        return Outcome(finer=finer)
    entries, products = _describe(hessian, roots, errors, threshold)
    spin = (
        "open shell"
        if solution.model.spins == 2
        else "triplets"
        if options.triplets
        else "singlets"
    )
    values = {
        "excitations": entries,
        "spectrum": _broaden(entries),
        "ionization_threshold": threshold,
        "excitation_kind": f"{spin}, {'Tamm-Dancoff' if options.tamm_dancoff else 'full TDDFT'}",
        "response_products": subspace.products,
    }
    outcome = Outcome(values, [], _list_warnings(roots.energies, threshold), products)
    if not roots.converged:
        return replace(outcome, failures=[describe_shortfall(job, "the excitations still change")])
    worst = max((x["error_estimate"] for x in entries if not x["above_threshold"]), default=0.0)
    miss = f"an excitation may err by {worst:.1e} Ha, where {allowed:.1e} is allowed"
    return outcome if worst <= allowed else judge(job, solution, outcome, miss)


def refuse_open_triplets(options: Exciting, spins: int) -> None:
    """Raise InputError unless any triplets are a closed shell's. Not collective."""
    if options.triplets and spins == 2:
        raise InputError(
            "--triplets needs a closed shell, and the two spins differ here; leave it out to get "
            "all excitations that keep the spin's projection"
        )


def _estimate_errors(
    solution: Solution, hessian: OrbitalHessian, roots: Roots, options: Exciting
) -> list[Errors]:
    X, Y = (roots.P + roots.Q) / 2, None if options.tamm_dancoff else (roots.P - roots.Q) / 2
    # Near 0, where X and Y grow without bound, it is ω² that has a small error.
    loads = hessian.apply_mass(X)
    scales = 1 / np.maximum(hessian.changes.multiply_rows(X, loads), 1)
    meshes = scales * estimate_meshes(hessian, X, Y, roots.energies) * (roots.energies > _SOFT)
    walls = scales * estimate_walls(hessian, X, roots.energies)
    ground = _FROM_GROUND_STATE * find_error_per_atom(solution)
    return [Errors(a, b, ground, c) for a, b, c in zip(meshes, walls, roots.errors, strict=True)]


def _describe(
    hessian: OrbitalHessian, roots: Roots, errors: list[Errors], threshold: float
) -> tuple[list[dict[str, Any]], dict[str, Product]]:
    """Each root's entry in the result, and its fields."""
    dipoles: Array = np.zeros((len(errors), 3))
    if not hessian.is_triplet:
        dipoles = hessian.changes.multiply(roots.P, load_dipoles(hessian))
    entries, products = [], dict[str, Product]()
    for n, (energy, dipole, error) in enumerate(zip(roots.energies, dipoles, errors, strict=True)):
        share, spin, number, hole, particle = _find_natural_pair(
            hessian, (roots.P + roots.Q)[n, None]
        )
        sign = np.sign(dipole @ [1.0, 0.7, 0.4]) or 1.0  # any would do, but runs should agree
        entries.append(
            {
                "energy": energy,
                "oscillator_strength": 2 / 3 * max(energy, 0) * dipole @ dipole,
                "transition_dipole": sign * dipole,
                "error_estimate": error.total,
                "error_parts": asdict(error),
                "above_threshold": bool(energy > threshold),
                "hole": {"spin": spin, "orbital": number, "share": share},
            }
        )
        density = hessian.changes.multiply_out(np.float32(sign) * roots.P[n, None])
        fields = {"transition_density": density, "hole": (hole,), "particle": (particle,)}
        products |= {f"{name}_{n + 1:03d}": each for name, each in fields.items()}
    return entries, products


def _find_natural_pair(hessian: OrbitalHessian, X: Array) -> tuple[float, int, int, Array, Array]:
    """The leading natural transition orbitals: their share, spin and main full state, and both."""
    found, total = [], 0.0
    for each in hessian.changes:
        block = to_double(each.unpack(X))
        gram = each.overlap(block, hessian.find_pencil(each).mass @ block)
        squares, holes = hessian.system.pools.world.bcast(np.linalg.eigh(gram))
        hole, total = holes[:, -1:], total + squares.sum()
        pair = to_single(each.block @ hole), to_single(block @ hole / np.sqrt(squares[-1] + 1e-30))
        found.append((squares[-1], each.channel.spin, int(abs(hole).argmax()) + 1, *pair))
    square, *rest = max(found, key=lambda each: each[0])
    return (float(square / total), *rest)  # type: ignore[return-value]


def _broaden(entries: list[dict[str, Any]]) -> dict[str, Array]:
    """With Gaussians, in L mol⁻¹ cm⁻¹."""
    lines, strengths = np.transpose([(x["energy"], x["oscillator_strength"]) for x in entries])
    energies = np.linspace(max(lines[0] - 5 * _WIDTH, 0), max(lines[-1], 0) + 5 * _WIDTH, 400)
    shapes = np.exp(-(((energies - lines[:, None]) / _WIDTH) ** 2) / 2) / (
        np.sqrt(2 * np.pi) * _WIDTH
    )
    return {"energies": energies, "absorptivity": _ABSORPTIVITY * strengths @ shapes}


def _list_warnings(energies: Array, threshold: float) -> list[str]:
    warnings = []
    if count := int(np.sum(energies > threshold)):
        warnings.append(
            f"{count} of the roots lie above this functional's ionisation threshold, "
            f"{threshold * EV_PER_HARTREE:.2f} eV; they belong to the continuum, and depend on the "
            "domain. A range-separated hybrid such as cam-b3lyp has a higher threshold"
        )
    if energies[0] < -_SOFT:
        warnings.append(
            "a root is negative or imaginary, which is written as negative: the ground state is "
            "unstable, and a state of other spin or symmetry is lower; --tamm-dancoff suffers less"
        )
    return warnings
