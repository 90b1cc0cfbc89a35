"""Compare the memory that ``--dry-run -n N`` predicts for each rank with the measured peaks.

python benchmarks speed memory [NAME:RANKS ...] [--keep FILE] [--fit]

``--fit`` gives the `BYTES` of fem_ks/kohn_sham/discrete/memory.py that agree best with the peaks.
Those in ``--keep FILE`` count too, and are not measured again.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from ase.build import bulk
from mpi4py import MPI
from runners import DOJO, create_molecule, with_projectors
from scipy.optimize import nnls
from speed.large_systems import list_systems
from traffic import count_run

from fem_ks.cli.commands.scf import read_settings
from fem_ks.cli.main import create_parser
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.discrete.discretisation import discretise
from fem_ks.kohn_sham.discrete.forecast import plan_items
from fem_ks.kohn_sham.discrete.memory import BYTES
from fem_ks.kohn_sham.discrete.resolution import choose_resolution

DEFAULT = "H2O:1 C6H6:2 C20H42:2 C20H42:8 C60:2 Cu13:2 triplet:2 bare:2 pbe0:2 Si:2 Si8:2"
LOYALTY = 0.05  # a doubling of one constant costs as much as this relative error in one run


def describe(name):
    """Give the atoms and options of a name here, in `large_systems`, or of any molecule."""
    benzene, metal = create_molecule("C6H6"), ["--smearing", "gaussian:0.01", "--pseudo", DOJO]
    systems = list_systems() | {
        "triplet": (benzene, ["--spin", 2, "--smearing", "gaussian:0.01"]),
        "bare": (benzene, ["--pseudo", "all-electron"]),
        "lda": (benzene, ["--xc", "lda"]),
        "pbe0": (benzene, ["--xc", "pbe0"]),
        "hse06": (benzene, ["--xc", "hse06"]),
        "fenics": (create_molecule("C2H4"), ["--engine", "fenics"]),
        "Si": (bulk("Si"), ["--kpoints", "8,8,8"]),
        "Si8": (bulk("Si", cubic=True), ["--kpoints", "2,2,2"]),
        "Si16": (bulk("Si") * 2, ["--kpoints", "1,1,1"]),
        "Cu": (bulk("Cu"), ["--kpoints", "10,10,10", *metal]),
    }
    return systems.get(name) or (create_molecule(name), [])


def count(atoms, options, ranks):
    """Give each rank's count of each item in `BYTES`."""
    settings = read_settings(
        create_parser("scf").parse_args(["-", *map(str, with_projectors(options))])
    )
    job = Job(MPI.COMM_SELF, load_structure(MPI.COMM_SELF, atoms), settings)
    discretisation = discretise(job.comm, job.model, choose_resolution(job.model, job.settings))
    items = plan_items(job.model, job.settings, discretisation, ranks)
    return np.column_stack([items.get(name, np.zeros(ranks)) for name in BYTES])


def fit(counts, peaks):
    """Give each constant's factor. Every run weighs the same, however many ranks it has."""
    rows = [
        each / (peak[:, None] * len(peak) ** 0.5) for each, peak in zip(counts, peaks, strict=True)
    ]
    design = np.vstack([np.vstack(rows) * [*BYTES.values()], LOYALTY * np.eye(len(BYTES))])
    targets = [np.full(len(peak), len(peak) ** -0.5) for peak in peaks]
    return nnls(design, np.concatenate([*targets, np.full(len(BYTES), LOYALTY)]))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="NAME:RANKS")
    parser.add_argument("--keep", type=Path, metavar="FILE")
    parser.add_argument("--fit", action="store_true")
    args = parser.parse_args()
    kept = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    counts, peaks = [], []
    count_run(create_molecule("H2"), ranks=2)  # fills the cache of kernels
    print(f"{'':<14}{'Largest, MB: predicted':>24}{'measured':>10}{'Over measured, by rank':>26}")
    for case in dict.fromkeys([*kept, *args.cases] or DEFAULT.split()):
        name, ranks = case.split(":")
        atoms, options = describe(name)
        counts.append(count(atoms, options, int(ranks)))
        if case not in kept:
            _, figures = count_run(atoms, *options, ranks=int(ranks))
            kept[case] = [each["start_memory"] + each["memory"] for each in figures]
        if args.keep:
            args.keep.write_text(json.dumps(kept))
        peaks.append(np.array(kept[case]))
        predicted = counts[-1] @ [*BYTES.values()]
        ratios = predicted / peaks[-1]
        print(
            f"{case:<14}{predicted.max() / 1e6:24.0f}{peaks[-1].max() / 1e6:10.0f}"
            f"{ratios.min():18.2f} to {ratios.max():.2f}",
            flush=True,
        )
    if args.fit:
        for (name, old), factor in zip(BYTES.items(), fit(counts, peaks), strict=True):
            print(f"{name:<22}{old:10.3g} ->{old * factor:10.3g}")


if __name__ == "__main__":
    main()
