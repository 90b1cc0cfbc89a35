"""How many pools the ranks make: for k-points, or for the spins and states of a large problem."""

import math

from fem_ks.kohn_sham.problem.filling import Filler
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.columns import split_columns
from fem_ks.options.settings import Settings

MANY_STATES = 24
# Ha; about krypton's 1s. Single precision still holds xenon's states, but not those of radon.
_DEEPEST = -600.0
# A pool holds all the points and matrices, so a cell this large is rather split.
_MOST_ATOMS_PER_RANK = 24
FEWEST_KPOINTS_PER_POOL = 2
FEWEST_DOFS_PER_RANK = 4000  # with fewer, over a fifth of the rows are ghosts, in C40H82 and C60


def count_pools(
    ranks: int, model: Model, settings: Settings | None, cells: int, degree: int
) -> int:
    """Give as many as pays, each of equally many ranks.

    Args:
        settings: Those of the self-consistent loop, if there is to be one.
    """
    most = min(
        _expect_kpoints(model) / FEWEST_KPOINTS_PER_POOL,
        ranks * _MOST_ATOMS_PER_RANK / max(len(model.ions), 1),
    )
    if settings and (hands := _count_hands(model, settings)):
        unknowns = cells * degree**3 / 6  # the Lagrange ones, at six tetrahedra to a vertex
        most = min(hands, math.ceil(ranks * FEWEST_DOFS_PER_RANK / unknowns))
    return max(n for n in range(1, ranks + 1) if ranks % n == 0 and n <= max(most, 1))


def takes_batches(model: Model, settings: Settings, states: int) -> bool:
    """Whether `JacobiDavidson` is the block solver. It needs real states, and a good start."""
    is_real = not any(any(each.kpoint) or each.has_spinors for each in model.channels)
    is_near = len(model.ions) > 0 and settings.empty_states <= states / 4
    return is_real and is_near and states >= MANY_STATES and model.ions.deepest_level > _DEEPEST


def _count_hands(model: Model, settings: Settings) -> int:
    """The most pools that the spins and states would keep busy; 0 if they cannot be dealt out.

    Exact exchange would be repeated in every pool, and it takes most of the time. A response has
    too few vectors to share out evenly, and they take much memory.
    """
    states = max(Filler(model, settings).count_states())
    is_batched = settings.eigensolver == "block" and takes_batches(model, settings, states)
    is_alone = model.functional.exchange or model.will_respond
    if not is_batched or settings.engine != "native" or is_alone:
        return 0
    return model.spins * len(split_columns(states))


def _expect_kpoints(model: Model) -> float:
    """The number of k-points to share out: any number, if they are still to be chosen."""
    sampling = model.sampling
    will_grow = sampling.errors is None and not sampling.is_given and len(sampling.kpoints) > 1
    return math.inf if will_grow else len(sampling.kpoints)
