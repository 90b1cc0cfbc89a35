"""The k-points and the smearing that fem-ks chooses, against its own dense-grid limits.

    mpirun -n 2 python benchmarks accuracy kpoints [NAME ...] [--accuracy TOL]

Both runs have the same mesh, so their difference is the error of the sampling alone. Energies are
per atom, with PBE and PseudoDojo.
"""

import argparse

from ase.build import bulk, graphene
from mpi4py import MPI
from runners import DOJO

import fem_ks

# Each with the grid and the smearing that stand for its limit.
CASES = {
    "Si": (bulk("Si", a=5.47), (18, 18, 18), "none"),
    "Al": (bulk("Al", a=4.04), (44, 44, 44), "methfessel-paxton:0.012"),
    "Cu": (bulk("Cu", a=3.63), (32, 32, 32), "methfessel-paxton:0.01"),
    "graphene": (graphene(a=2.467), (61, 61, 1), "methfessel-paxton:0.005"),
}

report = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=CASES, metavar="NAME")
    parser.add_argument("--accuracy", type=float, default=1e-4)
    args = parser.parse_args()
    titles = ("Error", "k-points", "Smearing", "Estimate", "Seconds", "Limit")
    report(f"{'':<10}{'Grid':<14}" + "".join(f"{title:>10}" for title in titles))
    for name in args.names or CASES:
        atoms, grid, smearing = CASES[name]
        options = {"pseudo": str(DOJO), "accuracy": args.accuracy}
        chosen = fem_ks.solve_kohn_sham(atoms, **options).record
        limit = fem_ks.solve_kohn_sham(atoms, **options, kpoints=grid, smearing=smearing).record
        error, parts = chosen["free_energy"] - limit["free_energy"], chosen["error_parts"]
        figures = (error, parts["kpoints"], parts["smearing"], chosen["error_estimate"])
        report(
            f"{name:<10}{'×'.join(map(str, chosen['kpoint_grid'])):<14}"
            + "".join(f"{each / len(atoms):10.1e}" for each in figures)
            + f"{chosen['timings']['total']:10.1f}{limit['free_energy'] / len(atoms):14.7f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
