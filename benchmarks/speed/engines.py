"""Time the two engines as whole processes, on water and benzene.

    python benchmarks speed engines

The exit status is 1 if ``fenics`` takes over 10 times as long.
"""

import sys

from runners import create_molecule, run_fem_ks, take_median

ENGINES = ("native", "fenics")


def main():
    misses = 0
    print("Molecule  Ranks  Seconds: native  fenics  Ratio   GB: native  fenics")
    for name, ranks in ((name, ranks) for name in ("H2O", "C6H6") for ranks in (1, 2)):
        atoms = create_molecule(name)
        turns = [[run_fem_ks(atoms, "--engine", e, ranks=ranks) for e in ENGINES] for _ in range(3)]
        native, fenics = map(take_median, zip(*turns, strict=True))
        ratio = fenics.seconds / native.seconds
        misses += ratio > 10
        print(
            f"{name:<10}{ranks:>5}{native.seconds:>17.2f}{fenics.seconds:>8.2f}{ratio:>7.1f}"
            f"{native.memory / 1e9:>13.2f}{fenics.memory / 1e9:>8.2f}",
            flush=True,
        )
    return misses


if __name__ == "__main__":
    sys.exit(bool(main()))
