"""A solution's properties, as the ASE calculator holds them."""

from typing import Any

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress

from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.crystal.whole_grid import unfold_grid
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.solver import Solution
from fem_ks.properties.charges import compute_hirshfeld
from fem_ks.properties.observables import collect_observables, tabulate_levels

EXTRAS = (
    "bz_kpoints",
    "bz_to_ibz_map",
    "work_functions",
    "mbis_charges",
    "point_charge_forces",
    "conductors",
    "charge",
)
"""The keys that are not among ASE's own results."""


def convert_to_ase(job: Job, solution: Solution) -> dict[str, Any]:
    """Give a solution's properties under ASE's names and in its units. Collective."""
    values = collect_observables(solution, job.settings)
    model = solution.model
    if model.lattice:
        eigenvalues, occupations = values["eigenvalues"], values["occupations"]
    else:
        eigenvalues, occupations = (
            each[:, None] for each in tabulate_levels(solution, job.settings)
        )
    grid, standing_for = unfold_grid(model.lattice, model.sampling)
    results = {
        "energy": values["total_energy"] * EV_PER_HARTREE,
        "free_energy": values["free_energy"] * EV_PER_HARTREE,
        "forces": values["forces"] * EV_PER_HARTREE / ANGSTROM_PER_BOHR,
        "dipole": values["dipole"] * ANGSTROM_PER_BOHR,
        "magmom": values["magnetic_moment"],
        "magmoms": values["atomic_moments"],
        "eigenvalues": eigenvalues * EV_PER_HARTREE,
        "occupations": occupations,
        "fermi_level": values["fermi_level"] * EV_PER_HARTREE,
        "ibz_kpoints": values.get("kpoints", grid),
        "kpoint_weights": np.array(model.sampling.shares),
        "bz_kpoints": grid,
        "bz_to_ibz_map": standing_for,
    }
    if model.lattice:
        stress = values["stress"] * EV_PER_HARTREE / ANGSTROM_PER_BOHR**3
        results["stress"] = full_3x3_to_voigt_6_stress(stress)
    if "charges" in values:
        results["charges"] = values["charges"]["hirshfeld"]
        results["mbis_charges"] = values["charges"]["mbis"]
    else:
        results["charges"] = compute_hirshfeld(solution.state)
    if "point_charge_forces" in values:
        unit = EV_PER_HARTREE / ANGSTROM_PER_BOHR
        results["point_charge_forces"] = values["point_charge_forces"] * unit
    if "conductors" in values:
        results["conductors"] = {
            name: each | {"potential": each["potential"] * EV_PER_HARTREE}
            for name, each in values["conductors"].items()
        }
    if "charge" in values:
        results["charge"] = values["charge"]
    if "work_functions" in values:
        results["work_functions"] = values["work_functions"] * EV_PER_HARTREE
    return results
