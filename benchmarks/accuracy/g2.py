"""Run 40 molecules of ASE's G2 set, radicals included, with GTH at an accuracy of 1e-3.

    python benchmarks accuracy g2 [all]

With ``all``, the whole set. The exit status is 1 unless each converges without a warning.
"""

import sys

from ase.collections import g2
from mpi4py import MPI

from fem_ks import solve_kohn_sham


def choose_molecules():
    """Evenly from the set: 14 radicals and 26 closed shells."""
    molecules = [name for name in g2.names if len(g2[name]) > 1]
    if "all" in sys.argv:
        return molecules
    radicals = [name for name in molecules if g2[name].get_initial_magnetic_moments().any()]
    others = [name for name in molecules if name not in radicals]
    return [g[i * len(g) // n] for g, n in ((radicals, 14), (others, 26)) for i in range(n)]


def main():
    names, good = choose_molecules(), 0
    report = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    report("Name                 Steps  Moment   Energy (Ha)  Error/atom  Seconds")
    for name in names:
        result = solve_kohn_sham(name, pseudo="gth", accuracy=1e-3)
        good += result.converged and not result.warnings
        report(
            f"{name:<21}{result.iterations:>5}{result.magnetic_moment:>z8.2f}"
            f"{result.total_energy:>14.5f}{result.error_estimate / len(result.symbols):>12.1e}"
            f"{result.timings['total']:>9.1f}",
            flush=True,
        )
    report(f"{good} of {len(names)} converged without a warning")
    sys.exit(good != len(names))


if __name__ == "__main__":
    main()
