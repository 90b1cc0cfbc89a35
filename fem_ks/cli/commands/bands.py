"""``fem-ks bands``: the band structure and density of states of a finished run."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from fem_ks.cli.outcome import Outcome
from fem_ks.cli.tables import list_energies
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.radial.configuration import LETTERS

_LEVELS, _SHARES = 6, 4  # of a molecule, on each side of its gap; and shells for each


def add_arguments(parser: ArgumentParser) -> None:
    """Add the run's folder, and which k-points and bands to take."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the output folder (-o) of a run")
    add("--path", metavar="POINTS", help="such as GXWK,UX; default: the lattice's standard path")
    add("--points", type=int, metavar="N", help="about how many k-points the path has")
    add("--kpoints", metavar="A,B,C", help="for the density of states; default: by accuracy")
    add("--empty-states", type=int, metavar="N", help="empty bands to add; default: 6 or more")
    add("--projected", action="store_true", help="add each shell's share; a molecule's too")
    add("-o", "--output", type=Path, metavar="DIR", help="folder for the files (default: DIR)")


def run(args: Namespace) -> Outcome:
    """Run the command."""
    from fem_ks.jobs.bands import compute_bands

    output = args.output or args.folder
    options = {name: getattr(args, name) for name in ("path", "points", "kpoints", "empty_states")}
    record = compute_bands(args.folder, projected=args.projected, output=output, **options).record
    return Outcome(record, _summarise(record, output))


def _summarise(record: dict[str, Any], output: Path) -> str:
    is_cell, projections = "path" in record, record.get("projections")
    files = "bands.json, bands.png and dos.png" if is_cell else "bands.json and levels.png"
    return "\n".join(
        [
            f"\nDone in {record['timings']['total']:.1f} s.\n",
            *(_describe_gap(record) if is_cell else _list_levels(record)),
            *(_list_electrons(projections) if projections else []),
            f"\nWrote {files} in {output}.",
        ]
    )


def _describe_gap(record: dict[str, Any]) -> list[str]:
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
    return [f"{'':<18}{'Ha':>18}{'eV':>18}", *list_energies(levels), note, *_list_masses(record)]


def _list_masses(record: dict[str, Any]) -> Iterator[str]:
    for name, key in (("holes", "valence_edge"), ("electrons", "conduction_edge")):
        if rows := record[key] and record[key].get("effective_masses"):
            yield f"\nEffective masses of {name}, along"
            for each in rows:
                along = ", ".join(f"{x:z6.3f}" for x in each["direction"])
                yield f"  ({along})" + "".join(f"{m:>10.3g}" for m in each["masses"])


def _list_levels(record: dict[str, Any]) -> Iterator[str]:
    """Those next to the Fermi level, each with its largest shares."""
    projections, is_polarised = record["projections"], len(record["eigenvalues"]) == 2
    names = [f"{x['symbol']}{x['atom'] + 1} {x['shell']}" for x in projections["shells"]]
    spins = zip(record["eigenvalues"], record["occupations"], projections["weights"], strict=True)
    for ((levels,), (held,), (weights,)), name in zip(spins, ("up", "down"), strict=False):
        yield f"{f'spin {name}' if is_polarised else 'level':<10}{'eV':>10}{'held':>8}"
        full = sum(f > 0.5 for f in held)
        for n in range(max(full - _LEVELS, 0), min(full + _LEVELS, len(levels))):
            if levels[n] is not None:
                largest = sorted(zip(weights[n], names, strict=True), reverse=True)[:_SHARES]
                shares = ", ".join(f"{w:.0%} {label}" for w, label in largest if w >= 0.02)
                yield f"{n + 1:<10}{levels[n] * EV_PER_HARTREE:>10.3f}{held[n]:>8.2f}   {shares}"


def _list_electrons(projections: dict[str, Any]) -> Iterator[str]:
    yield "\nLöwdin's electrons" + ", up/down" * (len(projections["electrons"]) == 2)
    rows = zip(projections["shells"], *projections["electrons"], strict=True)
    for (atom, symbol), own in groupby(rows, lambda row: (row[0]["atom"], row[0]["symbol"])):
        shells = [(x["shell"], "/".join(f"{n:.2f}" for n in held)) for x, *held in own]
        shells.sort(key=lambda each: (each[0][0], LETTERS.index(each[0][1])))
        yield f"{atom + 1:>4} {symbol:<3}" + "".join(f"  {label} {n}" for label, n in shells)
    yield f"The free atoms' shells miss {projections['spilling']:z.2%} of the electrons."


def _name_edge(edge: dict[str, Any], is_polarised: bool) -> str:
    point = edge["label"] or f"({', '.join(f'{k:z.3f}' for k in edge['kpoint'])})"
    return point + (f" (spin {('up', 'down')[edge['spin']]})" if is_polarised else "")
