"""Time and memory along the alkanes from 8 to 122 atoms, then C60: PBE, GTH, defaults, 2 ranks.

python benchmarks speed scaling
python benchmarks speed scaling pbe0    # another functional, up to 62 atoms
python benchmarks speed scaling pbe C160H322 C60:1    # some molecules, on 2 ranks or so many
"""

import sys

import numpy as np
from runners import create_molecule, run_fem_ks

ALKANES = ["C2H6", "C5H12", "C10H22", "C20H42", "C40H82"]


def measure(case, xc):
    name, _, ranks = case.partition(":")
    atoms = create_molecule(name)
    run = run_fem_ks(atoms, "--xc", xc, ranks=int(ranks or 2))
    record = run.record
    print(
        f"{case:<8}{len(atoms):>6}{record['n_dofs']:>10}{record['iterations']:>7}{run.seconds:>9.1f}"
        f"{run.memory / 1e9:>7.2f}{record['size']['memory'] / 1e9:>10.2f}"
        f"{record['error_estimate'] / len(atoms):>12.1e}",
        flush=True,
    )
    return len(atoms), run.seconds, run.memory


def main():
    xc, alkanes = (sys.argv[1], ALKANES[:-1]) if sys.argv[1:] else ("pbe", ALKANES)
    run_fem_ks(create_molecule("H2"))  # fills the cache of kernels
    print("Name     Atoms  Unknowns  Steps   Wall s     GB  Expected  Error/atom")
    if names := sys.argv[2:]:
        for name in names:
            measure(name, xc)
        return
    atoms, *costs = np.log([measure(name, xc) for name in alkanes]).T
    for name, cost in zip(("Time", "Memory"), costs, strict=True):
        overall, last = (np.polyfit(atoms[i:], cost[i:], 1)[0] for i in (0, -2))
        print(
            f"{name} grows as N^{overall:.2f} overall, and as N^{last:.2f} over the last doubling"
        )
    if alkanes is ALKANES:
        measure("C60", xc)


if __name__ == "__main__":
    main()
