"""``fem-ks excite``: a molecule's excitations, by time-dependent DFT."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fem_ks.cli.commands import scf
from fem_ks.cli.outcome import Outcome
from fem_ks.options.geometry import take_options
from fem_ks.options.response import Exciting

if TYPE_CHECKING:
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    scf.add_options(parser, Exciting)
    scf.add_arguments(parser)


def run(args: Namespace) -> Outcome:
    """Run the command."""
    options = take_options(Exciting, {**vars(args)})

    def work(job: "Job") -> "GroundState":
        from fem_ks.jobs.response.api import solve_excitations

        return solve_excitations(job, options)

    return scf.run_job(args, work, task=options.task)
