"""Blocks of two-component spinors. Nothing here communicates by itself.

Such a block is complex, with shape (2·rows, states), and its row 2r + σ is the spin σ of row r.
Its *components* are the same numbers as a block of scalar functions, on which all that ignores spin
acts as it is. At Γ they are real: each state's real and imaginary parts get a column each.

Time reversal is K(↑, ↓) = (−↓*, ↑*). A *paired* block has Kψ in the column after each ψ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.folding import as_real


def split_spinors(block: Array, is_real: bool = True) -> Array:
    """Give a block's components: all of spin up, and then all of spin down."""
    components = np.ascontiguousarray(block).reshape(len(block) // 2, 2 * block.shape[1])
    return as_real(components) if is_real else components


def join_spinors(components: Array) -> Array:
    """Give the block that has some components."""
    block = np.ascontiguousarray(components).view(np.result_type(components, np.complex64))
    return block.reshape(2 * len(block), block.shape[1] // 2)


def split_pairs(block: Array) -> Array:
    """Give the real components of the first of each pair in a paired block at Γ."""
    return split_spinors(block[:, ::2])


def join_pairs(components: Array) -> Array:
    """Give the paired block that has such components."""
    return add_partners(join_spinors(components))


def spread_over_components(values: Array, is_real: bool = True) -> Array:
    """Give each component the value of its state."""
    return np.tile(values.repeat(1 + is_real), 2)


def measure_spinors(values: Array) -> Array:
    """Give each state's magnitude from its real components' values; shape (components, points)."""
    return np.sqrt(np.sum(values.reshape(2, len(values) // 4, 2, -1) ** 2, axis=(0, 2)))


def add_partners(block: Array) -> Array:
    """Give the paired block that has some spinors in its even columns."""
    paired = block.repeat(2, axis=1)
    paired[::2, 1::2], paired[1::2, 1::2] = -block[1::2].conj(), block[::2].conj()
    return paired


def orient_pairs(block: Array, measure: Callable[[Array], Array]) -> Array:
    """Replace each spinor by a combination of it and its partner that a measure decides.

    The result does not depend on which member of a Kramers pair an eigensolver has picked.

    Args:
        measure: A linear function, of no symmetry, that gives a number for each column.
    """
    paired = add_partners(block)
    weights = measure(paired).conj().reshape(-1, 2) + [1e-9, 0]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return block * weights[:, 0] + paired[:, 1::2] * weights[:, 1]


def give_both_spins(block: Array, is_paired: bool) -> Array:
    """Give two spinors for each scalar function."""
    spinors = np.zeros((2 * len(block), 2 * block.shape[1]), complex)
    spinors[::2, ::2], spinors[1::2, 1::2] = block, block.conj() if is_paired else block
    return spinors


@dataclass(frozen=True)
class OnSpinors:
    """An operator on components, as a matrix that multiplies spinors."""

    operator: Callable[[Array], Array]
    is_real: bool = True

    def __matmul__(self, block: Array) -> Array:
        return join_spinors(self.operator(split_spinors(block, self.is_real)))


@dataclass(frozen=True, eq=False)
class SpinCoupling:
    """The reverse: a Hermitian matrix on spinors, as the D of a low-rank update on components."""

    matrix: Array
    __array_ufunc__ = None  # so that an array leaves its product with this to `__rmatmul__`

    def __len__(self) -> int:
        return len(self.matrix) // 2

    def __matmul__(self, components: Array) -> Array:
        return split_spinors(self.matrix @ join_spinors(components), np.isrealobj(components))

    def __rmatmul__(self, rows: Array) -> Array:
        """Act on components that are given as rows, as a real symmetric D does from the right."""
        return (self @ rows.T).T
