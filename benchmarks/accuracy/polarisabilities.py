"""PBE's polarisabilities against MRChem's, and hybrids' against finite fields.

    python benchmarks accuracy polarisabilities [NAME ... | hybrids]

MRChem's are themselves differences of dipoles, in fields of ±0.001. A Π radical's hole may point
any way about its axis, so there the two axes across it are compared by their mean too.
"""

import json
import sys

import numpy as np
from accuracy.molecules import report
from ase import Atoms
from runners import DATA

from fem_ks import compute_response, solve_kohn_sham

MOLECULES = json.loads((DATA / "multiwavelet.json").read_text())["molecules"]
PI_RADICALS = ("bn", "nco", "no", "ocl", "of", "oh", "ps", "scl", "sf", "sh")
BOUND, HYBRIDS_BOUND, FIELD = 2e-3, 1e-3, 2e-3


def describe(name):
    entry = MOLECULES[name]
    return Atoms(entry["symbols"], entry["positions"]), entry["multiplicity"] - 1


def compare_with_mrchem(names):
    misses = turned = 0
    report(f"{'':<10}{'Less MRChem, %':>27}{'Estimate, %':>13}{'Seconds':>9}")
    for name in names:
        atoms, spin = describe(name)
        result = compute_response(atoms, xc="pbe", spin=spin)
        ours, theirs = result.polarizability.diagonal(), MOLECULES[name]["pbe"].get("alpha_diag")
        errors = ours / np.array(theirs or np.nan, float) - 1
        misses += not np.all(abs(errors) <= BOUND)
        if name in PI_RADICALS and not np.all(abs(errors) <= BOUND):
            errors[:2] = ours[:2].sum() / np.array(theirs[:2], float).sum() - 1
            turned += np.all(abs(errors) <= BOUND)
        estimate = max(result.record.get("polarizability_errors", np.nan) / ours)
        row = "".join(f"{100 * each:9.3f}" for each in errors)
        row += f"{100 * estimate:13.3f}{result.timings['total']:9.1f}"
        report(f"{name:<10}{row}  {'; '.join(result.warnings)}", flush=True)
    report(f"{len(names) - misses} of {len(names)} are within {BOUND:.1%} on every axis")
    report(f"{turned} more are Π radicals whose mean across the axis is")
    return misses - turned > 0.05 * len(names)


def compare_with_fields(name, xc):
    """Forces are asked for only because they tighten the loop."""
    (atoms, spin), axis = describe(name), np.array([1, 2, 2]) / 3
    ours = axis @ compute_response(atoms, xc=xc, spin=spin).polarizability @ axis
    options = {"xc": xc, "spin": spin, "forces": True, "accuracy": 1e-5}
    near, far = (
        (
            solve_kohn_sham(atoms, field=h * axis, **options).dipole
            - solve_kohn_sham(atoms, field=-h * axis, **options).dipole
        )
        @ axis
        / (2 * h)
        for h in (FIELD, 2 * FIELD)
    )
    error = ours / ((4 * near - far) / 3) - 1
    report(f"{name:<10}{xc:<11}{ours:10.4f} bohr^3, {error:+.3%} from finite fields", flush=True)
    return abs(error) > HYBRIDS_BOUND


if __name__ == "__main__":
    if sys.argv[1:] == ["hybrids"]:
        cases = [(name, xc) for name in ("h2o", "co", "nh2") for xc in ("pbe0", "cam-b3lyp")]
        sys.exit(any([compare_with_fields(*each) for each in cases]))  # noqa: C419 (all are run)
    sys.exit(compare_with_mrchem(sys.argv[1:] or [*MOLECULES]))
