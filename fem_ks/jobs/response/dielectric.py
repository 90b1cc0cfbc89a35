"""A cell's dielectric tensor or polarisability, and its Born charges, on enough k-points.

These need far more than the energy does. Each grid's result is in the job's ``progress``, so a
restart goes on with the next. Collective.
"""

import logging
from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.crystal.kpoints import Sampling
from fem_ks.crystal.lattice import Lattice
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.outcome import Outcome, describe_shortfall, find_error_per_atom
from fem_ks.kohn_sham.accuracy.kpoint_convergence import find_next_grid
from fem_ks.kohn_sham.operators.setup import leave_gamma
from fem_ks.kohn_sham.solver import Solution
from fem_ks.properties.band_edges import find_touching
from fem_ks.response.insulator import METAL, Dielectric, polarise_cell
from fem_ks.response.polarisation import Limits

logger = logging.getLogger(__name__)

# Over the accuracy: what the k-points may leave, relative to the tensor and in a charge; and the
# loop's tolerance, which is tight since the charges err in the first order.
_ALLOWED, _TOLERANCE = np.array([30.0, 100.0]), 0.05
_FROM_GROUND_STATE = np.array([20.0, 100.0])  # likewise, over the energy's error for one atom
_LOOSEST = 3e-4  # the accuracy beyond which the loop is no looser
_SLOWEST = 0.5  # the ratio of one step to the last, while that is not known
_SUSPICIOUS = 0.05  # by which the charges break their sum rule, for each atom
_MOST_KPOINTS = 40_000  # in the whole grid


def polarise_insulator(job: Job, solution: Solution, _: bool = False) -> Outcome:
    """An `Attempt`, once it has the first argument."""
    state, model, accuracy = solution.state, solution.model, job.settings.accuracy
    hamiltonian, sampling = leave_gamma(state.hamiltonian, job.settings), model.sampling
    levels = np.reshape(
        [x.values for x in state.orbitals], (model.spins, len(sampling.kpoints), -1)
    )
    if len(sampling.kpoints) > 1 and find_touching(hamiltonian, levels, accuracy):
        raise InputError(f"{METAL}, and these bands touch between the k-points")
    limits = Limits(
        _TOLERANCE * min(accuracy, _LOOSEST),
        job.settings.max_iterations,
        lambda *_: job.pause(state),
    )
    tag = [
        model.ions.positions.round(9).tolist(),
        solution.size.n_dofs,
        [*sampling.counts],
        accuracy,
    ]
    if job.progress.get("dielectric", {}).get("tag") != tag:
        job.progress["dielectric"] = {"tag": tag, "found": {}}
    stored, found = job.progress["dielectric"]["found"], []
    errors: Array = np.zeros(2)
    while True:
        if (name := str(sampling.counts)) not in stored:
            new = polarise_cell(hamiltonian, state, sampling, limits)
            if not new.converged:
                return Outcome(failures=[describe_shortfall(job, "the polarisation still changes")])
            stored[name] = [new.polarisability.tolist(), new.charges.tolist()]
            if job.pause(state):
                return Outcome()
        found.append(Dielectric(np.array(stored[name][0]), np.array(stored[name][1])))
        if sampling.is_given:
            break
        errors = _extrapolate(found)
        key, tensor = _express(model.lattice, found[-1].polarisability)[:2]
        doubt = f", to about {errors[0]:.2%}" if len(found) > 1 else ""
        logger.info("On this grid, the %s's mean is %.4f%s", key, tensor.trace() / 3, doubt)
        counts = find_next_grid(model.with_sampling(sampling))
        if np.all(errors <= _ALLOWED * accuracy) or not counts or np.prod(counts) > _MOST_KPOINTS:
            break
        sampling = model.regrid(counts)
    outcome = _describe(solution, found[-1], sampling, errors)
    if np.all(errors <= _ALLOWED * accuracy):
        return outcome
    miss = f"the gap is so small that the response has not settled on a {sampling}"
    return replace(outcome, failures=[miss])


def _balance(charges: Array) -> Array:
    """Impose the sum rule, by which a rigid move polarises nothing."""
    return charges - charges.mean(axis=0)


def _extrapolate(found: list[Dielectric]) -> Array:
    """The last grid's errors. They fall exponentially, and so faster than in a geometric series."""
    if len(found) < 2:
        return np.full(2, np.inf)
    tensors = (
        np.diff([each.polarisability for each in found], axis=0)
        / abs(found[-1].polarisability).max()
    )
    charges = np.diff([_balance(each.charges) for each in found], axis=0)
    steps = np.array([abs(x).reshape(len(x), -1).max(axis=1) for x in (tensors, charges)])
    ratio = min(steps[0, -1] / (steps[0, -2] + 1e-30), _SLOWEST) if len(found) > 2 else _SLOWEST
    return steps[:, -1] * ratio / (1 - ratio)


def _express(lattice: Lattice, polarisability: Array) -> tuple[str, Array, Array]:
    """The result's key and tensor, and what the electrons add to its diagonal."""
    tensor = polarisability / lattice.measure
    if lattice.rank < 3:
        return "polarizability", tensor, tensor.diagonal()
    return "dielectric_tensor", np.eye(3) + 4 * np.pi * tensor, 4 * np.pi * tensor.diagonal()


def _describe(solution: Solution, found: Dielectric, sampling: Sampling, errors: Array) -> Outcome:
    name, tensor, induced = _express(solution.model.lattice, found.polarisability)
    ground = _FROM_GROUND_STATE * find_error_per_atom(solution)
    relative, of_charges = np.hypot(errors, ground)
    excess = found.charges.sum(axis=0) - solution.model.charge * np.eye(3)
    values = {
        name: tensor,
        f"{name}_errors": relative * induced,
        "born_charges": found.charges - excess / len(found.charges),
        "born_charge_error": of_charges,
        "born_charge_excess": excess,
        "response_grid": sampling.counts,
        "response_error_parts": {"kpoints": errors[0], "ground_state": ground[0]},
    }
    warnings = []
    if sampling.is_given and abs(excess).max() > _SUSPICIOUS * len(found.charges):
        warnings.append(
            f"the Born charges broke their sum rule by {abs(excess).max():.2f}, so this grid is "
            "far too coarse for a response; leave out --kpoints to have one chosen"
        )
    return Outcome(values, warnings=warnings)
