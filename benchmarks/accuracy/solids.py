"""Compare with pw.x on the entries of plane_waves.json, spin-orbit and ultrasoft included.

    python benchmarks accuracy solids [NAME ...] [--accuracy TOL]
    mpirun -n 2 python benchmarks accuracy solids

Each figure is the largest deviation, in atomic units; those of the energy are per atom. The exit
status is 1 if any is beyond its bound.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI
from runners import DATA

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from plane_wave_entries import (
    BOUNDS,
    list_misses,
    measure_deviations,
    read_entries,
    solve_entry,
)

report = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None


def format_row(name, deviations):
    cells = (f"{deviations[key]:10.1e}" if key in deviations else " " * 10 for key in BOUNDS)
    return f"{name:<12}{''.join(cells)}"


def main():
    entries, has_missed = read_entries(DATA), False
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=entries, metavar="NAME")
    parser.add_argument("--accuracy", type=float)
    args = parser.parse_args()
    titles = (*BOUNDS, "estimate", "steps", "seconds")
    report(f"{'':<12}" + "".join(f"{title.capitalize():>10}" for title in titles))
    report(format_row("Bound", BOUNDS))
    for name in args.names or entries:
        entry = entries[name]
        result = solve_entry(entry, DATA, accuracy=args.accuracy)
        deviations = measure_deviations(result, entry)
        misses = list_misses(deviations, entry) + ["convergence"] * (not result.converged)
        has_missed |= bool(misses)
        report(
            f"{format_row(name, deviations)}{result.error_estimate / len(result.symbols):10.1e}"
            f"{result.iterations:10}{result.timings['total']:10.1f}",
            *(f" MISSED {each}" for each in misses),
            *result.warnings,
            flush=True,
        )
    sys.exit(has_missed)


if __name__ == "__main__":
    main()
