"""Compare the two engines' results, on every entry of molecules.json.

    python benchmarks accuracy engines    # under mpirun too

The exit status is 1 if they differ by over 1e-6 Ha per atom or 1e-5 Ha/bohr.
"""

import json
import sys

from accuracy.molecules import report, solve
from runners import DATA

ENGINES = ("native", "fenics")


def main():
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


if __name__ == "__main__":
    sys.exit(bool(main()))
