"""The closing summaries of a response to a field, of excitations and of phonons."""

from itertools import batched
from typing import Any

import numpy as np

from fem_ks.cli.tables import format_vector, list_rows
from fem_ks.core.units import EV_PER_HARTREE, KJ_MOL_PER_HARTREE, WAVENUMBER_PER_HARTREE

_MEASURES = ("bohr^3", "for each length, bohr^2", "for each area, bohr")
_ROOM_TEMPERATURE = 300.0  # K


def list_response(record: dict[str, Any]) -> list[str]:
    """Give any polarisability, dielectric tensor and Born charges."""
    titles = {"dielectric_tensor": "Dielectric tensor, with clamped ions"}
    if "polarizability" in record:
        unit = _MEASURES[sum(record.get("pbc", ()))]
        light = f" at {w * EV_PER_HARTREE:.4f} eV" if (w := record.get("frequency")) else ""
        titles["static_polarizability"] = f"Static polarisability ({unit})"
        titles["polarizability"] = f"Polarisability{light} ({unit})"
    lines = []
    for key in filter(record.__contains__, titles):
        lines += [
            "",
            f"{titles[key]}; mean {np.trace(record[key]) / 3:.4f}:",
            *list_rows(record[key]),
        ]
        if errors := record.get(f"{key}_errors"):
            lines.append(f"{'error':<8}{format_vector(errors)}")
    if "born_charges" in record:
        grid = "x".join(map(str, record["response_grid"]))
        lines += [
            "",
            f"Born charges, to about {record['born_charge_error']:.1g}; both on a {grid} grid:",
        ]
        for n, (symbol, rows) in enumerate(
            zip(record["symbols"], record["born_charges"], strict=True), 1
        ):
            lines += [f"{n:>4} {symbol:<3}{format_vector(rows[0])}", *list_rows(rows[1:])]
    return lines


def list_excitations(record: dict[str, Any]) -> list[str]:
    """Give a line for each root."""
    lines = ["", f"Excitations ({record['excitation_kind']}):"]
    lines.append(
        f"{'root':<6}{'Ha':>10}{'eV':>10}{'error':>9}{'nm':>9}{'strength':>10}  mostly from"
    )
    for n, each in enumerate(record["excitations"], 1):
        w, hole = each["energy"], each["hole"]
        wavelength = f"{1e7 / (w * WAVENUMBER_PER_HARTREE):.1f}" if w > 1e-3 else "-"
        spin = ("up ", "down ")[hole["spin"]] if len(record["eigenvalues"]) == 2 else ""
        error = each["error_estimate"] * EV_PER_HARTREE
        lines.append(
            f"{n:<6}{w:>10.6f}{w * EV_PER_HARTREE:>10.4f}{error:>9.4f}{wavelength:>9}"
            f"{each['oscillator_strength']:>10.4f}  {spin}state {hole['orbital']}"
            + "; above the threshold"
            * each["above_threshold"]
        )
    if (threshold := record["ionization_threshold"]) is not None:
        lines.append(f"Ionisation threshold: {threshold * EV_PER_HARTREE:.4f} eV")
    return lines


def list_phonons(record: dict[str, Any]) -> list[str]:
    """Give the frequencies at each q-point, and the thermal properties at one temperature."""
    lines = ["", f"Phonons (1/cm) from the supercell {'x'.join(map(str, record['supercell']))}:"]
    keys = ("qpoints", "qpoint_labels", "frequencies", "frequency_errors")
    for q, label, row, errors in zip(*map(record.__getitem__, keys), strict=True):
        place = ",".join(f"{x:z.4g}" for x in q) + (f" ({label})" if label else "")
        lines.append(f"q = {place}, with errors of about {min(errors):.1f} to {max(errors):.1f}:")
        words = [f"{abs(x):>9.1f}{'i' if x < -0.05 else ' '}" for x in row]
        lines += ["".join(some).rstrip() for some in batched(words, 9)]
    lines.append(f"Over the zone, they err by about {record['dispersion']['error_estimate']:.1f}.")
    thermal = record["thermal_properties"]
    n = thermal["temperatures"].index(_ROOM_TEMPERATURE)
    F, S, C = (
        KJ_MOL_PER_HARTREE * thermal[x][n] for x in ("free_energy", "entropy", "heat_capacity")
    )
    zero_point = KJ_MOL_PER_HARTREE * thermal["free_energy"][0]
    return [
        *lines,
        "",
        f"For a mole of cells, zero-point energy {zero_point:.3f} kJ; at {_ROOM_TEMPERATURE:g} K:",
        f"free energy {F:.3f} kJ, entropy {1000 * S:.2f} J/K, heat capacity {1000 * C:.2f} J/K.",
    ]
