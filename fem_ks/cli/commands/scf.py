"""``fem-ks scf``: the Kohn-Sham ground state of a molecule, wire, slab or crystal."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_ks.cli.outcome import Outcome, find_status
from fem_ks.cli.summary import summarise
from fem_ks.core.errors import InputError
from fem_ks.options.checks import split_commas
from fem_ks.options.declaration import Option, spell
from fem_ks.options.response import Exciting
from fem_ks.options.settings import OPTIONS, Settings, create_settings
from fem_ks.runtime.stopping import StopRequest, parse_duration

if TYPE_CHECKING:
    from fem_ks.io.structures.read import Structure
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job
    from fem_ks.jobs.study import Study

_CUBE_NAME = re.compile(r"(spin_)?density|potential|homo|lumo|orbitals|orbital_(up_|down_)?\d{3,}")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_structure(parser)
    add_shared_arguments(parser)
    parser.add_argument("--mesh", type=Path, metavar="FILE", help="your own tetrahedra, in bohr")


def add_structure(parser: ArgumentParser) -> None:
    """Add the options of a command that has one structure."""
    add = parser.add_argument
    add("structure", metavar="STRUCTURE", help="a file, a name (H2O, benzene), or smiles:CCO")
    add("--cube", action="append", metavar="FIELD", help="density, homo, orbitals, ...; repeatable")
    add("--ignore-cell", action="store_true", help="take a periodic structure as a molecule")
    add("--pbc", type=split_commas, metavar="T,T,F", help="periodic axes; default: the structure's")
    add("--dry-run", action="store_true", help="check the input, size up -n ranks, and stop")


def add_shared_arguments(parser: ArgumentParser, is_for_relax: bool = False) -> None:
    """Add the options of every command that solves for ground states."""
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="folder for the result and checkpoint")
    spin = parser.add_mutually_exclusive_group()
    for name, each in OPTIONS.items():
        if each.is_for_relax or not is_for_relax:
            (spin if name == "spin" else parser).add_argument(spell(name), **_describe(each))
        if name == "spin":
            spin.add_argument("--multiplicity", type=int, metavar="M", help="the spin plus one")
    add("--restart", action="store_true", help="go on from the checkpoint in -o DIR")
    add("--time-limit", type=_parse_time, metavar="TIME", help="checkpoint and stop before this")


def add_options(parser: ArgumentParser, kind: Any, names: Sequence[str] = ()) -> None:
    """Add those that a dataclass declares, or some of them."""
    for each in fields(kind):
        if each.name in names or not names:
            parser.add_argument(spell(each.name), **_describe(each.metadata["option"]))


def run(args: Namespace) -> Outcome:
    """Run the command."""
    return run_job(args, lambda job: job.finish(job.solve()))


@contextmanager
def open_study(args: Namespace) -> Iterator[tuple["Study", Settings]]:
    """Check the options, start MPI, and claim the output folder."""
    if args.output is None and args.time_limit is not None:
        raise InputError("--time-limit needs an output folder, -o DIR")
    stop = StopRequest(args.time_limit)
    if args.output:
        stop.catch_signals()
    settings = create_settings(**{x: getattr(args, x, None) for x in (*OPTIONS, "multiplicity")})

    from mpi4py import MPI

    from fem_ks.io.claim import claim_output
    from fem_ks.jobs.study import Study

    study = Study(MPI.COMM_WORLD, args.output, args.restart, stop)
    with claim_output(study.comm, None if getattr(args, "dry_run", False) else args.output):
        yield study, settings


def run_job(
    args: Namespace,
    work: Callable[["Job"], "GroundState"],
    prepare: Callable[["Structure"], "Structure"] = lambda structure: structure,
    relaxing: bool = False,
    task: str = "",
) -> Outcome:
    """Set a job up from the options, and report on the work that is done with it."""
    cubes = [name for each in args.cube or () for name in each.split(",")]
    _check_cubes(args, [name for name in cubes if not _is_added(name, args, task)])
    with open_study(args) as (study, settings):
        from fem_ks.jobs.api import load_structure

        structure = prepare(load_structure(study.comm, args.structure, args.ignore_cell, args.pbc))
        mesh, warnings = None, list[str]()
        if getattr(args, "mesh", None):
            from fem_ks.mesh.read import read_mesh_and_warnings

            mesh, warnings = read_mesh_and_warnings(args.mesh, study.comm)
        job = study.create_only_job(structure, settings, mesh=mesh, relaxing=relaxing, task=task)
        job.warnings += warnings
        return _report(args, job, work, cubes)


def _report(
    args: Namespace, job: "Job", work: Callable[["Job"], "GroundState"], cubes: list[str]
) -> Outcome:
    for name in filter(_CUBE_NAME.fullmatch, cubes):
        _check_cube(name, job)
    if args.dry_run:
        from fem_ks.io.results import create_record

        forecast = job.measure(args.ranks if job.comm.size == 1 else None)
        values = {"dry_run": True, "n_dofs": forecast.size.n_dofs, **asdict(forecast)}
        inputs = job.describe_input() | {"ranks": forecast.size.ranks}
        return Outcome(create_record(values, inputs, job.warnings), str(forecast))
    result = work(job)
    if not result.converged:  # a response may then have no fields
        cubes = [*filter(_CUBE_NAME.fullmatch, cubes)]
    if cubes and not job.stopped_by:
        result.write_cubes(args.output, *cubes)
    return Outcome(result.record, summarise(result.record, args.output), find_status(result.record))


def _describe(option: Option) -> dict[str, Any]:
    """In the words of argparse."""
    if option.parse is bool:
        return {"help": option.help, "action": "store_true"}
    how = {"action": "append"} if option.parse is list else {"type": option.parse}
    return {"help": option.help, "metavar": option.metavar, "choices": option.choices, **how}


def _is_added(name: str, args: Namespace, task: str) -> bool:
    """Whether it is a field that the task or the surroundings will add."""
    if not args.output:
        return False
    if name in ("reaction_potential", "permittivity", "conductor"):
        return bool(args.geometry or (name != "conductor" and (args.solvent or args.gate)))
    if match := task == "excite" and re.fullmatch(
        r"(transition_density|hole|particle)_(\d{3})", name
    ):
        return 1 <= int(match[2]) <= (args.states or Exciting.states)
    return task.startswith("response") and bool(re.fullmatch("induced_density_[xyz]", name))


def _check_cubes(args: Namespace, cubes: list[str]) -> None:
    if args.output is None and cubes:
        raise InputError("--cube needs an output folder, -o DIR")
    for name in cubes:
        if not _CUBE_NAME.fullmatch(name):
            raise InputError(
                f"--cube {name}: no such field; take density, spin_density, potential, homo, lumo, "
                "orbitals, or one like orbital_004 or orbital_up_004. For each of its states, "
                "excite adds transition_density_001, hole_001 and particle_001; response adds "
                "induced_density_x; surroundings add reaction_potential and permittivity"
            )
    if "lumo" in cubes and not args.empty_states:
        args.empty_states = 1


def _check_cube(name: str, job: "Job") -> None:
    model, is_for_two = job.model, bool(re.search("spin|up|down", name))
    if job.settings.spin == "auto" or (job.settings.spin is None and is_for_two):
        return  # its channels are not known yet
    if re.search(r"spin|\d", name) and is_for_two != (model.spins == 2):
        raise InputError(f"--cube {name}: this run has {model.spins} spin channel(s)")
    if (number := re.search(r"\d+", name)) and not model.free_moment:
        held = model.electrons[-1 if "down" in name else 0] / model.electrons_per_state
        if not 1 <= int(number[0]) <= (states := round(held) + job.settings.empty_states):
            raise InputError(
                f"--cube {name}: the states are numbered 1 to {states}; --empty-states adds more"
            )


def _parse_time(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:  # argparse would replace the message
        raise ArgumentTypeError(str(error)) from None
