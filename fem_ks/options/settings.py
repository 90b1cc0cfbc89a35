"""The choices that a user makes for a Kohn-Sham calculation. Each is declared here, once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.options import checks, surroundings
from fem_ks.options.checks import check_choice, check_flag, check_number, check_whole, split_commas
from fem_ks.options.declaration import Option, option
from fem_ks.xc.dispersion_names import split_dispersion

ACCURACY_FOR_MODES = 3e-5  # with the usual one, the bend of NH₂ is 9 cm⁻¹ off


@dataclass(frozen=True)
class Settings:
    """The options of ``fem-ks scf``, under the same names; see docs/scf.md."""

    xc: str | None = option(
        None,
        "lda, pbe, blyp, r2scan, tpss, hf, pbe0, b3lyp, hse06, cam-b3lyp, wb97x, hartree, or libxc "
        "names, perhaps ending in -d3bj or -d4; default: the pseudopotential's own",
        lambda _, name: name,  # only the structure tells which functionals there are
        "NAME",
        is_physics=True,
    )
    pseudo: Sequence[str] = option(
        (),
        "auto (default: all electrons up to argon, mostly gth beyond), all-electron, gth (the "
        "table for the functional), gth-pade, gth-pbe, gth-pbe0, a folder, a file, or El=SOURCE",
        checks.check_pseudo,
        "SOURCE",
        list,
    )
    accuracy: float = option(
        1e-4,
        "Ha per atom, 1e-2 to 1e-5 (default 1e-4, or 3e-5 for vibrations)",
        partial(check_number, least="1e-5", most="1e-2", unit="Ha per atom"),
        "TOL",
        float,
    )
    charge: float | None = option(
        None,
        "net charge; default: the structure's, or 0",
        checks.check_charge,
        "Q",
        float,
        is_physics=True,
    )
    spin: int | str | None = option(
        None,
        "N up minus N down, auto or free; default: the structure's, or the lowest",
        checks.check_spin,
        "N",
        checks.parse_number_or_word,
        is_physics=True,
    )
    smearing: str = option(
        "auto",
        "gaussian:0.01 or :0.1eV; none; or auto (default)",
        checks.check_smearing,
        "KIND:WIDTH",
    )
    empty_states: int = option(
        0, "also converge N empty states, and the gap", partial(check_whole, least=0), "N", int
    )
    hubbard: Sequence[str] = option(
        (),
        "+U, in Ha or as Fe=4eV; repeatable",
        checks.check_hubbard,
        "El=U",
        list,
        is_physics=True,
    )
    dispersion: str | None = option(
        None,
        "d3bj, d3 (zero damping), d4, or none (default)",
        lambda _, name: name,
        "NAME",
        is_physics=True,
    )
    field: Sequence[float] | None = option(
        None,
        "a uniform electric field, in atomic units",
        checks.check_field,
        "X,Y,Z",
        split_commas,
        is_physics=True,
    )
    solvent: str | None = option(
        None,
        "water, dmso, toluene, ..., or a permittivity",
        surroundings.check_solvent,
        "NAME",
        surroundings.parse_text,
        is_physics=True,
        not_with=("crystal", "no atoms", "field", "permittivity"),
    )
    electrolyte: float = option(
        0.0,
        "a 1:1 salt in the solvent, in mol/L",
        partial(check_number, least="0", most="5", unit="mol/L"),
        "C",
        float,
        is_physics=True,
        not_with=("wire", "geometry", "gate", "regions"),
    )
    geometry: str | None = option(
        None,
        "a gmsh model (.geo, .step, .msh) in bohr, for conductors and dielectrics",
        surroundings.check_path,
        "FILE",
        Path,
        not_with=("own mesh", "field"),
    )
    conductor: Sequence[str] = option(
        (),
        "a surface's or a gate's electric potential, in Ha/e or as gate=0.5V; repeatable",
        surroundings.check_conductors,
        "NAME=V",
        list,
        is_physics=True,
    )
    dielectric: Sequence[str] = option(
        (),
        "a volume's relative permittivity; repeatable",
        surroundings.check_dielectrics,
        "NAME=EPS",
        list,
        is_physics=True,
    )
    gate: Sequence[str] = option(
        (),
        "a conducting plane below or above a slab, at a distance in bohr; repeatable",
        surroundings.check_gates,
        "SIDE=D",
        list,
        is_physics=True,
        not_with=("field",),
    )
    electrode_potential: float | None = option(
        None,
        "hold a slab at this, in Ha/e or as 4.4V, and find its charge",
        surroundings.check_voltage,
        "U",
        surroundings.parse_text,
        is_physics=True,
    )
    point_charges: Any = option(
        None,
        "rows of q, x, y, z (Angstrom), which act on electrons and ions",
        surroundings.check_point_charges,
        "FILE",
        Path,
        not_with=("cell", "solvent", "geometry", "regions", "no atoms"),
    )
    forces: bool = option(
        False, "also compute the forces", check_flag, parse=bool, is_for_relax=False
    )
    charges: bool = option(False, "also compute partial charges", check_flag, parse=bool)
    degree: int | None = option(
        None,
        "of the elements; default: chosen by the accuracy",
        partial(check_whole, least=1, most=7),
        "P",
        int,
        is_physics=True,
    )
    mixer: str = option(
        "anderson",
        "linear, adaptive, broyden or anderson (default)",
        partial(check_choice, choices=("linear", "adaptive", "broyden", "anderson")),
        "NAME",
    )
    engine: str | None = option(
        None,
        "native (default), or fenics: UFL forms, KSP and EPS",
        partial(check_choice, choices=("native", "fenics")),
        "NAME",
    )
    eigensolver: str | None = option(
        None,
        "block, or eps for SLEPc's EPS; default: by engine",
        partial(check_choice, choices=("block", "eps")),
        "NAME",
    )
    max_iterations: int = option(
        100, "limit on SCF steps (default 100)", partial(check_whole, least=1), "N", int
    )
    kpoints: Sequence[int] | None = option(
        None, "a Γ-centred grid; default: by accuracy", checks.check_grid, "A,B,C", split_commas
    )
    no_symmetry: bool = option(
        False, "reduce the k-points by time reversal only", check_flag, parse=bool
    )
    stress: bool = option(
        False, "also compute the stress and the forces", check_flag, parse=bool, is_for_relax=False
    )
    relativity: str = option(
        "none",
        "none (default), or zora for all-electron atoms",
        checks.check_relativity,
        "KIND",
        is_physics=True,
    )
    spin_orbit: bool = option(
        False,
        "spinors, with fully relativistic --pseudo files",
        check_flag,
        parse=bool,
        is_physics=True,
        not_with=("ultrasoft", "exact exchange", "hubbard", "spin auto", "UFL", "fenics", "eps"),
    )

    @property
    def needs_fine_rules(self) -> bool:
        """A stress does, and so do forces that are good enough to give curvatures."""
        return self.stress or (self.forces and self.accuracy <= ACCURACY_FOR_MODES)


OPTIONS: dict[str, Option] = {each.name: each.metadata["option"] for each in fields(Settings)}


def create_settings(**given: Any) -> Settings:
    """Check options, and put them in plain form. One that is None takes its default."""
    if (multiplicity := given.pop("multiplicity", None)) is not None:
        if given.get("spin") is not None:
            raise InputError("spin and multiplicity are one option; give one of them")
        given["spin"] = check_whole("multiplicity", multiplicity, 1) - 1
    for name in given.keys() - OPTIONS.keys():
        raise InputError(f"unknown option {name}; {suggest(name, [*OPTIONS, 'multiplicity'])}")
    plain = {name: OPTIONS[name].check(name, x) for name, x in given.items() if x is not None}
    plain["xc"], plain["dispersion"] = split_dispersion(plain.get("xc"), plain.get("dispersion"))
    if plain.get("stress"):
        plain["forces"] = True
    if plain.get("spin_orbit") and plain.get("empty_states", 0) % 2:
        plain["empty_states"] += 1  # whole Kramers pairs
    return Settings(**plain)
