"""Forty atomisation and reaction energies in PBE0, from plain runs, against Q-Chem's.

    python benchmarks accuracy reactions

The only options are ``xc`` and ``smearing``; no spin is stated. The exit status is 1 if any is more
than 0.5 kcal/mol off. The references are GSCDB's (Liang and Head-Gordon, arXiv:2508.13468).
"""

import json
import sys
from functools import cache

from ase import Atoms
from runners import DATA

from fem_ks import solve_kohn_sham
from fem_ks.core.units import KCAL_MOL_PER_HARTREE

COUNTS = {"TAE_W4-17nonMR": 30, "BH76RC": 10}
MOST_ATOMS, LIMIT = 5, 0.5
# What Q-Chem's def2-QZVPPD misses, where that is over the limit: PySCF 2.15's value in uncontracted
# pc-3, less its own in that basis, which is within 0.04 of Q-Chem's.
BASIS_ERRORS = {"TAE_W4-17_24": 0.57, "TAE_W4-17_95": 0.61, "TAE_W4-17_132": 1.38}
REFERENCE = json.loads((DATA / "reactions.json").read_text())


def choose_reactions(kind, count):
    """Evenly from those of small, neutral molecules. Singlet methylene is no ground state."""

    def is_plain(name):
        molecule = REFERENCE["molecules"][name]
        is_excited = "ch2-sing" in name.lower()
        return len(molecule["symbols"]) <= MOST_ATOMS and not (molecule["charge"] or is_excited)

    fitting = [
        each
        for each in REFERENCE["reactions"].items()
        if each[1]["set"] == kind and all(map(is_plain, each[1]["stoichiometry"]))
    ]
    return [fitting[i * len(fitting) // count] for i in range(count)]


@cache
def find_energy(name):
    molecule = REFERENCE["molecules"][name]
    atoms = Atoms(molecule["symbols"], molecule["positions"])
    result = solve_kohn_sham(atoms, xc="pbe0", smearing="none")
    spin, error = round(result.magnetic_moment), result.total_energy - molecule["energy"]["pbe0"]
    print(
        f"    {name}: spin {spin}, {error:+.1e} Ha from {molecule['basis']}, "
        f"{result.timings['total']:.0f} s"
    )
    assert result.converged and spin + 1 == molecule["multiplicity"]
    return result.total_energy * KCAL_MOL_PER_HARTREE


def main():
    errors = []
    for kind, count in COUNTS.items():
        for name, reaction in choose_reactions(kind, count):
            energy = sum(n * find_energy(each) for each, n in reaction["stoichiometry"].items())
            error, basis = energy - reaction["pbe0"], BASIS_ERRORS.get(name, 0)
            errors.append(abs(error - basis))
            note = f", of which {basis} is the basis" * bool(basis)
            print(f"{name:<24}{energy:10.2f}{error:+8.2f} kcal/mol{note}", flush=True)
    print(f"Mean error {sum(errors) / len(errors):.2f}, largest {max(errors):.2f} kcal/mol")
    sys.exit(max(errors) > LIMIT)


if __name__ == "__main__":
    main()
