"""Show that the energy does not depend on the number of ranks. They may outnumber the cores.

python benchmarks accuracy ranks [NAME ...] [--ranks 1 2 5 8 16]
"""

import argparse
import sys
import tempfile
from itertools import permutations
from pathlib import Path

import numpy as np
from ase.build import bulk
from runners import create_molecule, run_fem_ks

TOLERANCE = 1e-7  # Ha


def write_cube(path, side=12.0):
    """The six tetrahedra about a cube's diagonal, in gmsh's format 2.2."""
    corners = side * (np.arange(8)[:, None] >> np.arange(3) & 1) - side / 2
    cells = [1 + np.cumsum([0, *steps]) for steps in permutations([1, 2, 4])]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "8"]
    lines += [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(corners, 1)]
    lines += ["$EndNodes", "$Elements", "6"]
    lines += [f"{i} 4 2 1 1 {a} {b} {c} {d}" for i, (a, b, c, d) in enumerate(cells, 1)]
    path.write_text("\n".join([*lines, "$EndElements", ""]))


def list_systems(cube):
    water, hydrogen = create_molecule("H2O"), create_molecule("H2")
    metal = ["--smearing", "gaussian:0.01", "--kpoints"]
    return {
        "water": (water, []),
        "water-pbe0": (water, ["--xc", "pbe0"]),
        "aluminium": (bulk("Al"), [*metal, "6,6,6"]),  # the ranks share out k-points,
        "aluminium-2": (bulk("Al"), [*metal, "2,2,2"]),  # and here the mesh
        "copper": (bulk("Cu"), [*metal, "4,4,4"]),
        "six-cells": (hydrogen, ["--mesh", cube, "--forces"]),
        "six-cells-pbe0": (hydrogen, ["--mesh", cube, "--xc", "pbe0"]),
    }


def main(folder):
    write_cube(cube := Path(folder, "cube.msh"))
    systems = list_systems(cube)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(systems))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 5, 8, 16])
    args = parser.parse_args()
    first, *others = args.ranks
    print(f"{'':<16}{'Cells':>6}{f'Ha on {first}':>16}" + "".join(f"{n:>10}" for n in others))
    worst = 0.0
    for name in args.names or systems:
        atoms, options = systems[name]
        reference = run_fem_ks(atoms, *options, ranks=first)
        cells = reference.record["size"]["cells"]
        print(f"{name:<16}{cells:>6}{reference.energy:>16.9f}", end="", flush=True)
        for ranks in others:
            difference = run_fem_ks(atoms, *options, ranks=ranks).energy - reference.energy
            worst = max(worst, abs(difference))
            print(f"{difference:>+10.1e}", end="", flush=True)
        print()
    if worst > TOLERANCE:
        sys.exit(f"the energies differ by {worst:.1e} Ha")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
