"""Time one point of Au₂ with forces, as whole processes on 2 ranks: PBE, at 2.5 Å.

python benchmarks speed gold_dimer
"""

from ase import Atoms
from runners import DOJO, run_fem_ks

RELATIVISTIC = DOJO.with_name("dojo_fr_pbe")
METHODS = {
    "All-electron": ["--pseudo", "all-electron"],
    "With ZORA": ["--pseudo", "all-electron", "--relativity", "zora"],
    "PseudoDojo": ["--pseudo", RELATIVISTIC],
    "With spin-orbit": ["--pseudo", RELATIVISTIC, "--spin-orbit"],
}


def main():
    dimer, seconds = Atoms("Au2", [(0, 0, 0), (0, 0, 2.5)]), {}
    print(f"{'':<16}{'Wall s':>8}{'Steps':>7}{'Unknowns':>10}{'Energy':>16}{'Estimate':>10}")
    for name, options in METHODS.items():
        run = run_fem_ks(dimer, "--xc", "pbe", "--forces", *options)
        seconds[name], record = run.seconds, run.record
        print(
            f"{name:<16}{run.seconds:8.1f}{record['iterations']:7}{record['n_dofs']:10}"
            f"{run.energy:16.6f}{record['error_estimate']:10.1e}",
            flush=True,
        )
    print(f"Spin-orbit over scalar: {seconds['With spin-orbit'] / seconds['PseudoDojo']:.1f}")


if __name__ == "__main__":
    main()
