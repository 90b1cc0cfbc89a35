"""The entries of plane_waves.json, which pw.x computed; shared with benchmarks/."""

import json

import numpy as np
from ase import Atoms

from fem_ks import solve_kohn_sham

# In atomic units; the energy's is per atom, beyond the reference's own error.
BOUNDS = {"energy": 1e-4, "forces": 5e-4, "stress": 1e-5, "moment": 0.01, "levels": 1e-3}


def read_entries(data_dir):
    """Give them by name."""
    entries = json.loads((data_dir / "plane_waves.json").read_text())["entries"]
    return {each["id"]: each for each in entries}


def solve_entry(entry, data_dir, **options):
    atoms = Atoms(entry["symbols"], entry["positions"], cell=entry["cell"], pbc=entry["pbc"])
    if any(entry["initial_moments"]):
        atoms.set_initial_magnetic_moments(entry["initial_moments"])
    words = [word for word in entry["options"] if word != "--spin-orbit"]
    names, values = words[::2], words[1::2]
    options["spin_orbit"] = "--spin-orbit" in entry["options"]
    options |= {name.removeprefix("--"): value for name, value in zip(names, values, strict=True)}
    pseudo = data_dir / entry["pseudopotential"]
    options |= {"forces": True, "stress": any(entry["pbc"])}
    return solve_kohn_sham(atoms, xc=entry["xc"], pseudo=pseudo, **options)


def measure_deviations(result, entry):
    """Give the largest of each kind in `BOUNDS` that the entry has; the energy's has its sign."""
    at_gamma = [levels[0] if result.pbc else levels for levels in result.eigenvalues]
    lowest = min(levels[0] for levels in at_gamma)
    pairs = zip(at_gamma, entry["gamma_levels"], strict=True)
    deviations = {
        "energy": (result.free_energy - entry["free_energy"]) / len(entry["symbols"]),
        "forces": abs(result.forces - entry["forces"]).max(),
        "levels": max(abs(ours[: len(theirs)] - lowest - theirs).max() for ours, theirs in pairs),
    }
    if "stress" in entry:
        deviations["stress"] = np.abs(result.stress - entry["stress"]).max()
    if "magnetic_moment" in entry:
        deviations["moment"] = abs(result.magnetic_moment - entry["magnetic_moment"])
    return deviations


def list_misses(deviations, entry):
    slack = {"energy": entry["reference_error"] / len(entry["symbols"])}
    return [k for k, value in deviations.items() if not abs(value) <= BOUNDS[k] + slack.get(k, 0)]
