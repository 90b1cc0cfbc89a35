"""The matrix of ∫ stiffness ∇u·∇v + mass u v, for a stiffness that varies within some cells.

There the gradient's expansion is multiplied by the stiffness's own matrix between the terms. That
is the same for all three directions, and is a fifth of the size of the cell's matrix.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property

import basix
import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.space.cell_matrices import Layout
from fem_ks.fem.space.cells import Cells
from fem_ks.fem.space.lagrange import (
    LagrangeSpace,
    expand_slopes,
    integrate_products,
    tabulate_rule,
)
from fem_ks.fem.space.laplacian import BATCH, Laplacian
from fem_ks.fem.space.rules import Rule

_UNIFORM = 1e-7  # the rounding of the weights, which are in single precision


@dataclass(frozen=True, eq=False)
class Variation:
    """A factor on the stiffness of some tetrahedra, at a rule's points; shape (cells, points)."""

    cells: Indices
    values: Array
    rule: Rule
    _weights: dict[int, Array] = field(default_factory=dict, init=False)

    def integrate(self, degree: int) -> Array:
        """Give the kernel's ``weights`` for a space's degree."""
        if degree not in self._weights:
            padded = np.ones((len(self.cells) + -len(self.cells) % BATCH, len(self.rule.weights)))
            padded[: len(self.cells)] = self.values
            batches = padded.astype(np.float32).reshape(-1, BATCH, padded.shape[1])
            self._weights[degree] = _multiply_terms(degree - 1, self.rule) @ batches.swapaxes(1, 2)
        return self._weights[degree]


def find_variation(cells: Indices, values: Array, rule: Rule) -> tuple[Array, Variation]:
    """Part some cells' values at a rule's points into a number for each, and a factor on that."""
    least = values.min(axis=1)  # which is a nucleus's, where the least excess would cost much
    varies = values.max(axis=1) > (1 + _UNIFORM) * least
    return np.where(varies, 1.0, least), Variation(cells[varies], values[varies], rule)


class WeightedLaplacian(Laplacian):
    """Its layout has the variation's cells first.

    Args:
        stiffness, mass: Of each cell.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        cells: Cells,
        stiffness: Array,
        mass: Array,
        variation: Variation,
        dtype: type,
    ) -> None:
        order = np.r_[variation.cells, np.setdiff1d(np.arange(len(cells)), variation.cells)]
        layout = Layout(space.dofs[order].ravel(), np.full(len(order), space.nodes), space.size)
        tables = integrate_products(space.degree), expand_slopes(space.degree, 3)
        coefficients = stiffness[order], mass[order]
        super().__init__(layout, Cells(cells.corners[order]), *tables, *coefficients, dtype)
        self._weights = variation.integrate(space.degree)
        self._variation, self._degree = variation, space.degree

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        values: Array = np.tensordot(self._factors, self._products, 1)
        values[: len(self._variation.cells)] += self._integrate_excess("aip,bjp->pabij")
        return values.ravel()

    def add_product(self, block: Array, out: Array) -> None:
        if block.shape[1] == 1:
            super().add_product(block, out)
            return
        for column in range(block.shape[1]):
            out[:, column] += (self @ block[:, [column]])[:, 0]

    def diagonal(self, rows: int) -> Array:
        excess = self._integrate_excess("aip,bip->pabi").ravel()
        added = np.bincount(self.layout.rows[: len(excess)], excess, rows)
        return super().diagonal(rows) + added[:, None]

    def _integrate_excess(self, pattern: str) -> Array:
        """What the variation adds to some products of the slopes, in each of its cells."""
        rule, count = self._variation.rule, len(self._variation.cells)
        slopes = tabulate_rule(self._degree, rule)[1:]
        products = np.einsum(pattern, slopes * rule.weights, slopes)
        products = products.reshape(len(products), 9, *products.shape[3:])
        integrals = np.tensordot(self._variation.values - 1, products, 1)
        return np.einsum("ck,ck...->c...", self._factors[:count, 1:], integrals)


@cache
def _multiply_terms(degree: int, rule: Rule) -> Array:
    """The weighted products of each orthonormal polynomial with those up to it; (pairs, points)."""
    kind, cell = basix.PolynomialType.legendre, basix.CellType.tetrahedron
    terms = basix.tabulate_polynomials(kind, cell, degree, rule.points)
    rows, columns = np.tril_indices(len(terms))
    return (terms[rows] * terms[columns] * rule.weights).astype(np.float32)
