"""Time all-electron water in the LDA beside PySCF, each as a whole process on 2 cores.

    python benchmarks speed all_electron

PySCF gets density fitting, and each of several bases; its cheapest within 1e-4 Ha per atom counts.
"""

from runners import create_molecule, run_fem_ks, run_pyscf, take_median

REFERENCE = -75.9136569  # PySCF with 442 uncontracted Gaussians; good to 2e-5 Ha
BASES = ["cc-pvqz", "pc-3", "aug-pc-3", "cc-pv5z", "pc-4"]


def main():
    water = create_molecule("H2O")
    contenders = {"fem-ks": lambda: run_fem_ks(water, "--xc", "lda", "--pseudo", "all-electron")}
    contenders |= {
        f"PySCF {basis}": lambda b=basis: run_pyscf(water, "LDA_X,LDA_C_VWN", b) for basis in BASES
    }
    print(f"{'':<16}{'Wall s':>8}{'Ha/atom off':>13}")
    for label, contender in contenders.items():
        run = take_median([contender() for _ in range(3)])
        print(f"{label:<16}{run.seconds:>8.2f}{(run.energy - REFERENCE) / 3:>+13.1e}", flush=True)


if __name__ == "__main__":
    main()
