"""The matrix of ∫ stiffness ∇u·∇v + mass u v on a Lagrange space, stored only if that pays.

One vector's product with stored matrices waits for memory. It is faster to expand the vector's
gradient in orthonormal polynomials on the reference cell, apply each cell's metric, and go back.
For a block, each cell's matrix is formed as it is needed, until there have been enough of those.
"""

from copy import copy
from functools import cached_property

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.cells import Cells
from fem_ks.kernels import call_kernel

_MOST_UNSTORED = 8  # products with blocks; Poisson's multipoles and the error estimate take 4
BATCH = 48  # cells, as in the kernel


class Laplacian(CellMatrices):
    """Its `values` are computed when they are first needed.

    Args:
        products: The reference cell's ∫ ∂_a N_i ∂_b N_j, with ∂_0 N = N.
        slopes: The coefficients of ∂_a N_i in orthonormal polynomials; shape (dim, terms, nodes).
        stiffness, mass: One for all cells, or one for each.
    """

    _weights: Array = np.zeros((0, 0, BATCH), np.float32)  # see `WeightedLaplacian`

    def __init__(
        self,
        layout: Layout,
        cells: Cells,
        products: Array,
        slopes: Array,
        stiffness: Array | float,
        mass: Array | float,
        dtype: type,
    ) -> None:
        gradients = cells.hat_gradients[:, 1:]
        metrics = (gradients @ gradients.transpose(0, 2, 1)).reshape(-1, cells.dim**2)
        metrics *= np.reshape(stiffness, (-1, 1))
        factors = np.c_[np.full(len(cells), mass), metrics] * cells.determinants[:, None]
        self.layout, self.dtype = layout, dtype
        self._factors: Array = factors.astype(dtype)
        self._products = np.concatenate([products[0, :1], *products[1:, 1:]])  # one for each factor
        self._slopes, self._has_mass = slopes, bool(np.any(mass))
        self._single, self._blocks = None, 0

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        """The cells' matrices, one after another."""
        products: Array = self._products.reshape(len(self._products), -1).astype(self.dtype)
        return (self._factors @ products).ravel()

    def __neg__(self) -> "Laplacian":
        negative = copy(self)
        vars(negative).pop("values", None)
        negative._factors, negative._single = -self._factors, None
        return negative

    def add_product(self, block: Array, out: Array) -> None:
        self._blocks += (is_block := block.shape[1] != 1)
        if len(self._slopes) == 2 or (is_block and self._blocks > _MOST_UNSTORED):
            super().add_product(block, out)
            return
        real, block = block.dtype, np.ascontiguousarray(block)
        factors = self._factors.astype(real, copy=False)
        common = {"layout": self.layout.struct, "factors": factors, "block": block, "out": out}
        if is_block:
            call_kernel("apply_sums", real, products=self._products.astype(real), **common)
        else:
            tables = {"slopes": self._slopes.astype(real), "mass": self._products[0].astype(real)}
            tables["weights"] = self._weights
            call_kernel("apply_laplacian", real, **tables, has_mass=self._has_mass, **common)

    def diagonal(self, rows: int) -> Array:
        entries = self._factors @ np.einsum("kii->ki", self._products)
        return np.bincount(self.layout.rows, entries.ravel(), rows).astype(float)[:, None]
