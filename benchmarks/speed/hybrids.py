"""Time PBE0 against PySCF, pw.x and our own PBE, each as a whole process on 2 cores.

    python benchmarks speed hybrids [H2O C6H6 C10H8] [--patience 20]

PySCF has density fitting, the basis pc-3 and all electrons. pw.x has its compressed exchange, the
same PseudoDojo files, and the cheapest cutoff and box that reach 1e-4 Ha per atom in PBE. A peer is
stopped once it has taken ``patience`` times as long. Run nothing else meanwhile.
"""

import argparse
import math
from statistics import geometric_mean

from runners import DOJO, create_molecule, run_fem_ks, run_pw, run_pyscf, take_median
from speed.plane_waves import CASES

REPEATS = {"H2O": 3, "C6H6": 1, "C10H8": 1}  # short runs are the noisiest


def show(name, label, run):
    energy = "stopped" if math.isnan(run.energy) else f"{run.energy:.6f}"
    print(f"{name:<7}{label:<28}{run.seconds:8.1f}{run.memory / 1e9:7.2f}  {energy}", flush=True)
    return run.seconds


def compare(name, patience):
    atoms, ours = create_molecule(name), {}
    for kind, pseudo in (("all-electron", "all-electron"), ("PseudoDojo", DOJO)):
        for xc in ("pbe", "pbe0"):
            runs = [run_fem_ks(atoms, "--xc", xc, "--pseudo", pseudo) for _ in range(REPEATS[name])]
            ours[kind, xc] = show(name, f"fem-ks {xc} {kind}", take_median(runs))
    bare, dojo = ours["all-electron", "pbe0"], ours["PseudoDojo", "pbe0"]
    runs = [run_pyscf(atoms, "pbe0", "pc-3", patience * bare) for _ in range(REPEATS[name])]
    pw = run_pw(atoms, *CASES[name][:2], system="input_dft='pbe0'", limit=patience * dojo)
    return {
        "PySCF over ours": show(name, "PySCF", take_median(runs)) / bare,
        "pw.x over ours": show(name, "pw.x", pw) / dojo,
        "Ours over PBE, all-electron": bare / ours["all-electron", "pbe"],
        "Ours over PBE, PseudoDojo": dojo / ours["PseudoDojo", "pbe"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=REPEATS, metavar="MOLECULE")
    parser.add_argument("--patience", type=float, default=20)
    args = parser.parse_args()
    run_fem_ks(create_molecule("H2"), "--xc", "pbe0")  # fills the cache of kernels
    print(f"{'':<35}{'Wall s':>8}{'GB':>7}  Energy")
    results = [compare(name, args.patience) for name in args.names or REPEATS]
    for label in results[0]:
        ratios = [each[label] for each in results]
        listed = ", ".join(f"{ratio:.1f}" for ratio in ratios)
        print(f"{label}: {listed}; geometric mean {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
