"""Check every atom from H to U against reference tables, in four models.

    python benchmarks accuracy all_atoms [DATA_FOLDER]

The folder holds atoms_lda.json and atoms_rlda.json (dftatom), and atoms_lsd.json and
atoms_scrlda.json (NIST). The exit status is 1 if an atom fails to converge or misses its bound.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from runners import DATA

from fem_ks import solve_atom

# Table, options, the bounds in Ha up to argon and beyond, and whether eigenvalues count.
CHECKS = {
    "LDA": ("lda", {}, (1e-6, 1e-6), True),
    "LDA, accuracy 1e-8": ("lda", {"accuracy": 1e-8}, (2e-8, 2e-8), True),
    "Dirac": ("rlda", {"relativity": "dirac"}, (1e-6, 1e-6), True),
    "Dirac, accuracy 1e-8": ("rlda", {"relativity": "dirac", "accuracy": 1e-8}, (2e-8, 2e-8), True),
    "LSD": ("lsd", {"spin_polarized": True}, (4e-6, 4e-6), False),
    "Scalar-relativistic": ("scrlda", {"relativity": "scalar"}, (1e-5, 2e-3), False),
}


def compare_eigenvalues(atom, reference):
    """Give the largest difference; both must list the same states."""
    ours = {(o.n, o.l, o.kappa): o.eigenvalue for o in atom.orbitals}
    theirs = {(o["n"], o["l"], o.get("kappa")): o["eigenvalue"] for o in reference["orbitals"]}
    if ours.keys() != theirs.keys():
        return float("inf")
    return max(abs(ours[state] - theirs[state]) for state in ours)


def run_check(name, folder):
    """Print one line for a model, and one for each atom that fails; give how many did."""
    from ase.data import chemical_symbols

    table, options, bounds, has_eigenvalues = CHECKS[name]
    entries = json.loads((folder / f"atoms_{table}.json").read_text())["atoms"]
    references = {entry["symbol"]: entry for entry in entries if entry["total_energy"] is not None}
    totals, eigenvalues, failures, start = {}, {}, 0, time.process_time()
    for z, symbol in enumerate(chemical_symbols[1:93], start=1):
        atom = solve_atom(symbol, **options)
        if reference := references.get(symbol):
            totals[symbol] = abs(atom.total_energy - reference["total_energy"])
            if has_eigenvalues:
                eigenvalues[symbol] = compare_eigenvalues(atom, reference)
        error = max(totals.get(symbol, 0), eigenvalues.get(symbol, 0))
        if not (atom.converged and error <= bounds[z > 18]):
            failures += 1
            print(f"FAILED: {name}, {symbol}: off by {error:.1e} Ha", *atom.warnings)
    worst = [
        f"{max(errors.values()):.1e} {max(errors, key=errors.get)}" if errors else ""
        for errors in (totals, eigenvalues)
    ]
    seconds = time.process_time() - start
    print(f"{name:<22}{len(totals):>8}  {worst[0]:<14}{worst[1]:<18}{seconds:5.1f}", flush=True)
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=DATA)
    folder = parser.parse_args().folder
    if not (folder / "atoms_lda.json").is_file():
        parser.error("give the folder that holds atoms_lda.json, or set FEM_KS_TEST_DATA")
    print(f"{'Model':<22}{'Compared':>8}  {'Worst total':<14}{'Worst eigenvalue':<18}CPU s")
    failures = sum(run_check(name, folder) for name in CHECKS)
    print(f"{failures} failures." if failures else "All 92 atoms converge and meet their bounds.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
