"""What +U costs in antiferromagnetic NiO, with PseudoDojo; whole processes on 2 cores.

python benchmarks speed hubbard
"""

import numpy as np
from ase import Atoms
from runners import DATA, run_fem_ks

OPTIONS = ["--pseudo", DATA / "pseudo" / "dojo_sr_pbe", "--kpoints", "3,3,3", "--accuracy", "1e-3"]


def main():
    atoms = Atoms("Ni2O2", [[x] * 3 for x in (0, 4.17, 2.085, 6.255)], magmoms=[2, -2, 0, 0])
    atoms.cell, atoms.pbc = 2.085 * (1 + np.eye(3)), True
    print(f"{'':<10}Plain, s  With U, s  Ratio")
    for more in ([], ["--forces"]):
        plain, corrected = (
            run_fem_ks(atoms, *OPTIONS, *more, *U).seconds for U in ([], ["--hubbard", "Ni=5eV"])
        )
        print(
            f"{''.join(more):<10}{plain:8.1f}{corrected:11.1f}{corrected / plain:7.2f}", flush=True
        )


if __name__ == "__main__":
    main()
