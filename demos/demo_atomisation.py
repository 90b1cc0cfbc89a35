# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Atomisation energies, with all electrons
#
# The energy that takes a molecule apart is the textbook test of a functional: the LSD overbinds,
# and PBE mends most of that. We use experimental geometries, and let the atoms be non-spherical by
# occupying their open shells with whole electrons. The published values, in kcal/mol, are those of
# Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996).
#
# `python demo_atomisation.py all` does all six molecules; by default it does two.

# +
import sys
from functools import cache

import numpy as np
from ase import Atoms
from ase.units import Hartree, kcal, mol
from mpi4py import MPI

from fem_ks import solve_kohn_sham


def chain(formula, *bonds):
    return Atoms(formula, [(0, 0, z) for z in np.cumsum([0, *bonds])])


def ethylene(cc=1.339, ch=1.086, hch=117.6):
    y, z = ch * np.sin(np.radians(hch / 2)), cc / 2 + ch * np.cos(np.radians(hch / 2))
    hydrogens = [(0, a * y, b * z) for a in (1, -1) for b in (1, -1)]
    return Atoms("C2H4", [(0, 0, cc / 2), (0, 0, -cc / 2), *hydrogens])


# Geometry in Å, then the published LSD and PBE values.
MOLECULES = {
    "H2": (chain("H2", 0.7414), 113, 105),
    "LiH": (chain("LiH", 1.5949), 60, 52),
    "Li2": (chain("Li2", 2.673), 23, 19),
    "C2H4": (ethylene(), 633, 571),
    "CO": (chain("CO", 1.1283), 299, 269),
    "HCN": (chain("HCN", 1.0655, 1.1532), 361, 326),
}
UNPAIRED = {"H": 1, "Li": 1, "C": 2, "N": 3, "O": 2}


def energy(atoms, xc, spin=0):
    result = solve_kohn_sham(atoms, xc=xc, pseudo="all-electron", spin=spin, smearing="none")
    assert result.converged
    return result.total_energy * Hartree / (kcal / mol)


@cache
def atom_energy(symbol, xc):
    return energy(Atoms(symbol), xc, UNPAIRED[symbol])


for name in MOLECULES if "all" in sys.argv else ("H2", "LiH"):
    atoms, *published = MOLECULES[name]
    for xc, expected in zip(("lda", "pbe"), published, strict=True):
        binding = sum(atom_energy(symbol, xc) for symbol in atoms.symbols) - energy(atoms, xc)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{name:<5}{xc:<4}{binding:7.1f} kcal/mol; published {expected}", flush=True)
        assert abs(binding - expected) < 3
# -
