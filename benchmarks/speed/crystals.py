"""Time fem-ks against pw.x on crystals, slabs and wires: PBE, PseudoDojo, 2 ranks each.

    python benchmarks speed crystals                 # all eight, to 1e-4 Ha per atom
    python benchmarks speed crystals Si graphene
    python benchmarks speed crystals graphene --scan 80:7:1e-4   # pw.x at cutoff:vacuum:conv_thr

Both codes get the same k-points and smearing, and pw.x the faster of 1 and 2 pools. Times are
medians of whole processes, run in turns. Run nothing else meanwhile.
"""

import argparse
import tempfile
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean

from ase import Atoms
from ase.build import bulk, fcc111, graphene, nanotube
from runners import DOJO, create_molecule, run_fem_ks, run_pw, take_median, write_trimmed_pseudos

COLD = "marzari-vanderbilt:0.01"


@dataclass(frozen=True)
class Case:
    """A structure, what both codes are asked for, and what is known of pw.x.

    Attributes:
        cheapest: The cutoff (Ry), vacuum (bohr on each open side) and conv_thr (Ry) with which
            pw.x reaches 1e-4 Ha per atom, and stays there if any of them is tightened.
        converged: pw.x's free energy (Ha) on the same k-points, with V = -Z/r beyond 6 bohr.
    """

    atoms: Atoms
    kpoints: tuple[int, int, int]
    smearing: str
    cheapest: tuple[float, float, float]
    converged: float

    @property
    def options(self):
        """For fem-ks."""
        grid = ",".join(map(str, self.kpoints))
        return ["--pseudo", DOJO, "--kpoints", grid, "--smearing", self.smearing]


def create_iron():
    atoms = bulk("Fe", a=2.83)
    atoms.set_initial_magnetic_moments([2.5])
    return atoms


def create_slab():
    slab = fcc111("Al", (1, 1, 6), a=4.04)
    return Atoms(slab.symbols, slab.positions, cell=slab.cell, pbc=slab.pbc)


# The converged energies are at 160 Ry, or 200 Ry for Fe and MgO. Those of Si, Al and MgO are single
# runs. Si64 at Γ is 8 times the 8-atom cell on 2x2x2, where its settings were found too. The others
# are a cheap run on the full grid plus corrections:
#   Fe        90 Ry; the cutoff's from 4x4x4.
#   graphene  100 Ry and 10 bohr; the cutoff's and the vacuum's (14 bohr) from 6x6.
#   Al111     36 Ry and 7.5 bohr; to 40 Ry and 12 bohr from 4x4, the rest from bulk Al.
#   nanotube  78 Ry and 5 bohr; the vacuum's (7 bohr) and conv_thr's from Γ, the cutoff's from
#             graphene. This one is the least certain, at about 2e-5 Ha per atom.
CRYSTALS = {
    "Si": Case(bulk("Si", a=5.47), (8, 8, 8), "none", (30, 0, 1e-3), -8.4625071),
    "Al": Case(bulk("Al", a=4.04), (20, 20, 20), COLD, (34, 0, 1e-3), -2.3176507),
    "Fe": Case(create_iron(), (16, 16, 16), COLD, (90, 0, 3e-4), -125.339468),
    "MgO": Case(bulk("MgO", "rocksalt", a=4.25), (6, 6, 6), "none", (80, 0, 1e-3), -76.051398),
    "Si64": Case(bulk("Si", a=5.47, cubic=True) * 2, (1, 1, 1), "none", (30, 0, 8e-3), -270.558445),
}
SLABS_AND_WIRES = {
    "graphene": Case(graphene(a=2.467), (15, 15, 1), COLD, (78, 7, 1e-3), -12.047785),
    "Al111": Case(create_slab(), (16, 16, 1), COLD, (36, 8, 1e-3), -13.87912),
    "nanotube": Case(nanotube(8, 0, bond=1.424), (1, 1, 4), "none", (78, 4, 2e-3), -192.5161),
}
CASES = CRYSTALS | SLABS_AND_WIRES


def run_ours(case):
    return run_fem_ks(case.atoms, *case.options)


def run_theirs(case, cutoff, vacuum, threshold, pools):
    options = {"threshold": threshold, "kpoints": case.kpoints, "smearing": case.smearing}
    with tempfile.TemporaryDirectory() as folder:
        write_trimmed_pseudos(case.atoms.symbols, folder)
        return run_pw(case.atoms, cutoff, vacuum, pools=pools, pseudo=folder, **options)


def list_pools(case):
    return [1, 2] if max(case.kpoints) > 1 else [1]


def show(name, label, run):
    error = (run.energy - CASES[name].converged) / len(CASES[name].atoms)
    figures = f"{run.seconds:8.2f}{run.memory / 1e9:7.2f}{error:+12.1e}"
    print(f"{name:<10}{label:<24}{figures}  {run.energy:.7f}", flush=True)
    return run


def compare(names, repeats):
    ratios = {}
    for name in names:
        case = CASES[name]
        contenders = {"fem-ks": partial(run_ours, case)}
        for pools in list_pools(case):
            label = "pw.x {}:{}:{:g} -nk {}".format(*case.cheapest, pools)
            contenders[label] = partial(run_theirs, case, *case.cheapest, pools)
        rounds = [[run() for run in contenders.values()] for _ in range(repeats)]
        columns = zip(contenders, zip(*rounds, strict=True), strict=True)
        ours, *others = (show(name, label, take_median(runs)) for label, runs in columns)
        theirs = min(others, key=lambda run: run.seconds)
        ratios[name] = theirs.seconds / ours.seconds
        stages = ", ".join(f"{key} {value:.2f}" for key, value in ours.record["timings"].items())
        print(
            f"{'':<10}{ratios[name]:.2f} times as fast in {ours.memory / theirs.memory:.2f} times "
            f"the memory\n{'':<10}{stages}"
        )
    for group in (CRYSTALS, SLABS_AND_WIRES):
        if done := [name for name in group if name in ratios]:
            mean = geometric_mean(ratios[name] for name in done)
            print(f"Geometric mean over {', '.join(done)}: {mean:.2f} times as fast")


def scan(names, settings):
    for name in names:
        case = CASES[name]
        for setting in settings:
            given = [float(value) for value in setting.split(":")]
            rest = case.cheapest[len(given) :]
            show(name, setting, run_theirs(case, *given, *rest, list_pools(case)[-1]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=CASES, metavar="STRUCTURE")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scan", nargs="+", metavar="CUTOFF[:VACUUM[:CONV_THR]]")
    args = parser.parse_args()
    names = args.names or list(CASES)
    print(f"{'':<34}{'Wall s':>8}{'GB':>7}{'Ha/atom off':>12}  Free energy")
    if args.scan:
        scan(names, args.scan)
    else:
        run_fem_ks(create_molecule("H2"))  # fills the cache of kernels
        compare(names, args.repeats)


if __name__ == "__main__":
    main()
