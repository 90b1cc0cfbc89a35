"""Compare with exchange.json and hartree_fock.json's diatomics, and judge the error estimate.

    python benchmarks accuracy exchange [NAME ...] [--accuracy 1e-5]

The exit status is 1 if an energy misses its request plus the reference's own error.
"""

import argparse
import json
import sys

import numpy as np
from accuracy.molecules import report
from runners import DATA

# isort: split
from ase import Atoms

from fem_ks import solve_kohn_sham
from fem_ks.core.units import ANGSTROM_PER_BOHR

DIATOMIC = {"xc": "hf", "pseudopotential": "all-electron", "spin": 0, "reference_error": 1e-6}


def read_entries():
    entries = json.loads((DATA / "exchange.json").read_text())["entries"]
    for name, entry in json.loads((DATA / "hartree_fock.json").read_text())["hf_diatomics"].items():
        length = entry.get("R_angstrom") or entry["R_bohr"] * ANGSTROM_PER_BOHR
        geometry = {"symbols": entry["Z"], "positions": [(0, 0, 0), (0, 0, length)]}
        entries.append(entry | DIATOMIC | geometry | {"id": name, "total_energy": entry["energy"]})
    return {entry["id"]: entry for entry in entries}


def compare_levels(result, entry):
    if "eigenvalues" in entry:
        return abs(np.hstack(result.eigenvalues) - np.hstack(entry["eigenvalues"])).max()
    return abs(result.eigenvalues[0][-1] - entry.get("homo", np.nan))


def main():
    entries = read_entries()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=entries, metavar="NAME")
    parser.add_argument("--accuracy", type=float, default=1e-4)
    args = parser.parse_args()
    misses, ratios = 0, []
    report(f"{'':<14}Error/atom  Estimate   Levels  Steps  Seconds")
    for name in args.names or entries:
        entry = entries[name]
        atoms = Atoms(entry["symbols"], entry["positions"])
        options = {"xc": entry["xc"], "pseudo": entry["pseudopotential"], "spin": entry["spin"]}
        result = solve_kohn_sham(atoms, accuracy=args.accuracy, **options)
        error, estimate = result.total_energy - entry["total_energy"], result.error_estimate
        missed = abs(error) > args.accuracy * len(atoms) + entry["reference_error"]
        misses += missed or not result.converged
        if abs(error) > entry["reference_error"]:
            ratios.append(estimate / abs(error))
        report(
            f"{name:<14}{error / len(atoms):>+10.1e}{estimate / len(atoms):>10.1e}"
            f"{compare_levels(result, entry):>9.0e}{result.iterations:>7}"
            f"{result.timings['total']:>9.1f}{'  MISSED' * missed}",
            flush=True,
        )
    fair = sum(1 / 3 < ratio < 3 for ratio in ratios)
    report(f"\n{misses} missed. {len(ratios)} errors are above the reference's own;")
    report(f"the estimate is within a factor of 3 for {fair} of them.")
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
