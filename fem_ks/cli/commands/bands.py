"""``fem-ks bands``: the band structure and density of states of a finished periodic run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fem_ks.cli.outcome import Outcome
from fem_ks.cli.tables import list_energies


def add_arguments(parser: ArgumentParser) -> None:
    """Add the run's folder, and which k-points and bands to take."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the output folder (-o) of a periodic run")
    add("--path", metavar="POINTS", help="such as GXWK,UX; default: the lattice's standard path")
    add("--points", type=int, metavar="N", help="about how many k-points the path has")
    add("--kpoints", metavar="A,B,C", help="for the density of states; default: by accuracy")
    add("--empty-states", type=int, metavar="N", help="empty bands to add; default: 6 or more")
    add("-o", "--output", type=Path, metavar="DIR", help="folder for the files (default: DIR)")


def run(args: Namespace) -> Outcome:
    """Run the command."""
    from fem_ks.jobs.bands import compute_bands

    output = args.output or args.folder
    options = {name: getattr(args, name) for name in ("path", "points", "kpoints", "empty_states")}
    record = compute_bands(args.folder, output=output, **options).record
    return Outcome(record, _summarise(record, output))


def _summarise(record: dict[str, Any], output: Path) -> str:
    levels, note = {"Fermi level": record["fermi_level"]}, "It is a metal: there is no gap."
    if top := record["valence_edge"]:
        bottom, is_polarised = record["conduction_edge"], len(record["eigenvalues"]) == 2
        start, end = (_name_edge(each, is_polarised) for each in (top, bottom))
        where = f"at {start}" if start == end else f"from {start} to {end}"
        note = f"The bands touch, {where}: there is no gap that this accuracy could show."
        if record["gap"]:
            levels |= {"valence edge": top["energy"], "conduction edge": bottom["energy"]}
            levels |= {"gap": record["gap"], "direct gap": record["direct_gap"]}
            note = f"The gap is {'direct' if record['gap_is_direct'] else 'indirect'}, {where}."
    return "\n".join(
        [
            f"\nDone in {record['timings']['total']:.1f} s.\n",
            f"{'':<18}{'Ha':>18}{'eV':>18}",
            *list_energies(levels),
            note,
            f"\nWrote bands.json, bands.png and dos.png in {output}.",
        ]
    )


def _name_edge(edge: dict[str, Any], is_polarised: bool) -> str:
    point = edge["label"] or f"({', '.join(f'{k:z.3f}' for k in edge['kpoint'])})"
    return point + (f" (spin {('up', 'down')[edge['spin']]})" if is_polarised else "")
