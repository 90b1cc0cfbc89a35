"""Baker's minima and transition states, in PBE with the defaults.

    python benchmarks accuracy baker [minima | transition_states] [NAME ...]

pyberny's counts are on a Hartree-Fock surface, and have no test of hidden directions.
"""

import json
import sys
import time

from accuracy.molecules import report
from ase import Atoms
from runners import DATA

from fem_ks import relax_structure


def run_set(kind, *names):
    counts, misses = [], 0
    report(f"{kind:<28}Gradients  To the first stop  pyberny  Imaginary  Seconds")
    for name, entry in json.loads((DATA / "baker.json").read_text())[kind].items():
        if names and name not in names:
            continue
        options = {"charge": entry["charge"], "multiplicity": entry["multiplicity"]}
        atoms, started = Atoms(entry["symbols"], entry["positions"]), time.monotonic()
        result = relax_structure(atoms, transition_state=kind != "minima", **options)
        energies = result.relaxation["free_energies"]
        counts.append(
            (
                len(energies),
                result.relaxation["first_stop"] or 0,
                entry.get("steps", {}).get("pyberny", 0),
            )
        )
        misses += not result.converged
        modes = [] if result.frequencies is None else result.frequencies
        imaginary = " ".join(f"{-each:.0f}i" for each in modes if each < 0)
        report(
            "{:<28}{:>9}{:>19}{:>9}".format(name, *counts[-1])
            + f"{imaginary:>11}{time.monotonic() - started:>9.0f}  {'; '.join(result.warnings)}",
            flush=True,
        )
    report("{:<28}{:>9}{:>19}{:>9}".format("In all", *map(sum, zip(*counts, strict=True))))
    return misses


if __name__ == "__main__":
    sets = [sys.argv[1:]] if sys.argv[1:] else [["minima"], ["transition_states"]]
    sys.exit(bool(sum(run_set(*each) for each in sets)))
