"""``fem-ks phonons``: phonons and thermal properties of a crystal, slab or wire."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fem_ks.cli.commands.scf import add_options, add_shared_arguments, add_structure, run_job
from fem_ks.cli.outcome import Outcome
from fem_ks.options.geometry import Vibrating, take_options, tighten_for_modes
from fem_ks.options.response import Dispersing

if TYPE_CHECKING:
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_structure(parser)
    add_options(parser, Dispersing)
    add_options(parser, Vibrating, ["isotope"])
    add_shared_arguments(parser)


def run(args: Namespace) -> Outcome:
    """Run the command."""
    given = {**vars(args)}
    options, isotopes = take_options(Dispersing, given), take_options(Vibrating, given).isotope

    def work(job: "Job") -> "GroundState":
        from fem_ks.jobs.geometry.phonons import solve_phonons

        return solve_phonons(job, options, isotopes)

    return run_job(Namespace(**tighten_for_modes(vars(args), True) | {"forces": True}), work)
