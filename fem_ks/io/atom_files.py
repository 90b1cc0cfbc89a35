"""What is written of a radial atom: its result keys, a table and a plot."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.io.results import atomic_path
from fem_ks.radial.atom import Atom
from fem_ks.radial.configuration import find_atomic_number
from fem_ks.radial.screening import is_local
from fem_ks.xc.functional import create_functional

TABLE_NAME, PLOT_NAME = "atom.dat", "atom.png"

_INNERMOST = 1e-4  # the table's first radius, in units of 1/Z
_POINTS_PER_DECADE = 200
_MODEL_NAMES = {"scalar": "scalar-relativistic", "dirac": "Dirac", "zora": "ZORA"}


def describe_atom(atom: Atom) -> dict[str, Any]:
    """Give the keys of an atom's ``result.json``."""
    orbitals = [
        {
            "n": orbital.n,
            "l": orbital.l,
            **({"j": orbital.j, "kappa": orbital.kappa} if orbital.kappa else {}),
            **({"spin": orbital.spin} if orbital.spin else {}),
            "occupation": orbital.occupation,
            "eigenvalue": orbital.eigenvalue,
            "bound": orbital.bound,
        }
        for orbital in atom.orbitals
    ]
    return {
        "converged": atom.converged,
        "iterations": len(atom.residuals),
        "total_energy": atom.total_energy,
        "energies": atom.energies,
        "orbitals": orbitals,
        "n_dofs": atom.basis.size,
        "radius": atom.basis.radius,
    }


def name_atom(atom: Atom) -> str:
    """Give one line that says which atom this is, and whether it is to be trusted."""
    parts = [f"{atom.symbol} {atom.configuration}", atom.xc]
    parts += [f"charge {atom.charge:+g}"] if atom.charge else []
    parts += [] if atom.relativity == "none" else [_MODEL_NAMES[atom.relativity]]
    parts += ["spin-polarised"] if atom.spin_polarized else []
    return ", ".join(parts) + ("" if atom.converged else ": NOT CONVERGED")


def tabulate_atom(atom: Atom) -> dict[str, Array]:
    """Give named columns on a logarithmic grid: r, densities, potentials and orbitals."""
    z = find_atomic_number(atom.symbol)
    first, last = min(_INNERMOST / z, atom.basis.radius / 100), atom.basis.radius
    r = np.geomspace(first, last, round(_POINTS_PER_DECADE * np.log10(last / first)))
    spins = {"_up": "up", "_down": "down"} if atom.spin_polarized else {"": None}
    columns = {"r": r, "density": atom.density(r)}
    columns |= {f"density{tag}": atom.density(r, spin=spin) for tag, spin in spins.items()}
    columns |= {"v_nuclear": -z / r, "v_hartree": atom.hartree(r)}
    columns |= {f"v_xc{tag}": atom.xc_potential(r, spin=spin) for tag, spin in spins.items()}
    columns |= {f"v_total{tag}": atom.potential(r, spin=spin) for tag, spin in spins.items()}
    if atom.zora_potential:
        columns["v_zora"] = atom.zora_potential(r)
    for orbital in atom.orbitals:
        columns[f"P_{orbital.label}"] = orbital(r)
        if orbital.kappa:
            columns[f"Q_{orbital.label}"] = orbital.small(r)
    return columns


def write_atom_files(folder: Path, atom: Atom) -> None:
    """Write the table and the plot into an existing folder."""
    columns = tabulate_atom(atom)
    is_whole = is_local(create_functional(atom.xc))
    caveat = "" if is_whole else "; v_xc and v_total leave out exact exchange and the term in tau"
    header = [
        name_atom(atom),
        "Hartree atomic units; P = rR and Q are the large and small components" + caveat,
        " ".join(columns),
    ]
    with atomic_path(folder / TABLE_NAME) as path:
        np.savetxt(
            path, np.column_stack(list(columns.values())), "% .12e", header="\n".join(header)
        )
    with atomic_path(folder / PLOT_NAME) as path:
        _plot_atom(path, name_atom(atom), columns)


def _plot_atom(path: Path, title: str, columns: dict[str, Array]) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    r = columns["r"]
    figure = Figure(figsize=(9, 9), layout="constrained")
    figure.suptitle(title)
    orbitals, densities, potentials = figure.subplots(3, sharex=True, height_ratios=(3, 2, 2))
    shown = [name for name in columns if name.startswith("P_")]
    for name, colour in zip(shown, colormaps["turbo"](np.linspace(0, 1, len(shown))), strict=True):
        orbitals.plot(r, np.sqrt(r) * columns[name], color=colour, label=name[2:])
    for name, values in columns.items():
        if name.startswith("density"):
            densities.plot(r, 4 * np.pi * r**2 * values, label=name)
        elif name.startswith("v_"):
            potentials.plot(r, r * values, label=name)
    orbitals.set(ylabel="√r P(r), normalised over ln r")
    densities.set(ylabel="4πr²ρ (electrons/bohr)")
    potentials.set(ylabel="rV (Ha bohr)", xlabel="r (bohr)", xscale="log", xlim=(100 * r[0], r[-1]))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        columns_of_legend = 1 + len(axes.lines) // 17
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, ncols=columns_of_legend)
    figure.savefig(path, dpi=120)
