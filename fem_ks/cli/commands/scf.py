"""``fem-ks scf``: the Kohn-Sham ground state of a molecule, wire, slab or crystal."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING

from fem_ks.cli.outcome import DONE, NOT_CONVERGED, STOPPED, Outcome
from fem_ks.cli.summary import summarise
from fem_ks.core.errors import InputError
from fem_ks.runtime.stopping import StopRequest, parse_duration

if TYPE_CHECKING:
    from fem_ks.jobs.ground_state import GroundState
    from fem_ks.jobs.job import Job
    from fem_ks.kohn_sham.problem.settings import Settings

_CUBE_NAME = re.compile(r"(spin_)?density|potential|homo|lumo|orbitals|orbital_(up_|down_)?\d{3,}")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_shared_arguments(parser)
    parser.add_argument("--forces", action="store_true", help="also compute the forces")
    parser.add_argument(
        "--stress", action="store_true", help="also compute the stress and the forces"
    )
    parser.add_argument("--mesh", type=Path, metavar="FILE", help="your own tetrahedra, in bohr")


def add_shared_arguments(parser: ArgumentParser) -> None:
    """Add the options that ``relax`` has too."""
    add = parser.add_argument
    add("structure", metavar="STRUCTURE", help="a file, a name (H2O, benzene), or smiles:CCO")
    add("-o", "--output", type=Path, metavar="DIR", help="folder for the result and checkpoint")
    add(
        "--xc",
        metavar="NAME",
        help="lda, pbe, blyp, r2scan, tpss, hf, pbe0, b3lyp, hse06, cam-b3lyp, wb97x, hartree, or "
        "libxc names, perhaps ending in -d3bj or -d4; default: the pseudopotential's own",
    )
    add("--dispersion", metavar="NAME", help="d3bj, d4, or none (default)")
    add(
        "--pseudo",
        action="append",
        metavar="SOURCE",
        help="auto (default: all electrons up to argon, mostly gth beyond), all-electron, "
        "gth (the table "
        "for the functional), gth-pade, gth-pbe, gth-pbe0, a folder, a file, or El=SOURCE",
    )
    add("--relativity", metavar="KIND", help="none (default), or zora for all-electron atoms")
    add("--spin-orbit", action="store_true", help="spinors, with fully relativistic --pseudo files")
    add("--accuracy", type=float, metavar="TOL", help="Ha per atom, 1e-2 to 1e-5 (default 1e-4)")
    add("--charge", type=float, metavar="Q", help="net charge; default: the structure's, or 0")
    spin = parser.add_mutually_exclusive_group()
    spin.add_argument("--multiplicity", type=int, metavar="M", help="2S + 1; the spin plus one")
    spin.add_argument(
        "--spin",
        type=_parse_spin,
        metavar="N",
        help="N up minus N down, auto or free; default: the structure's, or the lowest",
    )
    add("--hubbard", action="append", metavar="El=U", help="+U, in Ha or as Fe=4eV; repeatable")
    add("--smearing", metavar="KIND:WIDTH", help="gaussian:0.01 or :0.1eV; none; or auto (default)")
    add("--kpoints", type=_split, metavar="A,B,C", help="a Γ-centred grid; default: by accuracy")
    add("--no-symmetry", action="store_true", help="reduce the k-points by time reversal only")
    add("--empty-states", type=int, metavar="N", help="also converge N empty states, and the gap")
    add("--field", type=_split, metavar="X,Y,Z", help="a uniform electric field, in atomic units")
    add("--cube", action="append", metavar="FIELD", help="density, homo, orbitals, ...; repeatable")
    add("--ignore-cell", action="store_true", help="take a periodic structure as a molecule")
    add("--pbc", type=_split, metavar="T,T,F", help="periodic axes; default: the structure's")
    add("--degree", type=int, metavar="P", help="of the elements; default: chosen by the accuracy")
    add("--mixer", metavar="NAME", help="linear, adaptive, broyden or anderson (default)")
    add("--engine", metavar="NAME", help="native (default), or fenics: UFL forms, KSP and EPS")
    add("--eigensolver", metavar="NAME", help="block, or eps for SLEPc's EPS; default: by engine")
    add("--max-iterations", type=int, metavar="N", help="limit on SCF steps (default 100)")
    add("--restart", action="store_true", help="go on from the checkpoint in -o DIR")
    add("--time-limit", type=_parse_time, metavar="TIME", help="checkpoint and stop before this")
    add("--dry-run", action="store_true", help="check the input, size up -n ranks, and stop")


def run(args: Namespace) -> Outcome:
    """Run the command."""
    return run_job(args, lambda job: job.finish(job.solve()))


def run_job(
    args: Namespace, work: Callable[["Job"], "GroundState"], relaxing: bool = False
) -> Outcome:
    """Set a job up from the options, and report on the work that is done with it."""
    cubes = [name for each in args.cube or () for name in each.split(",")]
    _check_output_options(args, cubes)
    stop = StopRequest(args.time_limit)
    if args.output:
        stop.catch_signals()
    settings = read_settings(args)

    from mpi4py import MPI

    from fem_ks.io.claim import claim_output

    with claim_output(MPI.COMM_WORLD, None if args.dry_run else args.output):
        return _report(args, _create_job(args, settings, stop, relaxing), work, cubes)


def _report(
    args: Namespace, job: "Job", work: Callable[["Job"], "GroundState"], cubes: list[str]
) -> Outcome:
    for name in cubes:
        _check_cube(name, job)
    if args.dry_run:
        from fem_ks.io.results import create_record

        forecast = job.measure(args.ranks if job.comm.size == 1 else None)
        values = {"dry_run": True, "n_dofs": forecast.size.n_dofs, **asdict(forecast)}
        inputs = job.describe_input() | {"ranks": forecast.size.ranks}
        return Outcome(create_record(values, inputs, job.warnings), str(forecast))
    result = work(job)
    if cubes and not job.stopped_by:
        result.write_cubes(args.output, *cubes)
    status = STOPPED if job.stopped_by else DONE if result.converged else NOT_CONVERGED
    return Outcome(result.record, summarise(result.record, args.output), status)


def read_settings(args: Namespace) -> "Settings":
    """Give the settings that the options ask for, checked."""
    from fem_ks.kohn_sham.problem.settings import Settings, create_settings

    names = [*(each.name for each in fields(Settings)), "multiplicity"]
    return create_settings(**{name: getattr(args, name) for name in names})


def _create_job(args: Namespace, settings: "Settings", stop: StopRequest, relaxing: bool) -> "Job":
    from mpi4py import MPI

    from fem_ks.jobs.api import load_structure
    from fem_ks.jobs.job import Job

    comm, mesh = MPI.COMM_WORLD, None
    warnings: list[str] = []
    structure = load_structure(comm, args.structure, args.ignore_cell, args.pbc)
    if args.mesh:
        from fem_ks.mesh.read import read_mesh_and_warnings

        mesh, warnings = read_mesh_and_warnings(args.mesh, comm)
    files = {"output": args.output, "restart": args.restart}
    job = Job(comm, structure, settings, mesh=mesh, stop=stop, relaxing=relaxing, **files)
    job.warnings += warnings
    return job


def _check_output_options(args: Namespace, cubes: list[str]) -> None:
    if args.output is None and (cubes or args.time_limit is not None):
        raise InputError(f"{'--cube' if cubes else '--time-limit'} needs an output folder, -o DIR")
    for name in cubes:
        if not _CUBE_NAME.fullmatch(name):
            raise InputError(
                f"--cube {name}: no such field; take density, spin_density, potential, homo, lumo, "
                "orbitals, or one like orbital_004 or orbital_up_004"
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


def _parse_spin(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parse_time(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:  # argparse would replace the message
        raise ArgumentTypeError(str(error)) from None


def _split(text: str) -> list[str]:
    return text.split(",")
