"""All-electron atoms in 3D against the radial solver, without and with ZORA: LDA, in Ha.

    python benchmarks accuracy heavy_atoms [SYMBOL ...]

Each is solved alone at the origin, and away from it beside a helium atom at 12 Å. They must have
closed shells.
"""

import sys
import time

from accuracy.molecules import report

# isort: split
from ase import Atoms

from fem_ks import solve_atom, solve_kohn_sham

CLOSED_SHELLS = ["Zn", "Kr", "Cd", "Xe", "Ba", "Hg", "Rn", "Ra"]
PLACES = [(1.3, -0.7, 0.4), (8.1, 6.2, -6.7)]


def compare(atoms, relativity):
    """Give the error, its estimate and the seconds, as text."""
    start = time.perf_counter()
    result = solve_kohn_sham(atoms, xc="lda", pseudo="all-electron", relativity=relativity)
    seconds = time.perf_counter() - start
    exact = sum(solve_atom(each, relativity=relativity).total_energy for each in atoms.symbols)
    return f"{result.total_energy - exact:+10.1e}{result.error_estimate:10.1e}{seconds:6.0f}"


def main():
    report(f"{'':<9}{'Alone':>10}{'Estimate':>10}{'s':>6}{'With He':>10}{'Estimate':>10}{'s':>6}")
    for symbol in sys.argv[1:] or CLOSED_SHELLS:
        for relativity in ("none", "zora"):
            both = Atoms(symbol), Atoms([symbol, "He"], PLACES)
            columns = "".join(compare(atoms, relativity) for atoms in both)
            report(f"{symbol:<4}{relativity:<5}{columns}", flush=True)


if __name__ == "__main__":
    main()
