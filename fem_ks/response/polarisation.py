"""The response to a uniform field: a polarisability α = 2 b·P, where b is x ψ. Collective."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.response.orbital_hessian import OrbitalHessian
from fem_ks.response.subspace import Amplitudes, Subspace

logger = logging.getLogger(__name__)

type Monitor = Callable[[Subspace, Amplitudes], bool]
"""Sees each step, and may end the loop by returning True on all ranks."""

_VECTORS_PER_FIELD = 10  # the most that are kept
_LEFT = 0.3  # of the last gain, once it has been added
_BRIGHT = 1e-3  # a squared transition dipole, above which a root is a pole of α


@dataclass(frozen=True)
class Limits:
    """When a loop ends.

    Attributes:
        tolerance: For α relative to its size, and for a root in Ha.
    """

    tolerance: float
    steps: int
    monitor: Monitor = lambda *_: False


@dataclass(frozen=True, eq=False)
class Polarisation:
    """For some directions of the field.

    Attributes:
        tensor: In bohr³.
        P, Q: The vectors for each direction. The states change by −P in a unit field.
        error: About what further steps would change in the tensor, relative to its size.
    """

    tensor: Array
    frequency: float
    P: Array
    Q: Array
    error: float
    converged: bool


def load_dipoles(hessian: OrbitalHessian) -> Array:
    """Give a molecule's b for each axis."""
    system, loads = hessian.system, hessian.changes.create(3)
    offsets = system.quadrature.x - system.discretisation.centre[:, None]

    def load(axis: int) -> Array:
        potential, row = np.zeros(system.shape[1:]), hessian.changes.create(1)
        potential[0] = offsets[axis]
        matrix = system.engine.assemble_change(potential)
        for each in hessian.changes:
            block = matrix(each.channel.kpoint) @ each.single.block
            each.pack(each.channel.weight * each.project_loads(block), row)
        return row[0]

    loads[:] = hessian.changes.team.map(load, range(3))
    return loads


def polarise(
    subspace: Subspace, loads: Array, frequency: float, limits: Limits, start: Array | None = None
) -> Polarisation:
    """Solve for some b, from what the subspace has and from any vectors to start with."""
    if start is not None:
        subspace.expand(start)
    elif not len(subspace):
        subspace.expand(subspace.sternheimer.precondition(loads, np.zeros(len(loads))))
    for step in range(1, limits.steps + 1):
        projected = subspace.project(loads)
        if frequency:
            _refuse_resonance(subspace, projected, frequency)
        solutions = subspace.respond(projected, frequency)
        tensor = projected @ solutions.P.T + solutions.P @ projected.T
        corrections, residuals, gains = subspace.correct(solutions, loads)
        sizes = np.maximum(abs(tensor.diagonal()), 0.01 * abs(tensor).max() + 1e-30)
        errors = 4 * gains.reshape(-1, len(loads)) / sizes
        error = float(errors.sum(axis=0).max())
        logger.info("Response %2d: %.1e of it is still missing", step, error)
        is_done = error < limits.tolerance
        if is_done or limits.monitor(subspace, solutions) or step == limits.steps:
            break
        if len(subspace) > _VECTORS_PER_FIELD * len(gains):
            subspace.collapse(solutions)
        is_wanted = errors.ravel() > limits.tolerance / len(errors)
        subspace.expand(corrections[is_wanted])
    X, Y = np.split(corrections, 2) if frequency else (corrections / np.float32(2**0.5),) * 2
    P, Q = subspace.combine(solutions.P) - X - Y, subspace.combine(solutions.Q) - X + Y
    # The next step would add about this, so only a part of it is left as the error.
    rest = subspace.changes.multiply(corrections, residuals)
    rest = np.einsum("aiaj->ij", rest.reshape(len(errors), len(loads), len(errors), -1))
    return Polarisation(tensor + 2 * (rest + rest.T), frequency, P, Q, _LEFT * error, is_done)


def _refuse_resonance(subspace: Subspace, projected: Array, frequency: float) -> None:
    """The subspace's roots lie above the true ones, and near those that matter."""
    roots = subspace.find_roots()
    is_bright = np.sum((projected @ roots.P.T) ** 2, axis=0) * abs(roots.frequencies) > _BRIGHT
    poles = roots.frequencies[is_bright & (roots.frequencies > 0)]
    if len(poles) and poles[0] < frequency:
        raise InputError(
            f"--frequency {frequency * EV_PER_HARTREE:.3f}eV is above the first excitation, which "
            f"is at {poles[0] * EV_PER_HARTREE:.2f} eV or less; take a lower one, or use excite"
        )
