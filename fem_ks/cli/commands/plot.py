"""``fem-ks plot``: pictures of a finished run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_ks.cli.outcome import Outcome


def add_arguments(parser: ArgumentParser) -> None:
    """Add the run's folder, and which states to draw where."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the output folder (-o) of a run")
    add(
        "--states",
        metavar="N|A-B",
        help="draw the lowest N states, or states A to B (default: up to 20; of a molecule, those "
        "around the highest occupied one)",
    )
    add("-o", "--output", type=Path, metavar="DIR", help="folder for the PNG files (default: DIR)")


def run(args: Namespace) -> Outcome:
    """Draw the pictures."""
    from fem_ks.io.plots.runs import draw_run, parse_state_range
    from fem_ks.io.results import create_record

    numbers = None if args.states is None else parse_state_range(args.states)
    pictures, warnings = draw_run(args.folder, args.output, numbers)
    understood = {"folder": args.folder, "states": args.states}
    record = create_record({"pictures": pictures}, understood, warnings)
    return Outcome(record, "\n".join(map(str, pictures)))
