"""What a pseudopotential does to bond energies, against all electrons with ZORA.

    python benchmarks accuracy gth_bonds [--pseudo SOURCE,...] [ELEMENT ...]

Each element is bonded to hydrogen, to oxygen or fluorine, and to itself, in PBE. The light partner
has all its electrons in both runs. A small smearing keeps both runs in the same state.
"""

import argparse
from functools import cache

from ase import Atoms

from fem_ks import solve_kohn_sham
from fem_ks.core.units import KCAL_MOL_PER_HARTREE

OPTIONS = {"xc": "pbe", "accuracy": 3e-4, "smearing": "gaussian:0.01", "max_iterations": 300}
# Each atom's spin, and for each partner about the ground state's bond length in Å, and its spin.
BONDS = {
    "K": (1, {"H": (2.24, 0), "F": (2.17, 0), "K": (3.91, 0)}),
    "Ca": (0, {"H": (2.00, 1), "O": (1.82, 0)}),
    "Sc": (1, {"H": (1.78, 0), "O": (1.67, 1)}),
    "Ti": (2, {"H": (1.78, 3), "O": (1.62, 2), "Ti": (1.94, 2)}),
    "V": (3, {"H": (1.72, 4), "O": (1.59, 3), "V": (1.77, 2)}),
    "Cr": (6, {"H": (1.66, 5), "O": (1.62, 4), "Cr": (1.68, 0)}),
    "Mn": (5, {"H": (1.73, 6), "O": (1.65, 5)}),
    "Fe": (4, {"H": (1.61, 3), "O": (1.62, 4), "Fe": (2.02, 6)}),
    "Co": (3, {"H": (1.53, 2), "O": (1.63, 3), "Co": (1.98, 4)}),
    "Ni": (2, {"H": (1.47, 1), "O": (1.63, 2), "Ni": (2.15, 2)}),
    "Cu": (1, {"H": (1.46, 0), "O": (1.72, 1), "Cu": (2.22, 0)}),
    "Zn": (0, {"H": (1.59, 1), "O": (1.70, 0)}),
    "Ga": (1, {"H": (1.66, 0), "O": (1.74, 1)}),
    "Ge": (2, {"H": (1.59, 1), "O": (1.62, 0), "Ge": (2.37, 2)}),
    "As": (3, {"H": (1.52, 2), "O": (1.62, 1), "As": (2.10, 0)}),
    "Se": (2, {"H": (1.46, 1), "O": (1.64, 2), "Se": (2.17, 2)}),
    "Br": (1, {"H": (1.41, 0), "O": (1.72, 1), "Br": (2.28, 0)}),
    "Kr": (0, {"F": (1.89, 1)}),
    "Zr": (2, {"H": (1.85, 1), "O": (1.71, 0)}),
    "Mo": (6, {"H": (1.70, 5), "O": (1.70, 4)}),
    "Pd": (0, {"H": (1.53, 1), "O": (1.82, 2)}),
    "Ag": (1, {"H": (1.62, 0), "O": (2.00, 1)}),
    "Sn": (2, {"H": (1.78, 1), "O": (1.83, 0)}),
    "Sb": (3, {"H": (1.71, 2), "O": (1.83, 1)}),
    "Te": (2, {"H": (1.66, 1), "O": (1.83, 2)}),
    "I": (1, {"H": (1.61, 0), "O": (1.87, 1)}),
    "Xe": (0, {"F": (1.98, 1)}),
    "Eu": (7, {"O": (1.89, 7)}),
    "W": (6, {"H": (1.72, 5), "O": (1.66, 2)}),
    "Pt": (2, {"H": (1.53, 1), "O": (1.73, 2)}),
    "Au": (1, {"H": (1.52, 0), "O": (1.85, 1)}),
    "Hg": (0, {"H": (1.74, 1), "F": (2.03, 1)}),
    "Pb": (2, {"H": (1.84, 1), "O": (1.92, 0)}),
    "Bi": (3, {"H": (1.81, 2), "O": (1.93, 1)}),
    "Po": (2, {"O": (1.93, 2)}),
    "At": (1, {"O": (1.98, 1)}),
}
# These free atoms are solved at zero temperature, as mixing would leave them on saddles.
OPEN_D = ("Sc", "Ti", "V", "Fe", "Co", "Ni", "Zr", "W", "Pt")
SPINS = {"H": 1, "O": 2, "F": 1} | {symbol: spin for symbol, (spin, _) in BONDS.items()}


@cache
def find_energy(symbols, length, spin, source):
    """The free energy of an atom or a pair. With no source, all have their electrons and ZORA."""
    atoms = Atoms(symbols, [(0, 0, length * i) for i in range(len(symbols))])
    pseudo = {s: source if source and s in BONDS else "all-electron" for s in symbols}
    relativity = "zora" if "all-electron" in pseudo.values() else None
    options = OPTIONS | ({"smearing": "auto"} if str(atoms.symbols) in OPEN_D else {})
    options |= {"pseudo": pseudo, "relativity": relativity, "spin": spin}
    results = (solve_kohn_sham(atoms, mixer=each, **options) for each in ("anderson", "broyden"))
    return next((each.free_energy for each in results if each.converged), float("nan"))


def find_bond_energy(symbol, partner, source):
    atoms = sum(find_energy((each,), 0, SPINS[each], source) for each in (symbol, partner))
    pair = find_energy((symbol, partner), *BONDS[symbol][1][partner], source)
    return (atoms - pair) * KCAL_MOL_PER_HARTREE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("elements", nargs="*", default=list(BONDS))
    parser.add_argument("--pseudo", default="gth,auto")
    args = parser.parse_args()
    print("Bond energies with all electrons, and the pseudopotential's less that, in kcal/mol")
    for symbol in args.elements:
        cells = []
        for partner in BONDS[symbol][1]:
            sources = None, *args.pseudo.split(",")
            exact, *others = (find_bond_energy(symbol, partner, each) for each in sources)
            cells += [
                f"{symbol + '-' + partner:>6} {exact:6.1f}",
                *(f"{x - exact:+5.1f}" for x in others),
            ]
        print(*cells, flush=True)


if __name__ == "__main__":
    main()
