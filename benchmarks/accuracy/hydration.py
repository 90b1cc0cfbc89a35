"""Hydration free energies in PBE with the defaults, against experiment and against 1e-5.

    python benchmarks accuracy hydration [NAME ...] [--loose] [--geometries FILE.json]

Each molecule is relaxed in vacuum, the acids from their syn conformer. The figure is the
``solvation_energy`` there. ``--loose`` leaves 1e-5 out; the file keeps the geometries.
"""

import argparse
import json
import sys
from pathlib import Path

from accuracy.molecules import report
from runners import DATA

# isort: split
import numpy as np
from ase import Atoms

from fem_ks import relax_structure, solve_kohn_sham
from fem_ks.core.units import KCAL_MOL_PER_HARTREE

MEAN_ERROR, CONVERGED = 1.3, 0.1  # kcal/mol
CARBOXYLS = {"acetic acid": (2, 1, 3, 7), "propionic acid": (3, 2, 4, 10)}  # O=C-O-H


def relax(name, entry):
    atoms = Atoms(entry["symbols"], entry["positions"])
    if name in CARBOXYLS:
        atoms.set_dihedral(*CARBOXYLS[name], 0)
    return relax_structure(atoms, fmax=1e-3).positions.tolist()


def solvate(atoms, accuracy):
    result = solve_kohn_sham(atoms, solvent="water", accuracy=accuracy)
    assert result.converged, result.warnings
    estimate = result.record["error_parts"]["surroundings"]
    return KCAL_MOL_PER_HARTREE * np.array([result.solvation_energy, estimate])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--loose", action="store_true")
    parser.add_argument("--geometries", type=Path)
    arguments = parser.parse_args()
    entries, file = (
        json.loads((DATA / "solvation.json").read_text())["molecules"],
        arguments.geometries,
    )
    known, rows = json.loads(file.read_text()) if file and file.exists() else {}, []
    report(f"{'kcal/mol':<26}Measured    Ours   Error  Less 1e-5's  Estimate")
    for name in arguments.names or entries:
        if name not in known:
            known[name] = relax(name, entries[name])
            if file:
                file.write_text(json.dumps(known))
        atoms, measured = Atoms(entries[name]["symbols"], known[name]), entries[name]["experiment"]
        ours, estimate = solvate(atoms, 1e-4)
        tight = np.nan if arguments.loose else solvate(atoms, 1e-5)[0]
        rows.append((ours - measured, ours - tight))
        report(
            f"{name:<26}{measured:8.2f}{ours:8.2f}{ours - measured:+8.2f}{ours - tight:+13.3f}"
            f"{estimate:+10.3f}",
            flush=True,
        )
    mean, worst = abs(np.array(rows)).mean(axis=0)[0], abs(np.array(rows)).max(axis=0)[1]
    report(f"Mean absolute error {mean:.2f}; at most {worst:.3f} from the value at 1e-5")
    sys.exit(bool(mean > MEAN_ERROR or worst > CONVERGED))


if __name__ == "__main__":
    main()
