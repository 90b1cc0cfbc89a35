"""The minimiser's density matrices among Kramers pairs.

They commute with time reversal, so that no moment arises. Such a γ is a paired block itself, and
its even columns say all: a quaternion for each two pairs, where scalar orbitals have a real number.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.enriched.folding import as_real
from fem_ks.kohn_sham.minimise.active_space import ActiveSpace
from fem_ks.linalg.blocks.spinors import add_partners, split_pairs
from fem_ks.linalg.dense.algebra import choose_pairs, contract_components, expand_to_components
from fem_ks.occupations.ensembles import Ensembles, join

_SCALE = 2**0.5  # of the even columns, so that a vector has its matrix's norm


class KramersEnsembles(Ensembles):
    """A matrix of n states is still n² real numbers."""

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        return [add_partners(each.view(complex) / _SCALE) for each in super().split(x)]

    def join(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return _SCALE * join([as_real(m[:, ::2].astype(complex, order="C")) for m in matrices])

    def represent(self, turn: Array) -> Array:
        before = replace(self, sizes=(turn.shape[1],))
        units = (before.split(unit)[0] for unit in np.eye(turn.shape[1] ** 2))
        images = [self.join([turn @ unit @ turn.conj().T]) for unit in units]
        return np.reshape(images, (turn.shape[1] ** 2, len(turn) ** 2)).T


class KramersSpace(ActiveSpace):
    """Its fields are the real components of the first of each pair."""

    _ensembles_type = KramersEnsembles

    def _list_functions(self, block: Array) -> Array:
        return split_pairs(block)

    def _to_functions(self, matrix: Array) -> Array:
        return 2 * expand_to_components(matrix)

    def _to_states(self, matrix: Array) -> Array:
        return contract_components(matrix)

    def _multiply_states(self, values: Array) -> tuple[Array, Indices, Array]:
        count = len(values) // 4
        parts = values.reshape(2, count, 2, values.shape[1])
        up, down = parts[:, :, 0] + 1j * parts[:, :, 1]
        i, j = np.triu_indices(count)
        products = np.empty((2, 2, len(i), values.shape[1]), values.dtype)
        for row, (a, b) in enumerate(zip(i, j, strict=True)):
            same = up[a].conj() * up[b] + down[a].conj() * down[b]
            with_partner = up[a] * down[b] - down[a] * up[b]
            products[:, :, row] = [[each.real, each.imag] for each in (same, with_partner)]
        products *= _SCALE
        place, signs = np.empty((count, 2, count, 2), dtype=int), np.ones((count, 2, count, 2))
        rows = np.arange(4 * len(i)).reshape(2, 2, len(i)).transpose(2, 0, 1)
        place[i, :, j] = place[j, :, i] = rows
        signs[j, :, i] = [[1, -1], [-1, -1]]  # a quaternion's conjugate
        return products.reshape(4 * len(i), values.shape[1]), place, signs

    def _diagonalise(self, gamma: Array, levels: Array) -> tuple[Array, Array]:
        shares, rotation = super()._diagonalise(gamma, levels)
        chosen, paired = choose_pairs(rotation, np.eye(len(rotation)))
        return shares[chosen].repeat(2), paired
