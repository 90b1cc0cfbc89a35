"""Frequencies, intensities, Gibbs corrections and MBIS charges, against Psi4 in def2-QZVPPD.

python benchmarks accuracy properties
"""

import json
import sys

import numpy as np
from accuracy.molecules import report
from ase import Atoms
from runners import DATA

from fem_ks import compute_frequencies


def main():
    misses = 0
    report("Entry      cm⁻¹  Its estimate  km/mol  Gibbs, Ha  Charge")
    for entry in json.loads((DATA / "properties.json").read_text())["entries"]:
        atoms = Atoms(entry["symbols"], entry["positions"])
        result = compute_frequencies(atoms, xc=entry["xc"], spin=entry["spin"], charges=True)
        shifts, heights = (
            abs(getattr(result, x) - entry[x]) for x in ("frequencies", "ir_intensities")
        )
        gibbs = abs(result.thermochemistry["gibbs_correction"] - entry["gibbs_correction"])
        charge = abs(result.charges["mbis"] - entry["mbis_charges"]).max()
        is_off = np.any(heights > np.maximum(1, 0.04 * np.array(entry["ir_intensities"])))
        misses += is_off or shifts.max() > 5 or gibbs > 1e-4 or charge > 0.01
        estimate = result.record["frequency_errors"][shifts.argmax()]
        report(
            f"{entry['id']:<10}{shifts.max():5.1f}{estimate:14.1f}{heights.max():8.2f}{gibbs:11.0e}{charge:8.3f}"
        )
    return misses


if __name__ == "__main__":
    sys.exit(bool(main()))
