"""Which pairs of localised orbitals matter, and in which cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.kernels import Struct, call_kernel

PAIRS_AT_ONCE = 96
# bohr⁻¹: a distant pair's (ij|ij) over the square of its overlap; about 0.1 in hydrocarbons.
_REPULSION = 0.1
_BOND = 0.1  # bohr⁻³; ∫ φ⁴ of their bonds. A core makes its pairs as much denser as it is itself.
_CELL_SHARE = 1e-5  # of one orbital's tolerance: the most that a pair may lose in a cell


@dataclass(frozen=True, eq=False)
class Batch:
    """Some pairs. Nothing communicates.

    Attributes:
        members: Their orbitals; shape (pairs, 2).
        weights: The factor of each pair's (ij|ij) in Σᵢⱼ fᵢ fⱼ (ij|ij).
    """

    members: Indices
    weights: Array
    _struct: Struct
    _size: int

    def load(self) -> Array:
        """Integrate their products with the basis, as a partial block."""
        loads = np.zeros((self._size, len(self.members)), np.float32)
        call_kernel("load_pairs", batch=self._struct, out=loads)
        return loads

    def multiply(self, values: Array) -> Array:
        """Give their products at the points."""
        products = np.empty((len(self.members), values.shape[1]), values.dtype)
        for (i, j), product in zip(self.members, products, strict=True):
            np.multiply(values[i], values[j], out=product)
        return products

    def apply(self, potentials: Array, shares: Array, images: Array) -> None:
        """Add their part of −Σⱼ fⱼ Vᵢⱼ φⱼ to each orbital's row of ``images``."""
        call_kernel(
            "apply_pairs", batch=self._struct, potentials=potentials, shares=shares, images=images
        )


def measure_in_cells(basis: EnrichedBasis, values: Array) -> Array:
    """Give the norm of each orbital in each cell; shape (cells, orbitals)."""
    squares = [basis.quadrature.integrate_cells(row**2) for row in values]
    return np.sqrt(np.reshape(squares, (len(values), -1))).T.astype(np.float32)


def create_batch(
    basis: EnrichedBasis, values: Array, members: Indices, is_active: Mask, weights: Array
) -> Batch:
    """``is_active`` has the cells in which each pair matters; shape (cells, pairs)."""
    active, members = is_active.astype(np.int64, order="C"), np.ascontiguousarray(members)
    struct = Struct("Pairs", basis=basis.struct, values=values, members=members, is_active=active)
    return Batch(members, weights, struct, basis.size)


class Pairs:
    """The pairs of some orbitals, less the distant ones. Its construction is collective.

    Args:
        basis: That of their potentials.
        values: The orbitals at the points, in single precision.
        shares: How full each is. Only pairs of full ones are ever left out.
        tolerance: The part of Σᵢⱼ (ij|ij) that may be left out, in Ha.
        earlier: The members for nearly the same orbitals. They stay, or the loop might cycle.

    Attributes:
        members: Shape (pairs, 2).
    """

    def __init__(
        self,
        basis: EnrichedBasis,
        values: Array,
        shares: Array,
        tolerance: float,
        earlier: Indices | None = None,
    ) -> None:
        self._basis, self.values, self.shares, self._tolerance = (
            basis,
            values,
            shares,
            tolerance / max(len(values), 1),
        )
        quadrature, self._norms = basis.quadrature, measure_in_cells(basis, values)
        # By Schwarz's inequality in each cell, this is at least ∫ |φᵢ φⱼ|.
        self._overlaps = sum_over_ranks(basis.comm, self._norms.T @ self._norms)
        fourths = np.array([np.square(row**2) @ quadrature.weights for row in values])
        tightness = np.cbrt(np.maximum(sum_over_ranks(basis.comm, fourths) / _BOND, 1))
        self._repulsions = _REPULSION * np.maximum.outer(tightness, tightness)
        self._sizes = self._repulsions * self._overlaps**2
        i, j = np.triu_indices(len(values))
        is_optional = (shares[i] == 1) & (shares[j] == 1) & (i != j)
        if earlier is not None:
            is_optional &= ~np.isin(i + 1j * j, earlier @ [1, 1j])
        sizes = np.where(is_optional, 2 * self._sizes[i, j], np.inf)
        order = np.argsort(sizes, kind="stable")
        is_dropped = np.zeros(len(i), dtype=bool)
        is_dropped[order] = np.cumsum(sizes[order]) < tolerance
        self._dropped = float(sizes[is_dropped].sum())
        self.members: Indices = np.column_stack([i, j])[
            ~is_dropped & ((shares[i] != 0) | (shares[j] != 0))
        ]

    def __iter__(self) -> Iterator[Batch]:
        # In square tiles, a batch's pairs share their orbitals and so their cells.
        tiles = self.members // round(np.sqrt(PAIRS_AT_ONCE))
        ordered = self.members[np.lexsort(tiles.T)]
        for members in np.array_split(ordered, max(-(-len(ordered) // PAIRS_AT_ONCE), 1)):
            if len(members):
                yield self._create_batch(members)

    def weigh(self, members: Indices) -> Array:
        """Give `Batch.weights`."""
        i, j = members.T
        return (2 - (i == j)) * self.shares[i] * self.shares[j]

    def estimate_dropped(self, members: Indices, energies: Array) -> float:
        """Give what those left out would add to Σᵢⱼ (ij|ij), by the most distant of the others."""
        if not self._dropped:
            return 0.0
        sizes = self._sizes[tuple(members.T)]
        is_full = np.all(self.shares[members] == 1, axis=1)
        distant = np.flatnonzero(is_full)[np.argsort(sizes[is_full])[: 1 + len(sizes) // 10]]
        return self._dropped * float(energies[distant].sum() / sizes[distant].sum())

    def estimate_skipped(self) -> float:
        """Likewise for the cells that each pair skips. Collective."""
        total = 0.0
        for batch in self:
            losses, is_active = self._weigh_cells(batch.members)
            total += 2 * float(np.sum(losses * ~is_active, axis=0) @ abs(batch.weights))
        return float(sum_over_ranks(self._basis.comm, total))

    def _weigh_cells(self, members: Indices) -> tuple[Array, Mask]:
        """About each cell's share of each pair's (ij|ij), and whether that is worth having."""
        i, j = members.T
        felt = (self._repulsions[i, j] * self._overlaps[i, j]).astype(np.float32)
        losses = self._norms[:, i] * self._norms[:, j] * felt
        return losses, losses > _CELL_SHARE * self._tolerance

    def _create_batch(self, members: Indices) -> Batch:
        _, is_active = self._weigh_cells(members)
        return create_batch(self._basis, self.values, members, is_active, self.weigh(members))
