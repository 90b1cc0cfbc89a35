"""``fem-ks atom``: a radial all-electron atom."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from fem_ks.cli.outcome import DONE, NOT_CONVERGED, Outcome
from fem_ks.core.mixers import MIXERS
from fem_ks.core.units import EV_PER_HARTREE

if TYPE_CHECKING:
    from fem_ks.radial.atom import Atom

_OPTIONS = (
    *("symbol", "xc", "relativity", "spin_polarized", "charge", "configuration"),
    *("accuracy", "mixer", "max_iterations", "radius"),
)


def add_arguments(parser: ArgumentParser) -> None:
    """Add the options of `solve_atom`, and the output folder."""
    add = parser.add_argument
    add("symbol", metavar="SYMBOL", help="chemical symbol, such as Fe")
    add(
        "--xc",
        default="lda",
        metavar="NAME",
        help="lda (default), pbe, hartree, hf, pbe0, b3lyp, hse06, r2scan, …, or libxc names",
    )
    add(
        "--relativity",
        default="none",
        choices=("none", "scalar", "dirac", "zora"),
        help="Schrödinger's (default), the scalar-relativistic, Dirac's or the ZORA equation",
    )
    add("--spin-polarized", action="store_true", help="give each spin its own orbitals")
    add("--charge", type=float, metavar="Q", help="net charge, whole or not")
    add(
        "--configuration",
        metavar="TEXT",
        help='such as "[He] 2s2 2p1.5"; 2p3/1 is three up and one down (default: the ground state)',
    )
    add(
        "--accuracy",
        type=float,
        default=1e-6,
        metavar="TOL",
        help="of the total energy and the eigenvalues, in Ha; 1e-10 to 1e-3 (default 1e-6)",
    )
    add("--mixer", default="anderson", choices=MIXERS, help="default: anderson")
    add("--max-iterations", type=int, default=200, metavar="N", help="SCF limit (default 200)")
    add("--radius", type=float, metavar="R", help="confine the atom by a hard wall at R bohr")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="folder for result.json, a table and a plot",
    )


def run(args: Namespace) -> Outcome:
    """Solve the atom. The status is 3 if the loop fails or an electron is unbound."""
    from fem_ks.io import results
    from fem_ks.io.atom_files import describe_atom, name_atom, write_atom_files
    from fem_ks.radial.atom import solve_atom

    options = {name: getattr(args, name) for name in _OPTIONS}
    with results.claim_folder(args.output):
        atom = solve_atom(**options)
        understood = {name: getattr(atom, name, value) for name, value in options.items()}
        record = results.create_record(describe_atom(atom), understood, atom.warnings)
        if args.output:
            results.keep_earlier_result(args.output)
            write_atom_files(args.output, atom)
            results.write_result(args.output, record)
    summary = "\n".join(["", name_atom(atom), "", *_format_tables(atom)])
    return Outcome(record, summary, DONE if atom.converged else NOT_CONVERGED)


def _format_tables(atom: "Atom") -> list[str]:
    def format_row(name: str, energy: float, occupation: str = "") -> str:
        return f"{name:<17}{occupation:>10}{energy:19.9f}{energy * EV_PER_HARTREE:18.6f}"

    lines = [f"{'Orbital':<17}{'Occupation':>10}{'Ha':>19}{'eV':>18}"]
    for orbital in atom.orbitals:
        row = format_row(orbital.label, orbital.eigenvalue, f"{orbital.occupation:.4f}")
        lines.append(row + ("" if orbital.bound else "  unbound"))
    lines += ["", *(format_row(term, energy) for term, energy in atom.energies.items())]
    return [*lines, format_row("Total energy", atom.total_energy)]
