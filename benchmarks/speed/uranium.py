"""Time uranium against Quantum ESPRESSO's ld1.x, in turns, on one core.

    python benchmarks speed uranium

Both run with their default accuracy. fem-ks is timed over the call of `solve_atom`, ld1.x over its
process. The exit status is 1 if LDA is slower than ld1.x, or Dirac more than three times slower.
"""

import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from fem_ks import solve_atom

REPEATS = 7

# Our relativity, ld1.x's options for the same model, dftatom's energy, and the allowed time ratio.
CASES = {
    "LDA": ("none", "rel=0, dft='SLA-VWN'", -25658.41788885, 1),
    "Dirac": ("dirac", "rel=2, rel_dist='average', dft='RXC-VWN'", -28001.13232548, 3),
}


def run_fem_ks(relativity):
    """Give the CPU time and the total energy in Ha."""
    start = time.process_time()
    atom = solve_atom("U", relativity=relativity)
    if not atom.converged:
        sys.exit(atom.warnings[0])
    return time.process_time() - start, atom.total_energy


def run_ld1(options):
    """Give the CPU time and the total energy in Ha."""
    text = f"&input atom='U', config='[Rn] 5f3 6d1 7s2', iswitch=1, {options} /\n"
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.check_output(["ld1.x"], input=text, cwd=folder, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, float(re.search(r"Etot\s*=.*Ry,\s*(\S+) Ha", output)[1])


def main():
    if not shutil.which("ld1.x"):
        sys.exit("ld1.x is not on the PATH; on Debian, install quantum-espresso")
    print(f"{'Model':<8}{'Code':<8}{'CPU s':>7}{'Total, Ha':>18}{'From dftatom':>14}")
    status = 0
    for name, (relativity, options, reference, allowed) in CASES.items():
        runs = [(run_fem_ks(relativity), run_ld1(options)) for _ in range(REPEATS)]
        medians = []
        for code, own_runs in zip(("fem-ks", "ld1.x"), zip(*runs, strict=True), strict=True):
            medians.append(statistics.median(seconds for seconds, _ in own_runs))
            energy = own_runs[-1][1]
            print(f"{name:<8}{code:<8}{medians[-1]:7.3f}{energy:18.8f}{energy - reference:14.0e}")
        ratio = medians[0] / medians[1]
        print(f"{name:<8}{'ratio':<8}{ratio:7.2f}  (at most {allowed})")
        status |= ratio > allowed
    return status


if __name__ == "__main__":
    sys.exit(main())
