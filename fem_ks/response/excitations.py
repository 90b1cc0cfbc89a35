"""The lowest roots of Casida's equations, by Davidson's method. Collective.

The method keeps the symmetries that it starts with. So it starts with every pair of a full and an
empty state that exchange could bring down among the roots, and follows any that may still fall.
"""

import logging
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.kohn_sham.stability.orbital_rotations import find_exact_share, find_slater_kernel
from fem_ks.response.occupied import Occupied
from fem_ks.response.polarisation import Limits
from fem_ks.response.subspace import Subspace

logger = logging.getLogger(__name__)

_SPARE = 3  # roots
_MARGIN, _MARGIN_IF_EXACT = 0.01, 0.08  # Ha; a pair's root may be this far below its estimate
_PULL = 1.0, 2.5  # the most that a paired singlet gains, and any other root, over Slater's kernel
_MOST_PER_ROOT, _MOST_BESIDES = 3, 25  # empty states, and pairs
_LEFT_OUT = 0.1  # of a correction's gain
_TYPICAL_GAP = 0.7  # Ha; from the highest level to a correction
_FALL = 3.0  # times its gain; how far a root may yet fall
_VECTORS_PER_ROOT = 5  # the most that are kept


@dataclass(frozen=True, eq=False)
class Roots:
    """In ascending order.

    Attributes:
        energies: In Ha; an imaginary one is negative.
        P, Q: Their vectors.
        errors: About what further steps would change in each.
    """

    energies: Array
    P: Array
    Q: Array
    errors: Array
    converged: bool


def start_roots(subspace: Subspace, count: int, start: Array | None = None) -> Roots:
    """Fill the subspace with the pairs that may matter, and give their rough roots."""
    most, sternheimer = _MOST_PER_ROOT * count + _MOST_BESIDES, subspace.sternheimer
    taken: set[tuple[int, int, int]] = set()
    empty, ceiling, is_short = count + _SPARE + 2, -np.inf, True
    if start is not None:
        subspace.expand(start)
    while True:
        if is_short:
            logger.info("Finding %d empty states to start from", empty)
            sternheimer.find_empty(empty)
            pairs = _rank_pairs(subspace)
        wanted = [x for n, (key, x) in enumerate(pairs[:most]) if key < ceiling or n < count + 1]
        if new := [each for each in wanted if each not in taken]:
            subspace.expand(_create_pairs(subspace, new))
        taken |= {*new}
        roots = subspace.find_roots()[:count]
        ceiling = float(roots.frequencies[-1])
        reach = min(x.values[-2] - each.levels.max() for each, x in sternheimer.empty.items())
        is_short = reach < ceiling and empty < most
        if not (new or is_short):
            P, Q = subspace.combine(roots.P), subspace.combine(roots.Q)
            return Roots(roots.frequencies, P, Q, np.full(len(roots), np.inf), False)
        empty = min(2 * empty, most) if is_short else empty


def converge_roots(subspace: Subspace, count: int, limits: Limits) -> Roots:
    """Go on from `start_roots`."""
    followed = 2 * count + _SPARE
    for step in range(1, limits.steps + 1):
        roots = subspace.find_roots()[:followed]
        corrections, residuals, gains = subspace.correct(roots)
        gains = gains.reshape(-1, len(roots))
        errors, w = gains.sum(axis=0), roots.frequencies
        is_open = (errors > limits.tolerance) & (w - _FALL * errors < w[:count][-1])
        listed = " ".join(f"{each * EV_PER_HARTREE:.3f}" for each in w[:count][:8])
        logger.info("Excitations %2d: %s eV; %d to improve", step, listed, is_open.sum())
        if not is_open.any() or limits.monitor(subspace, roots) or step == limits.steps:
            break
        followed = max(count, int(np.flatnonzero(is_open)[-1]) + 1)
        if len(subspace) > _VECTORS_PER_ROOT * (followed + _SPARE):
            subspace.collapse(subspace.find_roots()[: followed + _SPARE])
        is_wanted = is_open & (gains > np.maximum(limits.tolerance / 2, errors / 10))
        is_wanted[1:, count:] &= ~is_wanted[0, count:]  # a spare root's Y can wait
        corrections, residuals = corrections[is_wanted.ravel()], residuals[is_wanted.ravel()]
        for each in subspace.changes if subspace.hessian.exchange else ():
            for pair in zip(corrections[:, None], residuals[:, None], strict=True):
                _lower_rank(each, *pair, limits.tolerance / 3)
        subspace.expand(corrections)
    P, Q = subspace.combine(roots.P[:count]), subspace.combine(roots.Q[:count])
    return Roots(w[:count], P, Q, errors[:count], not is_open.any())


def _lower_rank(each: Occupied, correction: Array, residual: Array, faint: float) -> None:
    """Keep the few holes that gain the most, in place. Exact exchange costs as their number."""
    # In the energy's norm. Otherwise a valence function would leak into the cores, at a high cost.
    scales = np.sqrt(each.levels.max() - each.levels + _TYPICAL_GAP)
    block, loads = each.unpack(correction) * scales, each.unpack(residual) / scales
    matrix = each.overlap(block, loads)
    gains, holes = each.comm.bcast(np.linalg.eigh(matrix + matrix.T))
    gains = gains.clip(0)
    left_out = np.clip(2 * faint, _LEFT_OUT * gains.sum(), gains.sum() / 2)
    holes = holes[:, np.cumsum(gains) > left_out]
    each.pack(block @ holes @ (holes.T / scales), correction)


def _rank_pairs(subspace: Subspace) -> list[tuple[float, tuple[int, int, int]]]:
    """The least that each pair's root may be; and its channel, full state and empty state."""
    model, ranked = subspace.changes.system.model, []
    margin = _MARGIN + _MARGIN_IF_EXACT * find_exact_share(model)
    pull = _PULL[subspace.hessian.is_triplet or model.spins == 2]
    for number, each in enumerate(subspace.changes):
        gaps = subspace.sternheimer.empty[each].values - each.levels[:, None]
        # A core's own exchange is great, but so is the gap.
        keys = gaps - margin + np.maximum(pull * _integrate_exchange(subspace, each), -gaps / 2)
        ranked += [(float(key), (number, i, a)) for (i, a), key in np.ndenumerate(keys)]
    return subspace.changes.system.pools.agree(sorted(ranked))


def _integrate_exchange(subspace: Subspace, each: Occupied) -> Array:
    system = subspace.changes.system
    own = subspace.hessian.density[each.channel.spin, 0] / each.channel.weight
    weights = system.quadrature.weights * find_slater_kernel(own, system.model.dim)
    full, empty = (
        system.evaluate_states(block, components=1)[:, 0] ** 2
        for block in (each.block, subspace.sternheimer.empty[each].vectors)
    )
    return sum_over_ranks(system.comm, full * weights.astype(np.float32) @ empty.T)


def _create_pairs(subspace: Subspace, pairs: list[tuple[int, int, int]]) -> Array:
    vectors = subspace.changes.create(len(pairs))
    for vector, (number, i, a) in zip(vectors[:, None], pairs, strict=True):
        each = subspace.changes.parts[number]
        block = np.zeros_like(each.block)
        block[:, i] = subspace.sternheimer.empty[each].vectors[:, a]
        each.pack(block, vector)
    return vectors
