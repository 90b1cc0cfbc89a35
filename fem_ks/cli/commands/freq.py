"""``fem-ks freq``: vibrations, infrared intensities and thermochemistry at a given geometry."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from fem_ks.cli.commands.relax import constrain
from fem_ks.cli.commands.scf import add_options, add_shared_arguments, add_structure, run_job
from fem_ks.cli.outcome import Outcome
from fem_ks.options.geometry import Relaxing, Vibrating, take_options, tighten_for_modes

if TYPE_CHECKING:
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_structure(parser)
    add_options(parser, Vibrating)
    add_options(parser, Relaxing, ["freeze"])
    add_shared_arguments(parser)


def run(args: Namespace) -> Outcome:
    """Run the command."""
    given = {**vars(args)}
    frozen, options = take_options(Relaxing, given), take_options(Vibrating, given)

    def work(job: "Job") -> "GroundState":
        from fem_ks.jobs.geometry.frequencies import solve_vibrations

        return solve_vibrations(job, options)

    return run_job(
        Namespace(**tighten_for_modes(given, True) | {"forces": True}),
        work,
        partial(constrain, frozen),
    )
