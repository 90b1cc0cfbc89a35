"""The inverse of ½K + shift·M at a k-point, roughly, from the real one at Γ."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.enriched.folding import SINGLE, SparseColumns, as_real
from fem_ks.linalg.blocks.products import to_single
from fem_ks.linalg.inverse.orbital_preconditioner import Bordered
from fem_ks.linalg.inverse.preconditioners import Preconditioner


def create_twisted(
    enrichment: Enrichment, border: SparseColumns, lagrange: Preconditioner, waves: Array
) -> Bordered:
    """Give one that is e^(ik·x) P e^(−ik·x) on the Lagrange rows, with the P of Γ. Collective.

    For a plane wave, that takes G² for (k + G)², which the shift drowns wherever they differ much.

    Args:
        border: That of the matrix; see `fem_ks.fem.enriched.bloch`.
        waves: e^(ik·x) at the nodes; shape (rows, 1).
    """
    waves, conjugates = to_single(waves), to_single(waves.conj())

    def twist(loads: Array) -> Array:
        periodic = lagrange(as_real(loads * conjugates)).astype(np.float32, copy=False)
        return periodic.view(loads.dtype) * waves

    return Bordered(enrichment, border, border.list_groups(SINGLE, enrichment.space.size), twist)
