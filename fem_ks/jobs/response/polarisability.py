"""A molecule's polarisability, to the accuracy asked for. Collective."""

from dataclasses import asdict

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE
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
from fem_ks.response.accuracy import Errors, estimate_meshes, estimate_walls
from fem_ks.response.orbital_hessian import OrbitalHessian
from fem_ks.response.polarisation import Polarisation, load_dipoles, polarise
from fem_ks.response.subspace import create_subspace

# Relative errors, over the accuracy. A step with exact exchange costs several ground states' steps.
_ALLOWED, _TOLERANCE, _TOLERANCE_IF_EXACT = 12.0, 10.0, 20.0
_TOLERANCE_IF_OPEN = 1.0  # a field may turn a hole, which shows only late: 1% in FH···OH
_LOOSEST = 2e-3
_GAP_ERROR = 5.0  # of a typical gap between levels, over the energy's error for one atom
# The ground state is squeezed as well as X. From MRChem's atoms and molecules.
_WHOLE_MESH, _WHOLE_WALL = 1.5, 2.5
_HOPELESS = 100.0  # times what is allowed


def polarise_molecule(job: Job, frequency: float, solution: Solution, may_refine: bool) -> Outcome:
    """An `Attempt`, once it has the first two arguments."""
    subspace, accuracy = create_subspace(solution.state), job.settings.accuracy
    hessian, changes = subspace.hessian, subspace.changes
    if len(solution.model.ions) and frequency and frequency >= -changes.highest:
        raise InputError(
            f"--frequency {frequency * EV_PER_HARTREE:.3f}eV is above the ionisation threshold, "
            f"{-changes.highest * EV_PER_HARTREE:.2f} eV; take one below the first excitation"
        )
    progress, loads = Progress(job, solution, "polarisability"), load_dipoles(hessian)
    tolerance = _TOLERANCE_IF_EXACT if hessian.exchange else _TOLERANCE
    tolerance = _TOLERANCE_IF_OPEN if solution.model.spins == 2 else tolerance
    limits = progress.create_limits(min(tolerance * accuracy, _LOOSEST))
    found = static = polarise(subspace, loads, 0.0, limits, progress.recall(changes))
    if frequency and not job.stopped_by:
        found = polarise(subspace, loads, frequency, limits)
    is_converged = found.converged and static.converged
    progress.end(changes, found.P, found.Q, is_converged)
    values = {"polarizability": found.tensor, "frequency": frequency}
    values |= {"static_polarizability": static.tensor} if frequency else {}
    if not is_converged:
        return Outcome(values, [describe_shortfall(job, "the polarisability still changes")])
    errors, sizes = estimate_errors(solution, hessian, found), found.tensor.diagonal()
    worst, allowed = max(errors, key=lambda each: each.total), _ALLOWED * accuracy
    is_hopeless = worst.ground_state > _HOPELESS * allowed
    if may_refine and not is_hopeless and (finer := choose_finer(solution, errors, allowed)):
        return Outcome(finer=finer)
    values |= {
        "polarizability_errors": abs(sizes) * [each.total for each in errors],
        "response_error_parts": asdict(worst),
        "response_products": subspace.products,
    }
    products = {
        f"induced_density_{axis}": changes.multiply_out(-2 * P)
        for axis, P in zip("xyz", found.P[: solution.model.dim, None], strict=False)
    }
    outcome = Outcome(values, products=products)
    if worst.total <= allowed:
        return outcome
    miss = f"the polarisability may err by {worst.total:.2%}, where {allowed:.2%} is allowed"
    cause = "; an excitation lies next to this frequency, or to 0 as in a degenerate ground state"
    return judge(job, solution, outcome, miss + cause * is_hopeless)


def estimate_errors(
    solution: Solution, hessian: OrbitalHessian, found: Polarisation
) -> list[Errors]:
    """Give those of the tensor's diagonal, relative to its entries."""
    X, Y, frequencies = (
        (found.P + found.Q) / 2,
        (found.P - found.Q) / 2,
        np.full(3, found.frequency),
    )
    scales: Array = 8 / np.maximum(abs(found.tensor.diagonal()), 1e-9)  # Y errs at most as X does
    meshes = _WHOLE_MESH * scales * estimate_meshes(hessian, X, Y, frequencies, has_fields=True)
    walls = _WHOLE_WALL * scales * estimate_walls(hessian, X, frequencies)
    squares = sum(hessian.changes.multiply_rows(x, hessian.apply_mass(x)) for x in (X, Y))
    gaps = scales / 2 * squares * _GAP_ERROR * find_error_per_atom(solution)
    parts = zip(meshes.tolist(), walls.tolist(), gaps.tolist(), strict=True)
    return [Errors(*each, found.error) for each in parts]
