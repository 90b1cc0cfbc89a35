"""``fem-ks relax``: the ground state, then the geometry of least energy."""

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fem_ks.cli.commands.scf import add_shared_arguments, run_job
from fem_ks.cli.outcome import Outcome
from fem_ks.core.errors import InputError

if TYPE_CHECKING:
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_shared_arguments(parser, is_for_relax=True)
    add = parser.add_argument
    add("--fmax", type=float, default=5e-4, help="largest force left, in Ha/bohr (default 5e-4)")
    add("--relax-cell", action="store_true", help="also relax the cell's periodic axes")
    add("--max-steps", type=int, default=200, metavar="N", help="limit on moves (default 200)")
    add("--optimizer", choices=("bfgs", "lbfgs", "fire"), default="bfgs", help="from ASE")


def run(args: Namespace) -> Outcome:
    """Run the command."""
    if not 0 < args.fmax < math.inf or args.max_steps < 0:
        raise InputError("--fmax must be positive, and --max-steps not negative")

    def work(job: "Job") -> "GroundState":
        from fem_ks.jobs.relaxation import relax

        return relax(job, args.fmax, args.max_steps, args.optimizer, args.relax_cell)

    return run_job(
        Namespace(**vars(args), forces=True, stress=args.relax_cell, mesh=None), work, relaxing=True
    )
