"""Solve systems whose gap closes, with nothing given but the spin.

    python benchmarks accuracy hard_systems [SET [NAME ...]]

SET is ``multiwavelet`` (all-electron LDA, against MRChem), ``hard`` (hard_cases.json), ``3d`` or
``4f`` (monoxides and hydrides). The default is all four. The exit status is 1 if any
is missed.
"""

import json
import sys

import numpy as np
from accuracy.molecules import report
from runners import DATA

# isort: split
from ase import Atoms

from fem_ks import solve_kohn_sham

# The ground state's spin, and about its bond length in Å. Both are from experiment where there is
# one; for most lanthanide hydrides they follow from the ions' configurations and their neighbours.
DIATOMICS = {
    "3d": """ScO 1 1.668  TiO 2 1.620  VO 3 1.589  CrO 4 1.618  MnO 5 1.646
             FeO 4 1.616  CoO 3 1.629  NiO 2 1.627  CuO 1 1.724  ZnO 0 1.705
             ScH 0 1.775  TiH 3 1.779  VH 4 1.730  CrH 5 1.655  MnH 6 1.731
             FeH 3 1.606  CoH 2 1.531  NiH 1 1.475  CuH 0 1.463  ZnH 1 1.594""",
    "4f": """LaO 1 1.83  CeO 2 1.82  PrO 3 1.80  NdO 4 1.80  PmO 5 1.80  SmO 6 1.81  EuO 7 1.89
             GdO 8 1.81  TbO 7 1.81  DyO 6 1.80  HoO 5 1.80  ErO 4 1.79  TmO 1 1.80  YbO 0 1.81
             LuO 1 1.79  LaH 0 2.03  CeH 3 2.10  PrH 4 2.15  NdH 5 2.15  PmH 6 2.15  SmH 7 2.15
             EuH 8 2.14  GdH 7 1.99  TbH 6 1.98  DyH 5 2.07  HoH 4 2.07  ErH 3 2.06  TmH 2 2.06
             YbH 1 2.05  LuH 0 1.91""",
}
EXCITED = {"ho2"}  # its reference is not the ground state


def list_cases(kind):
    """Each name, with its atoms, options and reference."""
    if kind == "multiwavelet":
        for name, entry in json.loads((DATA / f"{kind}.json").read_text())["molecules"].items():
            options = {"spin": entry["multiplicity"] - 1, "xc": "lda", "pseudo": "all-electron"}
            if name not in EXCITED:
                yield name, Atoms(entry["symbols"], entry["positions"]), options, entry["lda"]
    elif kind == "hard":
        for entry in json.loads((DATA / "hard_cases.json").read_text())["entries"]:
            atoms = Atoms(entry["symbols"], entry["positions"])
            yield entry["id"], atoms, {"spin": entry["spin"]}, entry
    else:
        for name, spin, length in np.reshape(DIATOMICS[kind].split(), (-1, 3)).tolist():
            yield name, Atoms(name, [(0, 0, 0), (0, 0, float(length))]), {"spin": int(spin)}, {}


def has_fractions(result):
    shares = np.hstack(result.occupations) * len(result.occupations) / 2
    return bool(abs(shares - shares.round()).max() > 0.01)


def check_set(kind, *names):
    misses, ratios = 0, []
    report("Name          Steps    Energy (Ha)  Less reference  Estimate   Dipole  Seconds")
    for name, atoms, options, reference in list_cases(kind):
        if names and name not in names:
            continue
        steps, allowed = 40 if kind == "multiwavelet" else 60, 1e-4 * len(atoms)
        options = {"pseudo": "gth"} | options
        result = solve_kohn_sham(atoms, max_iterations=steps, **options)
        missed = not result.converged or result.error_estimate > allowed
        difference = dipole = np.nan
        if reference.get("upper_bound"):
            difference = result.total_energy - reference["upper_bound"]
            missed |= difference > 1e-6  # the bounds have six decimals
        if "energy" in reference:
            # The reference has whole electrons, so a state with fractions may lie below it.
            whole = result
            if has_fractions(result):
                whole = solve_kohn_sham(atoms, smearing="none", **options)
                missed |= result.total_energy > whole.total_energy + 1e-5
            error = abs(whole.total_energy - reference["energy"])
            ratios += [whole.error_estimate / error] * (error > 1e-5)
            missed |= error > allowed or not whole.converged
            difference = result.total_energy - reference["energy"]
            dipole = abs(whole.dipole - reference["dipole"]).max()
        misses += missed
        report(
            f"{name:<14}{result.iterations:>5}{result.total_energy:>15.6f}{difference:>+16.1e}"
            f"{result.error_estimate:>10.1e}{dipole:>9.0e}{result.timings['total']:>9.1f}"
            + "  fractions" * has_fractions(result)
            + "  MISSED" * bool(missed),
            flush=True,
        )
    if ratios:
        fair = sum(0.5 <= ratio <= 2 for ratio in ratios)
        report(
            f"The estimate is within a factor of 2 for {fair} of {len(ratios)} errors above 1e-5,"
        )
        report(f"and from {min(ratios):.2f} to {max(ratios):.1f} times the error.")
    return misses


if __name__ == "__main__":
    sets = [sys.argv[1:]] if sys.argv[1:] else [["multiwavelet"], ["hard"], ["3d"], ["4f"]]
    sys.exit(bool(sum(check_set(*each) for each in sets)))
