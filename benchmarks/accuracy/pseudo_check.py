"""Run ``pseudo check`` over whole sets of published pseudopotentials.

    python benchmarks accuracy pseudo_check [gth-pbe gth-pade FOLDER...]

A table is taken from H to Lr, with its default valences. Each line gives the verdict and the error
that comes nearest to its limit. The exit status is 1 if a check fails.
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from ase.data import chemical_symbols

from fem_ks import InputError, check_pseudopotential, load_gth, read_pseudopotential


def list_reports(source):
    """Yield the pseudopotentials of a table or a folder, each with its check."""
    is_folder = Path(source).is_dir()
    for item in sorted(Path(source).iterdir()) if is_folder else chemical_symbols[1:104]:
        try:
            pseudo = read_pseudopotential(item) if is_folder else load_gth(item, source)
            yield pseudo, check_pseudopotential(pseudo)
        except InputError as error:
            print(f"passed over: {error}")


def check_set(source):
    """Print a line for each pseudopotential, and give the number that fail."""
    verdicts = []
    for pseudo, report in list_reports(source):
        rows = report.eigenvalues + report.excitations
        worst = max(rows, key=lambda row: abs(row.error) / row.limit)
        verdict = "passed" if report.passed else f"FAILED ({report.warnings[0]})"
        print(
            f"{pseudo.symbol:<3}{Path(pseudo.source).name:<12} {verdict}: {worst.label} is off by "
            f"{worst.error:+.4f} Ha, {abs(worst.error) / worst.limit:.2f} of its limit",
            flush=True,
        )
        verdicts.append(report.passed)
    print(f"{source}: {sum(verdicts)} of {len(verdicts)} pass")
    return verdicts.count(False)


if __name__ == "__main__":
    sys.exit(bool(sum(map(check_set, sys.argv[1:] or ["gth-pbe", "gth-pade"]))))
