"""Fock's exchange operator in a spherical atom.

With q_b electrons of one spin spread evenly over the m of each shell b, it acts on that spin as

    (K P)(r) = −Σ_b q_b Σₖ (l k l_b; 0 0 0)² P_b(r) ∫ vₖ(r, r′) P_b(r′) P(r′) dr′.
"""

from collections.abc import Sequence
from math import comb

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.radial.basis import RadialBasis
from fem_ks.radial.multipoles import tabulate_multipole
from fem_ks.xc.functional import Kernel


class Exchange:
    """The exchange operator of some shells, in a basis.

    Args:
        basis: The elements.
        kernel: The interaction.
        ls: Each shell's angular momentum.
        electrons: The q_b of each spin and shell; shape (spins, shells).
        holes: How much of its own charge an electron in each shell is spared, shaped likewise.
            By default q_b/(2l + 1), as in the formula, which is all of it only in a full shell.
    """

    def __init__(
        self,
        basis: RadialBasis,
        kernel: Kernel,
        ls: Sequence[int],
        electrons: Array,
        holes: Array | None = None,
    ) -> None:
        self._basis, self._kernel, self._ls = basis, kernel, np.array(ls)
        self._electrons, self._holes = electrons, holes
        self._multipoles: dict[int, Array] = {}

    def assemble(self, l: int, spin: int, orbitals: Array) -> Array:
        """Give K's matrix for one l and spin, from the shells' P at the quadrature points."""
        basis = self._basis
        integrand = np.zeros((len(basis.r),) * 2)
        for k in range(l + self._ls.max() + 1):
            weights = self._electrons[spin] * [_square_3j(l, k, int(other)) for other in self._ls]
            if k == 0 and self._holes is not None:
                weights = self._holes[spin] * (self._ls == l)
            if weights.any():
                if k not in self._multipoles:
                    self._multipoles[k] = tabulate_multipole(basis, self._kernel, k)
                integrand -= self._multipoles[k] * ((orbitals.T * weights) @ orbitals)
        return basis.load(basis.load(integrand).T)


def _square_3j(a: int, b: int, c: int) -> float:
    """The square of Wigner's symbol (a b c; 0 0 0)."""
    half, is_odd = divmod(a + b + c, 2)
    if is_odd or half < max(a, b, c):
        return 0.0
    x, y, z, whole = (comb(2 * n, n) for n in (half - a, half - b, half - c, half))
    return x * y * z / whole / (2 * half + 1)
