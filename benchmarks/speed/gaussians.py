"""Time PBE beside Gaussian codes, each as a whole process on 2 cores, with each one's error.

    python benchmarks speed gaussians [C6H6 Ferrocene C60]    # benzene alone by default

Benzene and ferrocene have all their electrons, beside density-fitted PySCF. C60 has GTH, beside
CP2K. Errors are from fem-ks at --accuracy 1e-5, whose own estimate is printed.
"""

import re
import sys
import tempfile
from functools import partial
from pathlib import Path

from runners import (
    PEER_ENVIRONMENT,
    Run,
    create_molecule,
    find_launcher,
    measure,
    run_fem_ks,
    run_pyscf,
)

BASES = ["def2-tzvp", "pc-3"]
# From its own first guess, PySCF wanders for ten steps on ferrocene; those are best taken cheaply.
EARLIER = {"Ferrocene": ["def2-svp"]}
# A cutoff that is usual for carbon. The orbital transformation would linger on a saddle of C60.
CP2K_INPUT = """
&GLOBAL
  PRINT_LEVEL LOW
&END
&FORCE_EVAL
  &DFT
    BASIS_SET_FILE_NAME GTH_BASIS_SETS
    POTENTIAL_FILE_NAME GTH_POTENTIALS
    &MGRID
      CUTOFF 400
    &END
    &POISSON
      PERIODIC NONE
      POISSON_SOLVER WAVELET
    &END
    &SCF
      EPS_SCF 1e-5
      MAX_SCF 50
      &DIAGONALIZATION
      &END
      &MIXING
        METHOD BROYDEN_MIXING
      &END
    &END
    &XC
      &XC_FUNCTIONAL PBE
      &END
    &END
  &END
  &SUBSYS
    &CELL
      ABC 15 15 15
      PERIODIC NONE
    &END
    &TOPOLOGY
      COORD_FILE_NAME in.xyz
      COORD_FILE_FORMAT XYZ
      &CENTER_COORDINATES
      &END
    &END
    &KIND C
      BASIS_SET TZV2P-GTH
      POTENTIAL GTH-PBE-q4
    &END
  &END
&END
"""


def run_cp2k(atoms):
    """Run CP2K on a carbon cluster of up to 7 Å across."""
    launcher = find_launcher("cp2k.psmp", "the package cp2k")
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(Path(folder, "in.xyz"), format="xyz")
        Path(folder, "cp2k.in").write_text(CP2K_INPUT)
        command = [launcher, "--oversubscribe", "-n", "2", "cp2k.psmp", "-i", "cp2k.in"]
        output, *costs = measure(command, folder, PEER_ENVIRONMENT)
    if "SCF run converged" not in output:
        sys.exit(f"CP2K did not converge:\n{output[-2000:]}")
    return Run(float(re.search(r"ENERGY\| Total FORCE_EVAL.*\s(\S+)", output)[1]), *costs)


def compare(name):
    atoms = create_molecule(name)
    if name == "C60":
        options, peers = [], {"CP2K, TZV2P": lambda: run_cp2k(atoms)}
    else:
        options = ["--pseudo", "all-electron", "--xc", "pbe"]
        run_peer = partial(run_pyscf, atoms, "pbe", earlier=EARLIER.get(name, ()))
        peers = {f"PySCF, {basis}": partial(run_peer, basis) for basis in BASES}
    reference = run_fem_ks(atoms, *options, "--accuracy", 1e-5)
    estimate = reference.record["error_estimate"] / len(atoms)
    print(f"{name}: {reference.energy:.6f} Ha, good to about {estimate:.0e} Ha per atom")
    for label, contender in ({"fem-ks": lambda: run_fem_ks(atoms, *options)} | peers).items():
        run = contender()
        error = (run.energy - reference.energy) / len(atoms)
        print(f"  {label:<18}{run.seconds:8.1f}{run.memory / 1e9:7.2f}{error:+13.1e}", flush=True)


def main():
    run_fem_ks(create_molecule("H2"))  # fills the cache of kernels
    print(f"{'':<20}{'Wall s':>8}{'GB':>7}{'Ha/atom off':>13}")
    for name in sys.argv[1:] or ["C6H6"]:
        compare(name)


if __name__ == "__main__":
    main()
