"""Optimisation and frequencies in PBE0, against Psi4 in def2-TZVPP.

    python benchmarks speed vibrations [NAME ...] [--patience N]

Each is a whole process on 2 cores, with its defaults, from the geometry in ASE's set. Psi4 is
stopped once it has taken N times as long (default 20).
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from ase.build import molecule
from runners import ENVIRONMENT, measure, run_psi4

PSI4 = "set basis def2-tzvpp\noptimize('pbe0')\nE = frequency('pbe0')"


def run_ours(atoms):
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(Path(folder, "in.xyz"))
        words = ["relax", "in.xyz", "--xc", "pbe0", "--frequencies", "--json", "-n", "2"]
        output, seconds, _ = measure([sys.executable, "-m", "fem_ks", *words], folder, ENVIRONMENT)
    return json.loads(output), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", default=["CH3CH2OH", "C6H6"])
    parser.add_argument("--patience", type=float, default=20)
    arguments = parser.parse_args()
    print(f"{'':<10}{'Gradients':>10}{'fem-ks, s':>11}{'Psi4, s':>9}{'Ratio':>7}")
    for name in arguments.names:
        atoms = molecule(name)
        record, seconds = run_ours(atoms)
        count = len(record["relaxation"]["free_energies"]) + record["displacements"]
        geometry = "\n".join(f"{a.symbol} {a.x} {a.y} {a.z}" for a in atoms)
        peer = run_psi4(geometry, PSI4, limit=arguments.patience * seconds).seconds
        print(f"{name:<10}{count:10}{seconds:11.0f}{peer:9.0f}{peer / seconds:7.1f}", flush=True)


if __name__ == "__main__":
    main()
