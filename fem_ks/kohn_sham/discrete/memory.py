"""The peak memory of each rank: so many bytes for each item that it holds.

``benchmarks/speed/memory.py`` compares the sum with measured peaks, and fits the bytes anew.
"""

import math

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.kohn_sham.discrete.cell_costs import count_shares
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.discrete.pool_count import takes_batches
from fem_ks.kohn_sham.problem.filling import Filler
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.dense.hermitian import choose_shape
from fem_ks.options.settings import Settings

BYTES = {
    "process": 147e6,  # Python, DOLFINx and PETSc
    "root": 20e6,  # gmsh and more, on rank 0
    "point": 130,
    "point_of_field": 165,  # of each spin and component of the density; mostly the mixer
    "value": 20,
    "plain_entry": 32,  # M, Poisson, multigrid and the error estimate
    "enriched_entry": 2.6,
    "entry_of_spin": 4,  # H
    "coefficient": 17,  # of an orbital in the eigensolver, with the work space
    "unbatched_coefficient": 85,  # likewise if all states are solved for at once
    "bloch_coefficient": 58,  # and with a lattice, for each real number
    "resting_coefficient": 8,  # of one that waits its turn
    "projected_entry": 170,  # for each pair of states, shared out
    "unbatched_entry": 100,  # or on every rank
    "periodic_link": 2700,
    "periodic_entry": 32,
    "assembled_entry": 220,  # the fenics engine's matrices and factors
    "field_entry": 12,  # of the cells' matrices in surroundings, were they stored
    "pair_factor": 220,  # for exact exchange, like the rest
    "long_range": 440,
    "exchange_coefficient": 55,
    "exchange_point": 10,
}
_SPINOR_FACTOR = 2.5  # a spinor is four real functions, but the work space holds one of each pair
_BORDER_SHARE = 0.2  # of the cells' enriched entries, once added up; as in benzene and C60

type Items = dict[str, Array]


def add_bytes(items: Items) -> Array:
    """Give the bytes of each rank."""
    return np.sum([BYTES[name] * counts for name, counts in items.items()], axis=0)


def count_items(
    model: Model,
    settings: Settings,
    discretisation: Discretisation,
    owners: Indices,
    ranks: int,
    kpoints: int,
) -> Items:
    """Count what some ranks of a pool would hold, but for the ``root``. Not collective.

    Args:
        owners: For each of this rank's cells, one of those ranks.
        kpoints: How many the pool solves for.
    """
    quadrature = discretisation.quadrature
    own = count_shares(quadrature, discretisation.enrichment, owners, ranks)
    counts = Filler(model, settings).count_states()
    entries = own.plain_entries + own.enriched_entries
    width = _SPINOR_FACTOR if model.spin_orbit else 1.0
    width *= 2 if len(model.sampling.kpoints) > 1 else 1  # complex numbers
    coefficient = "bloch_coefficient" if model.lattice else "unbatched_coefficient"
    entry, share = "unbatched_entry", np.ones(ranks)
    if settings.eigensolver == "block" and takes_batches(model, settings, max(counts)):
        holders = math.prod(choose_shape(ranks, 2 * max(counts)))
        coefficient, entry = "coefficient", "projected_entry"
        share = (np.arange(ranks) < holders) / holders
    items = {
        "process": np.ones(ranks),
        "point": own.points,
        "point_of_field": own.points * model.spins * model.components,
        "value": own.values,
        "plain_entry": own.plain_entries,
        "enriched_entry": own.enriched_entries,
        "entry_of_spin": model.spins * (own.plain_entries + _BORDER_SHARE * own.enriched_entries),
        coefficient: own.rows * width * max(counts),
        "resting_coefficient": own.rows * width * max(counts) * (kpoints * model.spins - 1),
        entry: share * width * max(counts) ** 2,
    }
    if model.lattice:
        items |= {"periodic_link": own.links, "periodic_entry": entries}
    if settings.engine == "fenics":
        items["assembled_entry"] = entries
    if field := discretisation.field:
        cells = np.bincount(owners, minlength=ranks) * len(field.space.dofs) / max(len(owners), 1)
        items["field_entry"] = cells * field.space.nodes**2
        if settings.engine == "fenics":
            items["assembled_entry"] = entries + items["field_entry"] / 3  # one matrix, and factors
    if (kernel := model.functional.exchange) and (enrichment := discretisation.pair_enrichment):
        pairs, states = count_shares(quadrature, enrichment, owners, ranks), sum(counts)
        items["value"] = items["value"] + pairs.values
        items["exchange_coefficient"] = own.rows * states
        items["pair_factor"] = pairs.rows * enrichment.space.halo.total ** (1 / 3)
        items["long_range"] = pairs.rows * kernel.omega * len(model.ions)
        items["exchange_point"] = own.points * states
    return items
