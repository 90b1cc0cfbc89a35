"""A reaction's energy, enthalpy and free energy, from its species. Collective."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.geometry.equation import parse_equation, require_balance
from fem_ks.jobs.geometry.frequencies import choose_masses, solve_vibrations
from fem_ks.jobs.geometry.relaxation import relax
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.stated import settle_charge_and_spin
from fem_ks.jobs.study import Study
from fem_ks.kohn_sham.accuracy.estimate import ErrorEstimate, estimate_difference
from fem_ks.nuclei.thermochemistry import Molecule, compute_thermochemistry
from fem_ks.options.geometry import Relaxing, Vibrating
from fem_ks.options.settings import Settings

logger = logging.getLogger(__name__)

_KEYS = (
    *("converged", "total_energy", "free_energy", "error_estimate", "error_parts", "symbols"),
    *("positions", "magnetic_moment", "frequencies", "thermochemistry", "charges", "warnings"),
    *("solvation_energy", "conductors"),
)
_CORRECTED = {
    "reaction_zero_point_energy": "zero_point_energy",
    "reaction_enthalpy": "enthalpy_correction",
    "reaction_free_energy": "gibbs_correction",
}


@dataclass(frozen=True, eq=False)
class Reaction:
    """A result, in Ha: the products less the reactants. docs/reactions.md explains each key."""

    converged: bool
    reaction_energy: float | None
    error_estimate: float | None
    reaction_enthalpy: float | None
    reaction_free_energy: float | None
    species: list[dict[str, Any]]
    warnings: list[str]
    record: dict[str, Any] = field(repr=False)


def react(
    study: Study,
    equation: str,
    settings: Settings,
    relaxes: bool,
    relaxing: Relaxing,
    vibrating: Vibrating,
    folder: Path = Path(),
) -> Reaction:
    """Solve each species once. The equation's files are in ``folder``."""
    if relaxing.relax_cell and not relaxes:
        raise InputError("--relax-cell needs --relax")
    if settings.charge is not None or settings.spin not in (None, "auto"):
        raise InputError(
            "each species has its own charge and spin; state them in its file, or as in "
            "smiles:[OH-], and leave out --charge and --spin"
        )
    if any(each[0].isdigit() for each in vibrating.isotope):
        raise InputError("in a reaction, --isotope takes an element; mark one atom in its file")
    coefficients = parse_equation(equation)
    structures = [
        load_structure(study.comm, folder / x if (folder / x).is_file() else x)
        for x in coefficients
    ]
    charges = [round(settle_charge_and_spin(each, settings)[1].charge or 0) for each in structures]
    require_balance(coefficients, [each.symbols for each in structures], charges)
    is_surrounded = settings.solvent or settings.geometry or settings.point_charges
    if is_surrounded and (("H",), 1) in zip([x.symbols for x in structures], charges, strict=True):
        raise InputError(
            "a bare proton is not built for a solvent or other surroundings; hand it to a base "
            "whose pKa is known, as in AH + B- -> A- + BH"
        )
    settings = replace(
        settings,
        forces=settings.forces or relaxes or relaxing.frequencies,
        stress=settings.stress or relaxing.relax_cell,
    )
    jobs = {  # all at once, so that bad input is found before any work
        name: study.create_job(_name_folder(n, name), each, _adapt(settings, each, structures))
        for n, (name, each, charge) in enumerate(
            zip(coefficients, structures, charges, strict=True), 1
        )
        if (each.symbols, charge) != (("H",), 1)
    }
    if len(functionals := {job.settings.xc for job in jobs.values()}) > 1:
        names = " and ".join(sorted(map(str, functionals)))
        raise InputError(f"the species' pseudopotentials are for {names}; choose one with --xc")
    inputs = asdict(settings) | {"equation": equation, "xc": next(iter(functionals), None)}
    inputs |= {"relax": relaxes, "frequencies": relaxing.frequencies, "pseudopotentials": {}}
    species: list[dict[str, Any]] = []
    values: dict[str, Any] = {"converged": False, "reaction_energy": None, "error_estimate": None}
    for (name, count), charge, structure in zip(
        coefficients.items(), charges, structures, strict=True
    ):
        logger.info("Species %d of %d: %s", len(species) + 1, len(coefficients), name)
        own = [x for x in vibrating.isotope if x.partition("=")[0] in structure.symbols]
        options = relaxing, replace(vibrating, isotope=own)
        job = jobs.pop(name, None)
        record = (
            _solve(job, relaxes, *options).record if job else _describe_proton(structure, *options)
        )
        entry = {
            "name": name,
            "coefficient": float(count),
            "charge": charge,
            "folder": job and job.output,
        }
        species.append(entry | {key: record[key] for key in _KEYS if key in record})
        inputs["pseudopotentials"] |= record["input"]["pseudopotentials"]
        if job and job.stopped_by:
            values["stopped_by"] = job.stopped_by
            break
    else:
        values = _subtract(species)
    warnings = [
        x if x.startswith(f"{s['name']}:") else f"{s['name']}: {x}"
        for s in species
        for x in s["warnings"]
    ]
    record = study.finish(values | {"species": species}, inputs, warnings)
    known: dict[str, Any] = {each.name: record.get(each.name) for each in fields(Reaction)}
    known["record"] = record
    return Reaction(**known)


