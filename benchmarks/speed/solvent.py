"""What water costs over the vacuum, on vitamin C with all electrons; whole processes on 2 cores.

    python benchmarks speed solvent [--xc NAME ...] [--repeats N]

The time in water includes the second solution, in vacuum, that ``solvation_energy`` needs.
"""

import argparse
import json
from itertools import product

from ase import Atoms
from runners import DATA, run_fem_ks, take_median


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--xc", nargs="+", default=["pbe", "b3lyp"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    entry = json.loads((DATA / "peer_timings.json").read_text())["molecules"]["020_Vitamin_C"]
    atoms = Atoms(entry["symbols"], entry["positions"])
    print(f"{'':<16}Vacuum, s  Water, s  Ratio  Vacuum, GB  Water, GB  Ratio")
    for xc, more in product(arguments.xc, ([], ["--forces"])):
        options = ["--pseudo", "auto", "--xc", xc, *more, "--solvent"]
        runs = [
            [run_fem_ks(atoms, *options, solvent) for solvent in ("none", "water")]
            for _ in range(arguments.repeats)
        ]
        dry, wet = map(take_median, zip(*runs, strict=True))
        print(
            f"{' '.join([xc, *more]):<16}{dry.seconds:9.1f}{wet.seconds:10.1f}"
            f"{wet.seconds / dry.seconds:7.2f}{dry.memory / 1e9:12.2f}{wet.memory / 1e9:11.2f}"
            f"{wet.memory / dry.memory:7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
