"""``fem-ks reaction``: a reaction's energy, enthalpy and free energy."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_ks.cli.commands.scf import add_options, add_shared_arguments, open_study
from fem_ks.cli.geometry_summary import summarise_reaction
from fem_ks.cli.outcome import Outcome, find_status
from fem_ks.options.geometry import (
    REACTION_OPTIONS,
    Relaxing,
    Vibrating,
    take_motion,
    tighten_for_modes,
)


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("equation", metavar="EQUATION", help='in quotes, such as "CH4 + 2 O2 -> CO2 + 2 H2O"')
    add("--relax", action="store_true", help="relax each species first")
    add_options(parser, Relaxing, REACTION_OPTIONS)
    add_options(parser, Vibrating)
    add_shared_arguments(parser)


def run(args: Namespace) -> Outcome:
    """Run the command."""
    given, folder = {**vars(args)}, args.input.parent if args.input else Path()
    options = take_motion(given)
    with open_study(Namespace(**tighten_for_modes(given, options[0].frequencies))) as (
        study,
        settings,
    ):
        from fem_ks.jobs.geometry.reaction import react

        record = react(study, args.equation, settings, args.relax, *options, folder).record
    return Outcome(record, summarise_reaction(record, args.output), find_status(record))
