"""PBE0 on GSCDB's reactions, barriers and dimers against Q-Chem's, and the estimate of each.

    python benchmarks accuracy reaction_sets [SET ...] [--tight ATOMS]

Each species is solved with the defaults and whole electrons. Like Q-Chem's, a singlet may part its
spins. Those of up to ATOMS atoms (default 3) are solved at an accuracy of 1e-5 too, to judge the
estimates. Results are kept in results/reaction_sets/, so a run that was stopped goes on.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
from ase import Atoms
from runners import DATA

from fem_ks import solve_kohn_sham
from fem_ks.core.units import KCAL_MOL_PER_HARTREE
from fem_ks.kohn_sham.accuracy.estimate import estimate_difference

REFERENCE = json.loads((DATA / "reactions.json").read_text())
FOLDER = Path("results", "reaction_sets")
MOST_ATOMS, DEFAULT, TIGHT = 20, 1e-4, 1e-5
NOTABLE, FACTOR = 0.5, 3  # kcal/mol; and between an estimate and its error
KEYS = ("converged", "free_energy", "error_parts", "warnings", "timings")


def solve(name, accuracy):
    path = FOLDER / f"{name}_{accuracy:g}.json"
    if not path.exists():
        molecule = REFERENCE["molecules"][name]
        atoms, spin = (
            Atoms(molecule["symbols"], molecule["positions"]),
            molecule["multiplicity"] - 1,
        )
        options = {"xc": "pbe0", "smearing": "none", "charge": molecule["charge"]}
        result = solve_kohn_sham(atoms, accuracy=accuracy, spin=spin or None, **options)
        if round(result.magnetic_moment) != spin:  # a singlet that is no ground state
            result = solve_kohn_sham(atoms, accuracy=accuracy, spin=spin, **options)
        path.write_text(json.dumps({key: result.record[key] for key in KEYS}))
    return json.loads(path.read_text())


def react(stoichiometry, accuracy):
    """Give the energy and its estimate in kcal/mol, and the species that did not converge."""
    counts, records = [*stoichiometry.values()], [solve(x, accuracy) for x in stoichiometry]
    energy = math.sumprod(counts, [each["free_energy"] for each in records])
    estimate = estimate_difference(counts, [each["error_parts"] for each in records])
    failed = [x for x, each in zip(stoichiometry, records, strict=True) if not each["converged"]]
    return energy * KCAL_MOL_PER_HARTREE, estimate * KCAL_MOL_PER_HARTREE, failed


def count_atoms(reaction):
    return max(len(REFERENCE["molecules"][each]["symbols"]) for each in reaction["stoichiometry"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--tight", type=int, default=3)
    arguments = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    differences, ratios = {}, []
    print(f"{'kcal/mol':<24}{'Ours':>10}{'Less Q-Chem':>13}{'Estimate':>10}{'Less tight':>12}")
    for name, reaction in sorted(REFERENCE["reactions"].items(), key=lambda x: count_atoms(x[1])):
        kind, atoms = reaction["set"], count_atoms(reaction)
        if kind == "G21EA" or atoms > MOST_ATOMS or kind not in (arguments.sets or [kind]):
            continue
        energy, estimate, failed = react(reaction["stoichiometry"], DEFAULT)
        difference = energy - reaction["pbe0"]
        differences.setdefault(kind, []).append(abs(difference))
        line = f"{name:<24}{energy:10.2f}{difference:+13.2f}{estimate:10.3f}"
        if atoms <= arguments.tight:
            better, doubt, more = react(reaction["stoichiometry"], TIGHT)
            line, failed = line + f"{energy - better:+12.3f}", failed + more
            if abs(energy - better) > doubt:  # or the tight run cannot tell the error
                ratios.append(estimate / abs(energy - better))
        print(line, *(f"{each} did not converge" for each in failed), flush=True)
    for kind, sizes in [*differences.items(), ("In all", np.concatenate([*differences.values()]))]:
        over = sum(each > NOTABLE for each in sizes)
        print(f"{kind:<24}{len(sizes):4}: mean {np.mean(sizes):.3f}, {over} over {NOTABLE}")
    within = sum(1 / FACTOR <= each <= FACTOR for each in ratios)
    print(f"{within} of {len(ratios)} resolved errors are within {FACTOR} times their estimates")


if __name__ == "__main__":
    main()
