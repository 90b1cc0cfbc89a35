"""Model cores that give GTH potentials the spin polarisation energy of the all-electron atom.

A GTH potential is fitted to an unpolarised atom, and has no core density. So it overrates what an
open shell gains by polarising, and a bond that pairs those spins comes out too weak: by 17 kcal/mol
in Cr₂. A model core damps that gain (Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982)). Its
potential in the unpolarised atom is taken out of the local part, so that atom stays as it was.
"""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.radial.screening import Interaction, compute_screening
from fem_ks.xc.functional import Functional

WITH_CORE = "+core"  # ends the name of such a potential
# By element and valence, a Gaussian's height in bohr⁻³ and its width in bohr, as fitted to the free
# atom by benchmarks/model_cores.py. Beside it are the error and the true gain, in kcal/mol.
_CORES = {
    ("Ti", 12): (0.424, 0.81),  # 1.4 of 17
    ("V", 13): (0.608, 0.73),  # 3.5 of 42
    ("Cr", 14): (0.556, 0.76),  # 8.5 of 126
    ("Mn", 15): (1.19, 0.61),  # 10.8 of 127
    ("Fe", 16): (1.48, 0.57),  # 6.5 of 85
    ("Co", 17): (1.72, 0.54),  # 3.4 of 50
    ("Ni", 18): (2.03, 0.51),  # 1.6 of 23
    ("Ce", 12): (28.2, 0.58),  # 22.8 of 8
    ("Pr", 13): (16.4, 0.64),  # 87.8 of 31
    ("Nd", 14): (23.4, 0.59),  # 133.5 of 58
    ("Pm", 15): (28.8, 0.56),  # 183.9 of 93
    ("Sm", 16): (32.8, 0.54),  # 238.1 of 138
    ("Eu", 17): (37.9, 0.52),  # 302.9 of 193
    ("Gd", 18): (59.9, 0.47),  # 319.8 of 226
    ("Dy", 20): (47.3, 0.48),  # 72.9 of 67
    ("Ho", 21): (55.2, 0.46),  # 38.6 of 39
    ("Er", 22): (58.5, 0.45),  # 16.2 of 17
    ("Tm", 23): (62.6, 0.44),  # 3.9 of 4
}
_SHAPES, _LEVELS_WEIGHT = 5, 30.0  # Gaussians times powers; the levels then stay within 4e-4 Ha
_NEIGHBOUR = 10.0  # weighs the tail; with ripples of 1e-3 Ha there, Cr₂ is off by 3 kcal/mol
_TOLERANCE = 1e-7  # Ha; a restart must come to the very same table


def mend_polarisation(pseudo: Pseudopotential, functional: Functional) -> Pseudopotential:
    """Give a built-in GTH potential its core, if it needs one and the functional can take one.

    Exact exchange does not feel a core, and what one does to a meta-GGA is no local potential.
    """
    core = _CORES.get((pseudo.symbol, round(pseudo.z_valence)))
    if not core or functional.is_meta or functional.parts in ((), ("HF",)):
        return pseudo
    return add_model_core(pseudo, functional, *core)


def add_model_core(
    pseudo: Pseudopotential, functional: Functional, height: float, width: float
) -> Pseudopotential:
    """Add a Gaussian core in a way that leaves the unpolarised atom as it is."""
    atom = solve_free_atom(pseudo, functional, tolerance=_TOLERANCE)
    basis, density = atom.basis, atom.scf.density
    orbitals = np.array([each.coefficients for each in atom.orbitals])
    slope, core = basis.differentiate(density), height * np.exp(-((basis.r / width) ** 2))
    without, with_core = (
        compute_screening(basis, density, slope, Interaction(functional, each)).xc[0]
        for each in (None, np.array([core, -2 * basis.r / width**2 * core]))
    )
    # A GGA's potential has ripples that no orbital feels, but a quadrature would have to follow.
    # So the change is fitted where its own or a neighbour's are, and above all in the levels.
    shares = basis.weights * basis.at_quadrature(orbitals) ** 2
    tests = np.vstack(
        [
            np.diag(np.sqrt(shares.sum(axis=0) + _NEIGHBOUR * basis.weights * basis.r**4)),
            _LEVELS_WEIGHT * shares,
        ]
    )
    shapes = _tabulate_shapes(basis.r / width)
    factors = np.linalg.lstsq(tests @ shapes, tests @ (without - with_core))[0]
    return replace(
        pseudo,
        local=pseudo.local + _tabulate_shapes(pseudo.r / width) @ factors,
        core_density=height * np.exp(-((pseudo.r / width) ** 2)),
        source=pseudo.source + WITH_CORE,
    )


def _tabulate_shapes(x: Array) -> Array:
    return np.exp(-(x[:, None] ** 2)) * x[:, None] ** (2 * np.arange(_SHAPES))
