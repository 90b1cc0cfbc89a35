"""Compare with every entry of molecules.json at each accuracy, and judge the error estimate.

    python benchmarks accuracy molecules [ACCURACY ...]

The exit status is 1 if an energy misses its request plus the reference's own error.
"""

import json
import sys

import numpy as np
from mpi4py import MPI
from runners import DATA

# isort: split
from ase import Atoms

from fem_ks import solve_kohn_sham

report = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None


def solve(entry, accuracy, **options):
    pseudo = entry["pseudopotential"]
    return solve_kohn_sham(
        Atoms(entry["symbols"], entry["positions"]),
        pseudo=DATA / pseudo if "/" in pseudo else pseudo,
        smearing="none" if "options" in entry else None,
        accuracy=accuracy,
        forces=True,
        **options,
        **{key: entry[key] for key in ("xc", "charge", "spin")},
    )


def find_largest_difference(result, entry, key):
    if key not in entry:
        return np.nan
    return np.abs(np.hstack(getattr(result, key)) - np.hstack(entry[key])).max()


def main():
    entries = json.loads((DATA / "molecules.json").read_text())["molecules"]
    misses, ratios = 0, []
    for accuracy in map(float, sys.argv[1:] or (1e-2, 1e-3, 1e-4, 1e-5)):
        report(f"\n{accuracy:<12.0e}Error/atom  Estimate   Levels   Dipole   Forces  Seconds")
        for entry in entries:
            result, atoms = solve(entry, accuracy), len(entry["symbols"])
            error = result.total_energy - entry["total_energy"]
            missed = (
                abs(error) > accuracy * atoms + entry["reference_error"] or not result.converged
            )
            misses += missed
            if abs(error) > 2 * entry["reference_error"]:
                ratios.append(result.error_estimate / abs(error))
            keys = ("eigenvalues", "dipole", "forces")
            report(
                f"{entry['id']:<12}{error / atoms:>+10.1e}{result.error_estimate / atoms:>10.1e}"
                + "".join(f"{find_largest_difference(result, entry, key):>9.0e}" for key in keys)
                + f"{result.timings['total']:>9.1f}{'  MISSED' * missed}",
                flush=True,
            )
    fair = sum(1 / 3 < ratio < 3 for ratio in ratios)
    report(f"\n{misses} missed. {len(ratios)} errors are over twice the reference's own;")
    report(f"the estimate is within a factor of 3 for {fair} of them.")
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
