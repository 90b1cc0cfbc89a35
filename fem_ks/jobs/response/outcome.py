"""What the jobs of linear response have in common. Collective."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.discrete.resolution import Resolution
from fem_ks.kohn_sham.problem.channels import find_highest_occupied
from fem_ks.kohn_sham.solver import Solution
from fem_ks.properties.fields import Product
from fem_ks.response.accuracy import Errors
from fem_ks.response.insulator import METAL
from fem_ks.response.occupied import is_whole

logger = logging.getLogger(__name__)

_MOST_MESHES = 5
_AIM, _SIZE_FACTORS, _VACUUM_FACTOR = 0.5, (0.65, 0.9), 1.6  # as for a ground state


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a response adds to a result.

    Attributes:
        failures: Why it is not what was asked for.
        finer: A resolution that would mend that.
    """

    values: dict[str, Any] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    products: Mapping[str, Product] = field(default_factory=dict)
    finer: Resolution | None = None


type Attempt = Callable[[Solution, bool], Outcome]
"""From a solution, and whether there may be a finer one after it."""


def respond(job: Job, solution: Solution, attempt: Attempt) -> tuple[Solution, Outcome]:
    """Make an attempt, on as many meshes as it asks for."""
    for left in reversed(range(_MOST_MESHES)):
        if solution.state.stopped or not solution.state.converged:
            return solution, Outcome()
        require_gap(solution)
        may_refine = left > 0 and solution.system.discretisation.generated
        with job.solver.watch("response"):
            outcome = attempt(solution, may_refine)
        if not (finer := outcome.finer):
            break
        solution = job.solver.solve_finer(solution, finer)
    return solution, outcome


def finish(job: Job, solution: Solution, outcome: Outcome) -> GroundState:
    """Give the job's result."""
    values = outcome.values | ({"converged": False} if outcome.failures else {})
    return job.finish(solution, values, outcome.failures + outcome.warnings, outcome.products)


def require_gap(solution: Solution) -> None:
    """Raise InputError unless all states are full or empty, and a molecule's full ones bound."""
    if not is_whole(solution.state.orbitals):
        raise InputError(METAL + ("" if solution.model.lattice else "; try --smearing none"))
    model, highest = solution.model, find_highest_occupied(solution.state.orbitals)
    if len(model.ions) and not model.lattice and highest >= 0:
        raise InputError(
            f"the highest occupied state is unbound, at {highest:+.4f} Ha, so its response has no "
            "limit; a range-separated hybrid such as cam-b3lyp may bind it"
        )


def find_error_per_atom(solution: Solution) -> float:
    """Give the ground state's, in Ha."""
    return (solution.estimate.total if solution.estimate else 0.0) / max(
        len(solution.model.ions), 1
    )


def choose_finer(solution: Solution, errors: list[Errors], allowed: float) -> Resolution | None:
    """Give the resolution that would bring some errors within what is allowed, unless they are."""
    if (worst := max((each.total for each in errors), default=0.0)) <= allowed:
        return None
    resolution = solution.system.discretisation.resolution
    mesh = max(np.hypot(each.mesh, each.ground_state) for each in errors) / (_AIM * allowed)
    if max(each.domain for each in errors) > _AIM * allowed / 2:
        resolution = replace(resolution, vacuum=_VACUUM_FACTOR * resolution.vacuum)
        if mesh < 1:
            logger.info("The wall costs too much; moving it to %.0f bohr", resolution.vacuum)
            return resolution
    logger.info("The response may err by %.1f times what is allowed; refining", worst / allowed)
    factor = np.clip(mesh ** (-1 / (2 * resolution.degree - 1)), *_SIZE_FACTORS)
    return resolution.refined(np.full(len(resolution.scales), factor), 1.0)


def judge(job: Job, solution: Solution, outcome: Outcome, miss: str) -> Outcome:
    """Give an outcome that has missed the accuracy. On the user's own mesh, that is a warning."""
    if solution.system.discretisation.generated and job.settings.degree is None:
        return replace(outcome, failures=[*outcome.failures, miss])
    return replace(outcome, warnings=[*outcome.warnings, miss])


def describe_shortfall(job: Job, what: str) -> str:
    """Give the failure of a loop that has run out of steps."""
    return (
        f"not converged: {what} after {job.settings.max_iterations} steps; go on with --restart, "
        "or allow more (--max-iterations)"
    )