def _name_folder(number: int, name: str) -> str:
    return f"{number}_{re.sub(r'[^A-Za-z0-9+-]+', '_', Path(name).name)[:40]}"


def _adapt(settings: Settings, structure: Structure, others: Sequence[Structure]) -> Settings:
    """Leave out what is meant for other species: a U for an element that it lacks, or a cell's."""

    def applies(choice: str, structures: Sequence[Structure]) -> bool:
        return any(choice.partition("=")[0] in each.symbols for each in structures)

    hubbard = [x for x in settings.hubbard if applies(x, [structure]) or not applies(x, others)]
    if not structure.lattice and any(each.lattice for each in others):
        settings = replace(settings, stress=False, kpoints=None)
    return replace(settings, hubbard=tuple(hubbard))


def _solve(job: Job, relaxes: bool, relaxing: Relaxing, vibrating: Vibrating) -> GroundState:
    if relaxes:
        relax_cell = relaxing.relax_cell and job.settings.stress
        return relax(job, replace(relaxing, relax_cell=relax_cell), vibrating)
    return solve_vibrations(job, vibrating) if relaxing.frequencies else job.finish(job.solve())


def _describe_proton(
    structure: Structure, relaxing: Relaxing, vibrating: Vibrating
) -> dict[str, Any]:
    """It has no electrons to solve for."""
    exact = ErrorEstimate(0.0, 0.0, 0.0, 0.0, 0.0, np.zeros(1))
    record = dict.fromkeys(
        ("total_energy", "free_energy", "error_estimate", "magnetic_moment"), 0.0
    )
    gas = Molecule(structure.symbols, structure.positions, choose_masses(structure, vibrating), 0)
    thermal = compute_thermochemistry(
        np.zeros(0), gas, 0, vibrating.temperature, vibrating.pressure
    )
    return {
        **record,
        **({"thermochemistry": thermal | {"error_estimate": 0.0}} if relaxing.frequencies else {}),
        **{"converged": True, "error_parts": exact.parts, "symbols": ["H"], "warnings": []},
        "input": {"pseudopotentials": {}},
    }


def _subtract(species: list[dict[str, Any]]) -> dict[str, Any]:
    counts = [each["coefficient"] for each in species]

    def add_up(values: Sequence[float]) -> float:
        return math.sumprod(counts, values)

    energy, parts = add_up([x["free_energy"] for x in species]), [x["error_parts"] for x in species]
    values = {
        "converged": all(each["converged"] for each in species),
        "reaction_energy": energy,
        "error_estimate": estimate_difference(counts, parts) if all(parts) else None,
    }
    if all(thermal := [each.get("thermochemistry", {}) for each in species]):
        values |= {
            name: energy + add_up([x[key] for x in thermal]) for name, key in _CORRECTED.items()
        }
        errors = [c * x["error_estimate"] for c, x in zip(counts, thermal, strict=True)]
        values["free_energy_error_estimate"] = math.hypot(values["error_estimate"] or 0, *errors)
        values |= {key: thermal[0][key] for key in ("temperature", "pressure")}
    return values
