"""Compare the two engines.

    python benchmarks speed engines          # on every entry of molecules.json; under mpirun too
    python benchmarks speed engines time     # as whole processes, on water and benzene

The exit status is 1 if they differ by over 1e-6 Ha per atom or 1e-5 Ha/bohr, or if ``fenics``
takes over 10 times as long.
"""

import json
import sys

from runners import DATA, create_molecule, run_fem_ks, take_median

ENGINES = ("native", "fenics")


def compare_results():
    from accuracy.molecules import (
        report,
        solve,
    )  # it starts MPI, which would mislead a child's mpirun

    misses = 0
    report("Entry          Ha/atom   Ha/bohr")
    for entry in json.loads((DATA / "molecules.json").read_text())["molecules"]:
        native, fenics = (solve(entry, 1e-4, engine=engine) for engine in ENGINES)
        energy = abs(fenics.total_energy - native.total_energy) / len(entry["symbols"])
        force = abs(fenics.forces - native.forces).max()
        missed = energy > 1e-6 or force > 1e-5 or not fenics.converged
        misses += missed
        report(f"{entry['id']:<12}{energy:>10.0e}{force:>10.0e}{'  MISSED' * missed}", flush=True)
    return misses


def compare_times():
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
    sys.exit(bool(compare_times() if "time" in sys.argv else compare_results()))
