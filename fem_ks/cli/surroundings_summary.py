"""The lines of a summary that are about a solvent, conductors and point charges."""

from typing import Any

from fem_ks.core.units import EV_PER_HARTREE, KCAL_MOL_PER_HARTREE


def list_surroundings(record: dict[str, Any]) -> list[str]:
    """Give none for a result in empty space."""
    lines = []
    if solvent := record.get("solvent"):
        terms = "with its cavity's terms" if solvent["has_cavity_terms"] else "electrostatics only"
        lines += ["", f"Solvent: permittivity {solvent['permittivity']:g}, {terms}"]
    if (energy := record.get("solvation_energy")) is not None:
        kcal, eV = energy * KCAL_MOL_PER_HARTREE, energy * EV_PER_HARTREE
        lines.append(f"Solvation energy: {energy:.6f} Ha, {eV:.4f} eV, {kcal:.2f} kcal/mol")
    if "charge" in record:
        lines += ["", f"Charge at this potential: {record['charge']:z.6f} e"]
    if conductors := record.get("conductors"):
        lines += ["", f"{'Conductor':<18}{'V':>12}{'charge':>12}{'induced':>12}"]
        for name, each in conductors.items():
            row = each["potential"] * EV_PER_HARTREE, each["charge"], each["induced_charge"]
            lines.append(f"{name:<18}" + "".join(f"{x:z12.5f}" for x in row))
    if "point_charge_forces" in record:
        lines += ["", "The forces on the point charges are in the result, as point_charge_forces."]
    return lines
