"""Time four large molecules beside an earlier release: whole processes, 2 ranks, the defaults.

git worktree add ../release c6188d8
python benchmarks/large_systems.py ../release [NAME ...]

Any molecule or case of crystals.py may be named, and NAME:XC gives it another functional.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.cluster import Icosahedron
from crystals import CASES
from runners import DOJO, create_molecule, run_fem_ks


def list_systems():
    copper = Icosahedron("Cu", 2)
    return {
        "Ferrocene": (create_molecule("Ferrocene"), []),
        "C60": (create_molecule("C60"), []),
        "Cu13": (
            Atoms(copper.symbols, copper.positions),
            ["--pseudo", DOJO, "--spin", 5, "--smearing", "fermi-dirac:0.005"],
        ),
        "C40H82": (create_molecule("C40H82"), []),
    }


def describe(name):
    """Give the atoms and the options."""
    name, _, xc = name.partition(":")
    if name in CASES:
        atoms, options = CASES[name].atoms, CASES[name].options
    else:
        atoms, options = list_systems().get(name) or (create_molecule(name), [])
    return atoms, [*options, *["--xc", xc] * bool(xc)]


def main():
    sources = Path(sys.argv[1]).resolve(), Path(__file__).parents[1]
    for source in sources:
        run_fem_ks(create_molecule("H2"), source=source)  # fills the cache of kernels
    print(f"{'':<10}{'Seconds':>16}{'Ratio':>7}{'Eigensolver':>16}{'GB':>14}{'Ha/atom':>10}")
    ratios = []
    for name in sys.argv[2:] or list_systems():
        atoms, options = describe(name)
        old, new = runs = [run_fem_ks(atoms, *options, source=each) for each in sources]
        ratios.append(old.seconds / new.seconds)
        solving = "".join(f"{run.record['timings']['eigensolver']:8.1f}" for run in runs)
        print(
            f"{name:<10}{old.seconds:8.1f}{new.seconds:8.1f}{ratios[-1]:7.2f}{solving}"
            f"{old.memory / 1e9:7.2f}{new.memory / 1e9:7.2f}"
            f"{(new.energy - old.energy) / len(atoms):+10.1e}",
            flush=True,
        )
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
