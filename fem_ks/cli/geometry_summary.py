"""The closing summaries of vibrations, barriers, scans and reactions."""

from collections.abc import Mapping
from pathlib import Path
from textwrap import wrap
from typing import Any

from fem_ks.cli.tables import name_pseudopotentials
from fem_ks.core.units import EV_PER_HARTREE, KCAL_MOL_PER_HARTREE, KJ_MOL_PER_HARTREE
from fem_ks.nuclei.isotopes import list_masses

_THERMAL = {
    "zero-point energy": "zero_point_energy",
    "H - E": "enthalpy_correction",
    "G - E": "gibbs_correction",
    "  if all harmonic": "harmonic_gibbs_correction",
    "  error estimate": "error_estimate",
}
_REACTION = {
    "Delta E": "reaction_energy",
    "  error estimate": "error_estimate",
    "Delta (E + ZPE)": "reaction_zero_point_energy",
    "Delta H": "reaction_enthalpy",
    "Delta G": "reaction_free_energy",
    "  error estimate ": "free_energy_error_estimate",
}


def list_vibrations(record: dict[str, Any]) -> list[str]:
    """Give the modes and the thermochemistry."""
    frequencies, thermal = record["frequencies"], record["thermochemistry"]
    intensities = record["ir_intensities"] or [None] * len(frequencies)
    lines = ["", f"{'mode':<6}{'1/cm':>11} {'error':>9}{'km/mol':>12}"] if frequencies else []
    rows = zip(frequencies, record["frequency_errors"], intensities, strict=True)
    for number, (value, error, intensity) in enumerate(rows, 1):
        row = f"{number:<6}{abs(value):>11.1f}{'i' if value < 0 else ' '}{error:>9.1f}"
        lines.append(row if intensity is None else f"{row}{intensity:>12.2f}")
    if frequencies and "raman_activities" in record:
        lines[1] += f"{'Raman, A^4/Da':>16}{'error':>9}{'depolarised':>13}"
        keys = ("raman_activities", "raman_errors", "depolarization_ratios")
        for n, row_of_mode in enumerate(zip(*map(record.__getitem__, keys), strict=True), 2):
            lines[n] += "{:>16.2f}{:>9.2f}{:>13.2f}".format(*row_of_mode)
    masses = zip(record["symbols"], record["masses"], list_masses(record["symbols"]), strict=True)
    if rare := [f"{s}{n} {m:.4f}" for n, (s, m, x) in enumerate(masses, 1) if abs(m - x) > 1e-3]:
        lines += ["", *wrap(f"Masses other than the commonest isotope's: {', '.join(rare)}", 100)]
    title = f"{thermal['model'].capitalize()} at {thermal['temperature']:g} K"
    if thermal["model"] == "ideal gas":
        title += (
            f" and {thermal['pressure']:g} Pa, with symmetry number {thermal['symmetry_number']}"
        )
    lines += ["", f"{title}; modes below 100/cm count as rotors:"]
    lines += _list_differences({name: thermal[key] for name, key in _THERMAL.items()})
    return [*lines, f"Entropy: {1000 * KJ_MOL_PER_HARTREE * thermal['entropy']:.2f} J/(mol K)"]


def list_barriers(minima: list[dict[str, Any]]) -> list[str]:
    """Give a transition state's height above each of its minima."""
    keys = {"E": "barrier", "G": "free_energy_barrier"}
    rows = {
        f"{name} over minimum {n}": x.get(key)
        for n, x in enumerate(minima, 1)
        for name, key in keys.items()
    }
    own = [
        f"Only minimum {n} has the bonds {', '.join(x['own_bonds'])}."
        for n, x in enumerate(minima, 1)
        if x.get("own_bonds")
    ]
    return ["", "Barriers:", *_list_differences(rows), *own]


def summarise_scan(record: dict[str, Any], folder: Path | None) -> str:
    """Give a scan's result as text."""
    scan, lowest = record["scan"], min(record["scan"]["free_energies"])
    lines = ["", _judge(record), "", f"The {scan['coordinate']}:"]
    lines.append(f"{scan['unit']:>10}{'Ha':>18}{'kcal/mol':>12}")
    for value, energy, is_good in zip(
        scan["values"], scan["free_energies"], scan["converged"], strict=True
    ):
        row = f"{value:>10.3f}{energy:>18.8f}{(energy - lowest) * KCAL_MOL_PER_HARTREE:>12.3f}"
        lines.append(row if is_good else f"{row}  not converged")
    return "\n".join(lines + _name_files(record, folder))


def summarise_reaction(record: dict[str, Any], folder: Path | None) -> str:
    """Give a reaction's result as text."""
    lines = ["", _judge(record), "", f"{'':>6}  {'species':<28}{'spin':>5}{'Ha':>18}"]
    for each in record["species"]:
        row = f"{each['coefficient']:>+6g}  {each['name']:<28}{each['magnetic_moment']:>z5.0f}"
        lines.append(f"{row}{each['free_energy']:>18.8f}")
    title = record["input"]["equation"]
    if "temperature" in record:
        title += f", at {record['temperature']:g} K and {record['pressure']:g} Pa"
    lines += ["", title, *_list_differences({x: record.get(key) for x, key in _REACTION.items()})]
    return "\n".join(lines + name_pseudopotentials(record) + _name_files(record, folder))


def _judge(record: dict[str, Any]) -> str:
    return "Converged." if record["converged"] else "NOT CONVERGED."


def _name_files(record: dict[str, Any], folder: Path | None) -> list[str]:
    if not folder or "stopped_by" in record:
        return []
    return ["", f"Wrote {folder / 'result.json'}; each part has its own folder beside it."]


def _list_differences(energies: Mapping[str, float | None]) -> list[str]:
    lines = [f"{'':<18}{'Ha':>14}{'kcal/mol':>12}{'kJ/mol':>12}{'eV':>12}"]
    for name, e in energies.items():
        if e is not None:
            molar = f"{e * KCAL_MOL_PER_HARTREE:>12.3f}{e * KJ_MOL_PER_HARTREE:>12.2f}"
            lines.append(f"{name:<18}{e:>14.6f}{molar}{e * EV_PER_HARTREE:>12.4f}")
    return lines
