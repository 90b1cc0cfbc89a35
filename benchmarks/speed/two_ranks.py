"""What a second rank gains, beside what it gains on work that is shared out perfectly.

python benchmarks speed two_ranks [MOLECULE] [--turns 9]

Cores whose speed varies wait for each other whatever the program. The control shows by how much.
"""

import argparse
import subprocess
import sys

import numpy as np
from runners import ENVIRONMENT, create_molecule, run_fem_ks

from fem_ks.runtime.launch import find_mpirun

# Products of blocks as tall as C60's, with a barrier about as often as its ranks meet.
CONTROL_SCRIPT = """
import numpy as np
from mpi4py import MPI
comm = MPI.COMM_WORLD
blocks, factors = np.ones((8, 80000 // comm.size, 128), "f"), np.ones((128, 48), "f")
product = blocks[0] @ factors
comm.Barrier()
start = MPI.Wtime()
for step in range(500):
    np.matmul(blocks[step % 8], factors, out=product)
    comm.Barrier()
if comm.rank == 0:
    print(MPI.Wtime() - start)
"""


def time_control(ranks):
    command = [find_mpirun(), "-n", str(ranks), sys.executable, "-c", CONTROL_SCRIPT]
    return float(subprocess.check_output(command, env=ENVIRONMENT))


def take_turn(atoms):
    """Give the seconds on 1 and on 2 ranks, and the gains."""
    one, two = (run_fem_ks(atoms, ranks=ranks) for ranks in (1, 2))
    solving = one.record["timings"]["total"] / two.record["timings"]["total"]
    control = time_control(1) / time_control(2)
    return one.seconds, two.seconds, one.seconds / two.seconds, solving, control


def print_row(label, figures):
    print(f"{label:<8}" + "".join(f"{each:12.2f}" for each in figures), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="C60")
    parser.add_argument("--turns", type=int, default=9)
    args = parser.parse_args()
    atoms, rows = create_molecule(args.molecule), []
    run_fem_ks(create_molecule("H2"))  # fills the cache of kernels
    headings = "1 rank, s", "2 ranks, s", "Gain", "Less start", "Control"
    print(" " * 8 + "".join(f"{each:>12}" for each in headings))
    for turn in range(args.turns):
        rows.append(take_turn(atoms))
        print_row(turn + 1, rows[-1])
    print_row("Median", np.median(rows, axis=0))


if __name__ == "__main__":
    main()
