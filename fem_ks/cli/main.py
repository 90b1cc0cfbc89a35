"""The ``fem-ks`` command: choose a command, start MPI if it needs that, run it, and report.

Nothing here may load NumPy or MPI on import: the thread count and the launcher come first.
"""

import argparse
import faulthandler
import gc
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from fem_ks import __version__
from fem_ks.cli.arguments import Parser, parse_arguments, parse_whole
from fem_ks.cli.console import Console, divert_stdout, print_message, silence_log
from fem_ks.cli.failure import agree_on_failure, describe_failure
from fem_ks.cli.outcome import DONE
from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.runtime.launch import detect_launch, forget_launcher, join_ranks
from fem_ks.runtime.memory import keep_freed_memory
from fem_ks.runtime.threads import default_to_one_thread

if TYPE_CHECKING:
    from mpi4py import MPI

COMMANDS = {
    "scf": "Kohn-Sham ground state of a molecule, wire, slab or crystal",
    "relax": "the nearest minimum or transition state, or a relaxed scan",
    "freq": "vibrations, infrared intensities and thermochemistry",
    "reaction": "a reaction's energy, enthalpy and free energy",
    "response": "a polarisability, or a crystal's dielectric tensor and Born charges",
    "excite": "a molecule's excitations and absorption spectrum, by time-dependent DFT",
    "phonons": "phonons and thermal properties of a crystal, slab or wire",
    "bands": "band structure and density of states of a periodic run",
    "atom": "radial all-electron atom",
    "pseudo": "generate or check a pseudopotential",
    "schroedinger": "one-particle eigenstates in 1D, 2D or 3D",
    "plot": "pictures of a finished run",
    "info": "versions, and what is wrong with this installation",
}
PARALLEL_COMMANDS = (
    "scf",
    "relax",
    "freq",
    "reaction",
    "response",
    "excite",
    "phonons",
    "bands",
    "schroedinger",
)

_HELP_OPTIONS = {"-h", "--help"}
_OBJECTS_PER_COLLECTION = 200_000  # with Python's usual number, importing DOLFINx takes longer
_SPEAKING_TIME = 3.0  # seconds left to rank 0 to report, when there is no MPI to wait for it with


def main() -> NoReturn:
    """Run the command in ``sys.argv``, and exit with its status."""
    default_to_one_thread()
    keep_freed_memory()
    _keep_signals_from_petsc()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    words = sys.argv[1:]
    rank = detect_launch().rank
    try:
        status = _dispatch(words)
    except (Exception, KeyboardInterrupt) as error:
        failure = describe_failure(error)
        status = failure.status
        if rank == 0:
            print_message(failure.message)
        else:
            time.sleep(_SPEAKING_TIME)  # a launcher may kill all ranks once one has failed
    gc.freeze()  # spares the exit a search through every loaded module: 0.15 s with DOLFINx
    sys.exit(status)


def _keep_signals_from_petsc() -> None:
    """PETSc's handler would replace a command's, and abort on SIGTERM with no checkpoint."""
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler 1 {os.environ.get('PETSC_OPTIONS', '')}"
    faulthandler.enable(2)  # reports a crash in its stead, on standard error


def _dispatch(words: Sequence[str]) -> int:
    launch = detect_launch()
    is_parallel = bool(words) and words[0] in PARALLEL_COMMANDS and not _HELP_OPTIONS & set(words)
    if is_parallel and launch.size > 1:
        return _run_on_all_ranks(join_ranks(), words)
    if launch.rank != 0:
        return DONE  # one rank's work, and rank 0 does it
    if not is_parallel and launch.size > 1:
        forget_launcher()

    args = _parse(words)
    # A dry run works out in one process what the ranks would hold.
    if is_parallel and args.ranks not in (None, 1) and not getattr(args, "dry_run", False):
        from fem_ks.cli.relaunch import relaunch

        return relaunch(args.ranks)
    console = Console(args.json)
    if is_parallel and launch.launcher:
        join_ranks()
    return _run(words[0], args, console)


def _run_on_all_ranks(world: "MPI.Intracomm", words: Sequence[str]) -> int:
    last_resort = world.Dup()
    status, failure = DONE, None
    try:
        args = _parse(words)
        if world.rank == 0:
            console = Console(args.json)
            if args.ranks not in (None, world.size):
                print_message(
                    f"fem-ks: warning: ignoring -n {args.ranks}: started on {world.size} ranks"
                )
        else:
            console = None
            divert_stdout()
            silence_log()
        status = _run(words[0], args, console)
    except (Exception, KeyboardInterrupt) as error:
        failure = describe_failure(error, world.rank)
    if failure := agree_on_failure(last_resort, failure):
        status = failure.status
        if world.rank == 0:
            print_message(failure.message)
    # Rank 0 has spoken before any rank can exit, and the launcher sees a single status.
    return last_resort.bcast(status)


def _run(name: str, args: argparse.Namespace, console: Console | None) -> int:
    outcome = import_module(f"fem_ks.cli.commands.{name}").run(args)
    if console is not None:
        console.show(outcome)
    return outcome.status


def _parse(words: Sequence[str]) -> argparse.Namespace:
    if not words or words[0].startswith("-"):
        overview = _create_overview()
        overview.parse_known_args(words[:1] or ["--help"])  # exits after --help and --version
        overview.error(f"the command comes first, before {words[0]}")
    name = words[0]
    if name not in COMMANDS:
        raise InputError(f"unknown command {name}; {suggest(name, COMMANDS)}")
    return parse_arguments(lambda: create_parser(name), words[1:])


def create_parser(name: str) -> Parser:
    """Give the parser of one command's own options, importing no other command."""
    parser = Parser(prog=f"fem-ks {name}", description=f"{name}: {COMMANDS[name]}.")
    import_module(f"fem_ks.cli.commands.{name}").add_arguments(parser)
    if name in PARALLEL_COMMANDS:
        parser.add_argument(
            "-n",
            "--ranks",
            type=_parse_rank_count,
            metavar="N",
            help="run on N MPI ranks, with this installation's own mpirun",
        )
    return parser


def _create_overview() -> Parser:
    parser = Parser(
        prog="fem-ks",
        usage="fem-ks COMMAND [options]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Kohn-Sham density functional theory by finite elements.\n\ncommands:\n"
        + "\n".join(f"  {name:<14}{purpose}" for name, purpose in COMMANDS.items()),
        epilog="Try `fem-ks scf H2O`; `fem-ks COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"fem-ks {__version__}")
    return parser


def _parse_rank_count(text: str) -> int:
    if not text.isdecimal() or parse_whole(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text}")
    return int(text)
