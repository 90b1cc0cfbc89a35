"""The dispersion correction of ωB97X-D: E = −Σ_{A<B} C₆ / (R⁶ (1 + 6 (R₀/R)¹²)).

Chai and Head-Gordon, Phys. Chem. Chem. Phys. 10, 6615 (2008). C₆ is the geometric mean of the
atoms', and R₀ the sum of their radii, from Grimme, J. Comput. Chem. 27, 1787 (2006).
"""

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.units import ANGSTROM_PER_BOHR, KJ_MOL_PER_HARTREE

LAST_ELEMENT = 54
# In J nm⁶/mol and in Å, from hydrogen on. A row's transition metals have one value.
_C6 = (
    *(0.14, 0.08, 1.61, 1.61, 3.13, 1.75, 1.23, 0.70, 0.75, 0.63),
    *(5.71, 5.71, 10.79, 9.23, 7.84, 5.57, 5.07, 4.61),
    *(*12 * [10.80], 16.99, 17.10, 16.37, 12.64, 12.47, 12.01),
    *(*12 * [24.67], 37.32, 38.71, 38.44, 31.74, 31.50, 29.99),
)
_RADII = (
    *(1.001, 1.012, 0.825, 1.408, 1.485, 1.452, 1.397, 1.342, 1.287, 1.243),
    *(1.144, 1.364, 1.639, 1.716, 1.705, 1.683, 1.639, 1.595),
    *(1.485, 1.474, *10 * [1.562], 1.650, 1.727, 1.760, 1.771, 1.749, 1.727),
    *(1.628, 1.606, *10 * [1.639], 1.672, 1.804, 1.881, 1.892, 1.892, 1.881),
)
_C6_UNIT = (10 / ANGSTROM_PER_BOHR) ** 6 / (1000 * KJ_MOL_PER_HARTREE)


def sum_pairs(numbers: Indices, positions: Array) -> tuple[float, Array, Array]:
    """Give a molecule's energy, its gradient and its virial."""
    roots, radii = np.sqrt(_C6)[numbers - 1], np.array(_RADII)[numbers - 1] / ANGSTROM_PER_BOHR
    offsets = positions[:, None] - positions
    R = np.linalg.norm(offsets, axis=2) + np.diag(np.full(len(numbers), np.inf))
    damping = 6 * ((radii + radii[:, None]) / R) ** 12
    pairs = -_C6_UNIT * np.outer(roots, roots) / (R**6 * (1 + damping))
    slopes = pairs / R**2 * (12 * damping / (1 + damping) - 6)
    gradient = np.einsum("ab,abi->ai", slopes, offsets)
    return float(pairs.sum()) / 2, gradient, positions.T @ gradient
