"""Time all-electron water in the LDA beside PySCF, each as a whole process on 2 cores.

    python benchmarks/all_electron.py

PySCF gets density fitting, and each of several bases; its cheapest within 1e-4 Ha per atom counts.
"""

import sys
import tempfile

from runners import ENVIRONMENT, Run, create_molecule, measure, run_fem_ks, take_median

REFERENCE = -75.9136569  # PySCF with 442 uncontracted Gaussians; good to 2e-5 Ha
BASES = ["cc-pvqz", "pc-3", "aug-pc-3", "cc-pv5z", "pc-4"]
SCRIPT = """
import sys
from pyscf import dft, gto
molecule = gto.M(atom=sys.argv[1], basis=sys.argv[2], verbose=0)
print(dft.RKS(molecule, xc="LDA_X,LDA_C_VWN").density_fit().kernel())
"""


def run_pyscf(atoms, basis):
    geometry = ";".join(f"{atom.symbol} {atom.x} {atom.y} {atom.z}" for atom in atoms)
    command = [sys.executable, "-c", SCRIPT, geometry, basis]
    with tempfile.TemporaryDirectory() as folder:
        output, *costs = measure(command, folder, ENVIRONMENT | {"OMP_NUM_THREADS": "2"})
    return Run(float(output), *costs)


def main():
    water = create_molecule("H2O")
    contenders = {"fem-ks": lambda: run_fem_ks(water, "--xc", "lda", "--pseudo", "all-electron")}
    contenders |= {f"PySCF {basis}": lambda b=basis: run_pyscf(water, b) for basis in BASES}
    print(f"{'':<16}{'Wall s':>8}{'Ha/atom off':>13}")
    for label, contender in contenders.items():
        run = take_median([contender() for _ in range(3)])
        print(f"{label:<16}{run.seconds:>8.2f}{(run.energy - REFERENCE) / 3:>+13.1e}", flush=True)


if __name__ == "__main__":
    main()
