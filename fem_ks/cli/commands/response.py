"""``fem-ks response``: a polarisability, or a crystal's dielectric tensor and Born charges."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fem_ks.cli.commands import scf
from fem_ks.cli.outcome import Outcome
from fem_ks.options.geometry import take_options
from fem_ks.options.response import Responding

if TYPE_CHECKING:
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    scf.add_options(parser, Responding)
    scf.add_arguments(parser)


def run(args: Namespace) -> Outcome:
    """Run the command."""
    options = take_options(Responding, {**vars(args)})

    def work(job: "Job") -> "GroundState":
        from fem_ks.jobs.response.api import solve_response

        return solve_response(job, options)

    return scf.run_job(args, work, task=options.task)
