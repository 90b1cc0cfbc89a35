"""What the summary says of a wire, a slab or a crystal."""

from typing import Any

from fem_ks.cli.tables import format_vector, list_energies
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, JOULE_PER_HARTREE

_MOST_BANDS = 12  # printed for each spin; result.json has them all
_METRE_PER_BOHR = 1e-10 * ANGSTROM_PER_BOHR
# By the number of periodic axes: a stress's usual unit, and that in SI.
_STRESS_UNITS = {1: ("nN", 1e-9), 2: ("N/m", 1.0), 3: ("GPa", 1e9)}


def describe_bands(record: dict[str, Any]) -> list[str]:
    """Give the k-points, the bands, and the levels that lie among and above them."""
    lines = [*_describe_sampling(record), *_list_bands(record), "", *_list_levels(record)]
    if not all(record["pbc"]):
        lines.append(f"Dipole across the open axes (e bohr): {format_vector(record['dipole'])}")
    return lines


def list_stress(record: dict[str, Any]) -> list[str]:
    """Give the stress. A slab's or a wire's is also given in a form that no vacuum enters."""
    import numpy as np

    from fem_ks.crystal.lattice import create_lattice

    lattice = create_lattice(np.array(record["cell"]) / ANGSTROM_PER_BOHR, record["pbc"])
    unit, size = _STRESS_UNITS[lattice.rank]
    stress = np.array(record["stress"])
    usual = stress * lattice.volume / lattice.measure
    usual *= JOULE_PER_HARTREE / _METRE_PER_BOHR**lattice.rank / size
    lines = ["", f"{'Stress (Ha/bohr^3):':<54}({unit}):"]
    lines += [
        f"{'':8}{''.join(f'{x:z14.9f}' for x in row)}{''.join(f'{x:z12.4f}' for x in other)}"
        for row, other in zip(stress, usual, strict=True)
    ]
    if lattice.rank == 3:
        lines.append(f"Pressure: {-np.trace(usual) / 3:z.4f} {unit}")
    return lines


def _describe_sampling(record: dict[str, Any]) -> list[str]:
    count, smearing = len(record["kpoints"]), record["smearing"]
    how = "as given" if record["input"]["kpoints"] else "chosen for the accuracy"
    means = f"{record['symmetries']} symmetries" if record["symmetries"] > 1 else "time reversal"
    filling = "at zero temperature" if smearing == "none" else f"with smearing {smearing} Ha"
    if smearing != "none" and record["input"]["smearing"] == "auto":
        filling += ", which stands for zero temperature"
    return [
        f"k-points: {'x'.join(map(str, record['kpoint_grid']))}, {how}; {count} left by {means}",
        f"Occupied {filling}:",
    ]


def _list_bands(record: dict[str, Any]) -> list[str]:
    names = ["band"] if len(record["eigenvalues"]) == 1 else ["up", "down"]
    titles = "".join(f"{each:>14}" for each in ("Gamma (Ha)", "Gamma (eV)", "from (eV)", "to (eV)"))
    lines, weights = [], record["kpoint_weights"]
    for name, levels, held in zip(names, record["eigenvalues"], record["occupations"], strict=True):
        lines.append(f"{name:<6}{'electrons':>12}{titles}")
        count = len(levels[0])
        for band in range(max(count - _MOST_BANDS - record["input"]["empty_states"], 0), count):
            electrons = sum(w * f[band] for w, f in zip(weights, held, strict=True))
            eV = [e[band] * EV_PER_HARTREE for e in levels]
            lines.append(
                f"{band + 1:<6}{electrons:>z12.4f}{levels[0][band]:>14.6f}"
                f"{eV[0]:>14.4f}{min(eV):>14.4f}{max(eV):>14.4f}"
            )
    return lines


def _list_levels(record: dict[str, Any]) -> list[str]:
    levels, gap, notes = {"Fermi level": record["fermi_level"]}, record["gap"], []
    if gap:
        levels["gap"] = gap
    elif gap is None:
        notes.append("There is a gap on this grid; --empty-states 1 searches the whole zone.")
    else:
        between = ": they meet between the k-points" if record.get("gap_on_grid", 0) != 0 else ""
        notes.append(f"The bands have no gap{between}.")
    if "work_functions" in record:
        levels |= zip(("work function -", "work function +"), record["work_functions"], strict=True)
        axis = list(record["pbc"]).index(False) + 1
        notes.append(f"The work functions are of the sides towards - and + along axis {axis}.")
        if gap != 0:
            notes.append("They count from a Fermi level in the gap; any doping would move it.")
        if any(record["input"]["field"] or ()):
            notes.append("They count to the field's slope, continued back to the outermost atoms.")
    return [f"{'':<18}{'Ha':>18}{'eV':>18}", *list_energies(levels), *notes]
