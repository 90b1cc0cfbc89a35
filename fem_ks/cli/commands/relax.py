"""``fem-ks relax``: the nearest minimum or transition state, or a relaxed scan."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from fem_ks.cli.commands.scf import (
    add_options,
    add_shared_arguments,
    add_structure,
    open_study,
    run_job,
)
from fem_ks.cli.geometry_summary import summarise_scan
from fem_ks.cli.outcome import Outcome, find_status
from fem_ks.core.errors import InputError
from fem_ks.options.geometry import Relaxing, Vibrating, take_motion, tighten_for_modes

if TYPE_CHECKING:
    from fem_ks.io.structures.read import Structure
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_structure(parser)
    add_options(parser, Relaxing)
    add_options(parser, Vibrating)
    add_shared_arguments(parser, is_for_relax=True)


def run(args: Namespace) -> Outcome:
    """Run the command."""
    given = {**vars(args)}
    options, vibrating = take_motion(given)
    args = Namespace(
        **tighten_for_modes(given, options.frequencies), forces=True, stress=options.relax_cell
    )
    if options.scan:
        return _scan(args, options)

    def work(job: "Job") -> "GroundState":
        from fem_ks.jobs.geometry.relaxation import relax

        return relax(job, options, vibrating)

    return run_job(args, work, partial(constrain, options), relaxing=True)


def constrain(options: Relaxing, structure: "Structure") -> "Structure":
    """Call `apply_constraints`, which may be loaded only once MPI has started."""
    from fem_ks.jobs.geometry.relaxation import apply_constraints

    return apply_constraints(structure, options)


def _scan(args: Namespace, options: Relaxing) -> Outcome:
    if args.cube or args.dry_run:
        raise InputError("--scan is not built for --cube or --dry-run; use them on one geometry")
    with open_study(args) as (study, settings):
        from fem_ks.jobs.api import load_structure
        from fem_ks.jobs.geometry.scan import scan

        structure = load_structure(study.comm, args.structure, args.ignore_cell, args.pbc)
        record = scan(study, structure, settings, options).record
    return Outcome(record, summarise_scan(record, args.output), find_status(record))
