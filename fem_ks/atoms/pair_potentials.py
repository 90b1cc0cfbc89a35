"""Functions to enrich the pairs' potentials with: those of the products of a free atom's shells.

Unlike the Hartree term, a pair has no free atom taken out, so polynomials alone would not do.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from fem_ks.atoms.neutral_atom import fade
from fem_ks.core.arrays import Array
from fem_ks.fem.space.radial_table import L_MAX, RadialTable
from fem_ks.pseudo.free_atom.atom import FreeAtom
from fem_ks.pseudo.free_atom.responses import RadialState

_REACH = 40.0  # bohr; far beyond the cells that are enriched
_FAINTEST = 1e-4  # Ha; the polynomials get a potential with less energy than this nearly right


def tabulate_products(
    atom: FreeAtom, states: Sequence[RadialState], shares: Sequence[float]
) -> list[tuple[RadialTable, Array]]:
    """Give the principal potentials for each angular momentum, as a table.

    Args:
        shares: How full each state is expected to be, from 0 to 1.

    Returns:
        Each table, with the exchange energy of each of its functions for unit ½ ∫ |∇V|².
    """
    basis, r = atom.basis, atom.basis.r
    values = basis.at_quadrature(np.array([state.coefficients for state in states]))
    tables = []
    for L in range(2 * L_MAX + 1):
        products = [
            np.sqrt((2 - (i == j)) * shares[i] * shares[j] * coupling) * values[i] * values[j]
            for i, j in combinations_with_replacement(range(len(states)), 2)
            if (coupling := _couple(states[i].l, states[j].l, L))
        ]
        if not products:
            continue
        potentials = np.array([_solve_poisson(atom, product, L) for product in products])
        gram = np.array(products) * basis.weights @ potentials.T
        energies, axes = np.linalg.eigh((gram + gram.T) / 2)
        if not (kept := axes[:, energies > _FAINTEST].T @ potentials).size:
            continue

        def radial(x: Array, kept: Array = kept) -> Array:
            return basis.interpolate(kept, x) * fade(x, 0.7 * _REACH, _REACH)

        table = RadialTable(radial, [L] * len(kept), min(_REACH, r[-1]))
        tables.append((table, np.full(table.size, 1 / (2 * np.pi))))
    return tables


def _couple(l1: int, l2: int, L: int) -> float:
    """The sum over m₁ and m₂ of (∫ Y_l₁m₁ Y_l₂m₂ Y_LM)², from the 3j symbol's closed form."""
    g, is_odd = divmod(l1 + l2 + L, 2)
    if is_odd or g < max(l1, l2, L):
        return 0.0
    a, b, c = (comb(2 * (g - l), g - l) for l in (l1, l2, L))
    return (2 * l1 + 1) * (2 * l2 + 1) / (4 * np.pi) * a * b * c / (comb(2 * g, g) * (2 * g + 1))


def _solve_poisson(atom: FreeAtom, product: Array, L: int) -> Array:
    """V of the charge product/r² · Y_LM: the weak form for rV, and the tail that the wall cuts."""
    basis, r = atom.basis, atom.basis.r
    inside = np.linalg.solve(basis.kinetic(L), 2 * np.pi * basis.load(product / r))
    moment = 4 * np.pi / (2 * L + 1) * basis.weights @ (product * r**L)
    return basis.at_quadrature(inside) / r + moment * r**L / basis.radius ** (2 * L + 1)
