"""The closing summary of each command that ends with one ground state."""

from pathlib import Path
from typing import Any

from fem_ks.cli.geometry_summary import list_barriers, list_vibrations
from fem_ks.cli.periodic_summary import describe_bands, list_stress
from fem_ks.cli.response_summary import list_excitations, list_phonons, list_response
from fem_ks.cli.surroundings_summary import list_surroundings
from fem_ks.cli.tables import format_vector, list_energies, list_rows, name_pseudopotentials
from fem_ks.core.units import EV_PER_HARTREE

_MOST_LEVELS = 12  # printed for each spin; result.json has them all


def summarise(record: dict[str, Any], folder: Path | None) -> str:
    """Give a result as text."""
    lines = ["", _describe_outcome(record), "", f"{'':<18}{'Ha':>18}{'eV':>18}"]
    energies = record["energies"] | {"total energy": record["total_energy"]}
    if record["smearing"] != "none":
        energies["free energy"] = record["free_energy"]
    if record["error_estimate"] is not None:
        energies["error estimate"] = record["error_estimate"]
    is_periodic = "cell" in record
    if record["gap"] is not None and not is_periodic:
        energies["gap"] = record["gap"]
    lines += [*list_energies(energies), *name_pseudopotentials(record)]
    if is_periodic:
        lines += ["", *describe_bands(record)]
    else:
        lines += ["", *_list_levels(record), ""]
        lines.append(f"Dipole (e bohr): {format_vector(record['dipole'])}")
    if len(record["eigenvalues"]) == 2:
        lines.append(f"Magnetic moment: {record['magnetic_moment']:z.4f}")
    if record.get("s_squared") is not None:
        lines.append(f"<S^2>: {record['s_squared']:.4f}")
    if "spin_states" in record:
        lines += _list_spin_states(record["spin_states"])
    lines += list_surroundings(record) + _list_populations(record)
    if "relaxation" in record:
        if is_periodic:
            lines += ["", "Cell (Angstrom):", *list_rows(record["cell"])]
        lines += _list_atoms("Positions (Angstrom):", record["symbols"], record["positions"])
    if "forces" in record:
        lines += _list_atoms("Forces (Ha/bohr):", record["symbols"], record["forces"])
    if "stress" in record:
        lines += list_stress(record)
    lines += list_response(record)
    if "excitations" in record:
        lines += list_excitations(record)
    if "qpoints" in record:
        lines += list_phonons(record)
    elif "frequencies" in record:
        lines += list_vibrations(record)
    if "minima" in record:
        lines += list_barriers(record["minima"])
    if folder and "stopped_by" not in record:
        lines += ["", f"Wrote {folder / 'result.json'}; open {folder / 'fields.vtm'} in ParaView."]
    return "\n".join(lines)


def _describe_outcome(record: dict[str, Any]) -> str:
    work = f"{record['iterations']} steps and "
    if "relaxation" in record:
        work = f"{record['relaxation']['steps']} moves and "
    elif {"response", "supercells"} & record["timings"].keys():
        work = ""  # the ground state's steps are the least of it
    verdict = "Converged in" if record["converged"] else "NOT CONVERGED after"
    return f"{verdict} {work}{record['timings']['total']:.1f} s."


def _list_levels(record: dict[str, Any]) -> list[str]:
    smearing = record["smearing"]
    how = "at zero temperature" if smearing == "none" else f"with smearing {smearing} Ha"
    lines = [f"Occupied {how}:"]
    names = ["state"] if len(record["eigenvalues"]) == 1 else ["up", "down"]
    for name, levels, held in zip(names, record["eigenvalues"], record["occupations"], strict=True):
        first = max(len(levels) - _MOST_LEVELS - record["input"]["empty_states"], 0)
        lines.append(f"{name:<6}{'electrons':>12}{'Ha':>18}{'eV':>18}")
        lines += [
            f"{i + 1:<6}{held[i]:>12.4f}{levels[i]:>18.6f}{levels[i] * EV_PER_HARTREE:>18.4f}"
            for i in range(first, len(levels))
        ]
    return lines


def _list_populations(record: dict[str, Any]) -> list[str]:
    """The atoms' charges and moments, and the occupations of the shells that have a U."""
    columns = {
        name: record["charges"][name.lower()]
        for name in ("Hirshfeld", "MBIS")
        if "charges" in record
    }
    if len(record["eigenvalues"]) == 2 and len(record["symbols"]) > 1:
        columns["moment"] = record["atomic_moments"]
    lines = []
    if columns:
        lines += ["", f"{'':8}" + "".join(f"{name:>12}" for name in columns)]
        for n, (symbol, *row) in enumerate(
            zip(record["symbols"], *columns.values(), strict=True), 1
        ):
            lines.append(f"{n:>4} {symbol:<3}" + "".join(f"{x:z12.4f}" for x in row))
    if shells := record.get("hubbard_shells"):
        lines += ["", "Occupations of the orbitals that have a U, for each spin:"]
        for each in shells:
            spins = " | ".join(" ".join(f"{n:z.2f}" for n in spin) for spin in each["occupations"])
            lines.append(f"{each['atom'] + 1:>4} {record['symbols'][each['atom']]:<3} {spins}")
    return lines


def _list_spin_states(trials: list[dict[str, Any]]) -> list[str]:
    lines = ["", f"{'Spins tried':<18}{'Ha':>18}{'eV above lowest':>18}"]
    lowest = min(each["free_energy"] for each in trials)
    for each in trials:
        name, energy = f"{each['spin']:g}{', broken' * each['broken']}", each["free_energy"]
        note = "" if each["converged"] else "  not converged"
        lines.append(f"{name:<18}{energy:>18.8f}{(energy - lowest) * EV_PER_HARTREE:>18.4f}{note}")
    return lines


def _list_atoms(title: str, symbols: list[str], vectors: list[list[float]]) -> list[str]:
    rows = enumerate(zip(symbols, vectors, strict=True), start=1)
    return ["", title, *(f"{i:>4} {s:<3}{format_vector(v)}" for i, (s, v) in rows)]
