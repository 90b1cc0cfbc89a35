"""Time large molecules with GTH: whole processes, 2 ranks, the default accuracy.

    python benchmarks speed large_systems [NAME ...] [--against CHECKOUT] [--turns N]

Any molecule or case of crystals.py may be named, and NAME:XC gives it another functional. Another
checkout, such as one from `git worktree add`, runs in turns with this one. Times are the least.
"""

import argparse
from pathlib import Path

from ase import Atoms
from ase.cluster import Icosahedron
from runners import DOJO, create_molecule, run_fem_ks
from speed.crystals import CASES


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
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", default=["H2O", "C6H6", *list_systems()])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--turns", type=int, default=1)
    args = parser.parse_args()
    sources = [Path(__file__).parents[2], *([args.against.resolve()] if args.against else [])]
    for source in sources:
        run_fem_ks(create_molecule("H2"), source=source)  # fills the cache of kernels
    print(f"{'':<12}{'Seconds':>8}{'Eigensolver':>12}{'GB':>6}   over the other's: time, memory")
    for name in args.names:
        atoms, options = describe(name)
        turns = [
            [run_fem_ks(atoms, *options, source=x) for x in sources] for _ in range(args.turns)
        ]
        own, *others = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
        row = f"{name:<12}{own.seconds:8.1f}{own.record['timings']['eigensolver']:12.1f}"
        row += f"{own.memory / 1e9:6.2f}"
        for other in others:
            row += f"{own.seconds / other.seconds:8.2f}{own.memory / other.memory:6.2f}"
        print(row, flush=True)


if __name__ == "__main__":
    main()
