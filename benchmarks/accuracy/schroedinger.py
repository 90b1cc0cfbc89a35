"""Run `fem-ks schroedinger` with its defaults on problems whose levels are known.

    python benchmarks accuracy schroedinger [RANKS [WORD]]

RANKS defaults to 2, and WORD keeps only the cases whose options contain it. Each is timed over the
whole command. The exit status is 1 if any misses its bound, warns, or takes over 30 s.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

SECONDS_ALLOWED = 30
H2_ION = "--dim 3 --nucleus 1,-1 --nucleus 1,1"
H2_ION_ENERGY = -1.1026342  # from the separated equation; its bound is absolute, in Ha

# The options, and the relative error allowed.
CASES = {
    **{
        f"--dim {dim} --potential {potential} --states 20": 1e-4 if dim == 3 else 1e-6
        for dim in (1, 2, 3)
        for potential in ("well --box 1", "well --box 100", "oscillator")
    },
    "--dim 2 --potential hydrogen --states 9": 1e-4,
    "--dim 2 --nucleus 5,0,0 --states 9": 1e-4,
    "--dim 3 --potential hydrogen --states 14": 1e-4,
    H2_ION: 2e-5,
}


def measure_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_case(options, bound, ranks):
    """Print one line, and say whether the case passed."""
    command = [sys.executable, "-m", "fem_ks", "schroedinger", "--json", "-n", ranks]
    start, start_cpu = time.perf_counter(), measure_cpu()
    run = subprocess.run([*command, *options.split()], capture_output=True, text=True)
    seconds, cpu = time.perf_counter() - start, measure_cpu() - start_cpu
    if run.returncode:
        print(f"{options:<50}status {run.returncode}: {run.stderr}")
        return False
    result = json.loads(run.stdout)
    if options == H2_ION:
        error = abs(result["eigenvalues"][0] - H2_ION_ENERGY)
    else:
        error = np.abs(np.divide(result["eigenvalues"], result["exact"]) - 1).max()
    passed = error < bound and seconds < SECONDS_ALLOWED and not result["warnings"]
    print(
        f"{options:<50}{result['n_dofs']:9}{error:9.1e}{bound:7.0e}{seconds:8.1f}{cpu:7.1f}",
        "" if passed else "FAILED",
        *result["warnings"],
        flush=True,
    )
    return passed


def main(ranks="2", word=""):
    print(f"{'':<50}{'unknowns':>9}{'error':>9}{'bound':>7}{'wall s':>8}{'CPU s':>7}")
    passed = [run_case(case, bound, ranks) for case, bound in CASES.items() if word in case]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
