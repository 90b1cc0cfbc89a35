"""Fit the model cores of fem_ks/pseudo/transforms/model_core.py, and print that table.

    python benchmarks/model_cores.py

Each core's height gives the GTH atom the spin polarisation energy of the scalar-relativistic atom
with all its electrons. Both are spherical, in PBE. No molecule enters.
"""

import numpy as np
from ase.data import chemical_symbols
from scipy.optimize import brentq

from fem_ks import solve_atom
from fem_ks.core.units import KCAL_MOL_PER_HARTREE
from fem_ks.pseudo.choice.built_in import load_gth
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.free_atom.responses import measure_radius
from fem_ks.pseudo.free_atom.valence import count_nodes
from fem_ks.pseudo.transforms.model_core import add_model_core
from fem_ks.radial.configuration import find_ground_state
from fem_ks.radial.scf import iterate_to_self_consistency
from fem_ks.radial.screening import Interaction
from fem_ks.xc.functional import create_functional

PBE = create_functional("pbe")
HARMLESS = 1.0  # kcal/mol; a bond between two such atoms is off by twice as much
WIDTH = 0.5  # of the open shell's mean radius


def solve_pseudo_atom(pseudo):
    """In the configuration of the atom with all its electrons."""
    valence = {(shell.n, shell.l) for shell in pseudo.shells}
    shells = [s for s in find_ground_state(pseudo.symbol) if (s.n, s.l) in valence]
    return solve_free_atom(pseudo, PBE, shells, tolerance=1e-6)


def measure_polarisation(pseudo):
    """What the pseudo-atom gains by filling spin up first, in kcal/mol."""
    atom = solve_pseudo_atom(pseudo)

    def solve_orbitals(potentials):
        energy, density = 0.0, np.zeros_like(potentials)
        for spin, potential in enumerate(potentials):
            for shell in atom.orbitals:
                up, place = min(shell.occupation, 2 * shell.l + 1), count_nodes(pseudo, shell)
                held = shell.occupation - up if spin else up
                levels, states = atom.ion.solve(shell.l, potential)
                energy += held * levels[place]
                density[spin] += held * atom.basis.at_quadrature(states[place]) ** 2
        return energy, density, atom.basis.differentiate(density)

    interaction, guess = Interaction(PBE, atom.ion.core), atom.scf.potential.repeat(2, axis=0)
    polarised = iterate_to_self_consistency(
        atom.basis, interaction, solve_orbitals, guess, tolerance=1e-4
    )
    return (atom.total_energy - polarised.total_energy) * KCAL_MOL_PER_HARTREE


def fit_core(symbol):
    pseudo, options = load_gth(symbol), {"xc": "pbe", "relativity": "scalar", "accuracy": 1e-5}
    paired, polarised = (solve_atom(symbol, spin_polarized=x, **options) for x in (False, True))
    exact = (paired.total_energy - polarised.total_energy) * KCAL_MOL_PER_HARTREE
    if (error := measure_polarisation(pseudo) - exact) < HARMLESS:
        return
    atom = solve_pseudo_atom(pseudo)
    shell = max((o for o in atom.orbitals if 0 < o.occupation < 4 * o.l + 2), key=lambda o: o.l)
    width = round(WIDTH * measure_radius(atom, shell), 2)

    def find_error(logarithm):
        return measure_polarisation(add_model_core(pseudo, PBE, 10**logarithm, width)) - exact

    height = 10 ** brentq(find_error, -1.5, 1.9, xtol=1e-3)
    key = f'("{symbol}", {pseudo.z_valence:.0f})'
    print(f"    {key}: ({height:.3g}, {width}),  # {error:.1f} of {exact:.0f}", flush=True)


if __name__ == "__main__":
    # The 3d and 4f shells. Elsewhere the error is small, and so wide a core would reach into bonds.
    for element in (*chemical_symbols[21:30], *chemical_symbols[58:70]):
        fit_core(element)
