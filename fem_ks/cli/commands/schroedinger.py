"""``fem-ks schroedinger``: one-particle eigenstates in 1D, 2D or 3D."""

import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_ks.cli.outcome import DONE, NOT_CONVERGED, Outcome
from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE

if TYPE_CHECKING:
    from mpi4py import MPI

    from fem_ks.core.formula import Formula
    from fem_ks.one_particle.adaptive import AssessedStates
    from fem_ks.one_particle.potentials import Nucleus

# Short of a default tolerance, a result earns a warning; with this relative error, status 3 too.
# A degree of the user's own choice may be too low ever to come near the tolerance.
_USELESS_ERROR = 0.01
_USELESS_ERROR_AT_OWN_DEGREE = 0.2


def add_arguments(parser: ArgumentParser) -> None:
    """Add the options of `solve_schroedinger_in_box`, a mesh file and the output folder."""
    add = parser.add_argument
    add(
        "--potential",
        metavar="P",
        help='well (default), oscillator, hydrogen, or a formula in x, y, z, r, like "(x^2-1)^2"',
    )
    add(
        "--nucleus",
        type=_parse_numbers,
        action="append",
        metavar="Z,X[,Y[,Z]]",
        help="add -Z/|r - R| to the potential; repeatable",
    )
    add(
        "--dim",
        type=int,
        choices=(1, 2, 3),
        metavar="D",
        help="1, 2 or 3 (default: that of the mesh or of the formula's variables, else 3)",
    )
    add(
        "--box",
        type=float,
        metavar="A",
        help="the domain is [-A/2, A/2]^D (default: 1 for the well, else to fit the states)",
    )
    add("--states", type=int, default=5, metavar="N", help="how many states (default 5)")
    add("--mesh", type=Path, metavar="FILE", help="solve on this .msh or .xdmf mesh, as it is")
    add("--degree", type=int, metavar="P", help="element degree (default: 8, 6, 5 in 1D, 2D, 3D)")
    add(
        "--tolerance",
        type=float,
        metavar="TOL",
        help="error allowed, relative to a state's kinetic energy (default: 1e-8, 2e-7, 1e-4)",
    )
    add("--max-dofs", type=int, metavar="N", help="stop refining at about N unknowns")
    add("-o", "--output", type=Path, metavar="DIR", help="folder for result.json and fields.vtm")


def run(args: Namespace) -> Outcome:
    """Solve, and compare with the exact spectrum if there is one."""
    from mpi4py import MPI

    from fem_ks.io.claim import claim_output

    with claim_output(MPI.COMM_WORLD, args.output):
        return _run(args, MPI.COMM_WORLD)


def _run(args: Namespace, comm: "MPI.Comm") -> Outcome:
    from fem_ks.core.formula import parse_formula
    from fem_ks.core.parallel import on_root
    from fem_ks.io import results
    from fem_ks.one_particle import potentials

    start = time.perf_counter()
    nuclei = [potentials.Nucleus(charge, position) for charge, *position in args.nucleus or ()]
    text = "well" if args.potential is None else args.potential.strip()
    name = text.lower()
    if name in potentials.NAMED_POTENTIALS:
        formula = parse_formula(potentials.NAMED_POTENTIALS[name])
        nuclei += [potentials.Nucleus(1.0)] if name == "hydrogen" else []
    else:
        formula = _parse_potential(text)
    width = 1.0 if args.box is None and name == "well" and not nuclei else args.box
    solution, warnings = _solve(args, comm, formula, nuclei, width)
    space = solution.states.functions[0].function_space
    dim = space.mesh.topology.dim
    nuclei = list(potentials.merge_nuclei(nuclei, dim))

    useless = _USELESS_ERROR if args.degree is None else _USELESS_ERROR_AT_OWN_DEGREE
    is_good_enough = args.tolerance is None and bool(args.mesh or solution.relative_error < useless)
    values = {
        "converged": solution.converged or is_good_enough,
        "eigenvalues": solution.states.eigenvalues,
        "error_estimates": solution.errors,
        "wall_shifts": solution.wall_shifts,
        "kinetic_energies": solution.kinetic_energies,
        "n_dofs": solution.states.n_dofs,
        "n_cells": space.mesh.topology.index_map(dim).size_global,
        "timings": {"total": comm.bcast(time.perf_counter() - start)},
    }
    exact = potentials.find_exact_spectrum(formula, nuclei, dim, args.states, solution.width)
    if exact is not None:
        values["exact"] = exact
    understood = {
        "potential": None if args.potential is None and nuclei else text,
        "nucleus": [[charge, *position] for charge, *position in args.nucleus or ()],
        "dim": dim,
        "box": solution.width,
        "states": args.states,
        "mesh": args.mesh,
        "degree": space.ufl_element().degree,
        "tolerance": solution.tolerance,
        "max_dofs": args.max_dofs,
    }
    record = results.create_record(values, understood, [*warnings, *solution.warnings])
    summary = _summarise(record)
    if args.output:
        from fem_ks.io.paraview_states import write_eigenstates

        on_root(comm, lambda: results.keep_earlier_result(args.output))
        path = write_eigenstates(args.output, solution.states, formula, nuclei)
        on_root(comm, lambda: results.write_result(args.output, record))
        summary += f"\n\nWrote {args.output / results.RESULT_NAME}; open {path} in ParaView."
    return Outcome(record, summary, DONE if record["converged"] else NOT_CONVERGED)


def _solve(
    args: Namespace,
    comm: "MPI.Comm",
    formula: "Formula",
    nuclei: list["Nucleus"],
    width: float | None,
) -> tuple["AssessedStates", list[str]]:
    """Give the states, and any warnings about the user's mesh."""
    from fem_ks.mesh.read import read_mesh_and_warnings
    from fem_ks.one_particle.adaptive import solve_on_mesh, solve_schroedinger_in_box

    options = {"nuclei": nuclei, "degree": args.degree, "tolerance": args.tolerance}
    if args.mesh is None:
        is_spatial = nuclei or not formula.variables or formula.variables & {"z", "r"}
        dim = args.dim or (3 if is_spatial else 2 if "y" in formula.variables else 1)
        options |= {"width": width, "most_dofs": args.max_dofs, "comm": comm}
        return solve_schroedinger_in_box(dim, formula.text, args.states, **options), []
    if args.box is not None or args.max_dofs is not None:
        raise InputError("--mesh is used as it is; leave out --box and --max-dofs")
    mesh, warnings = read_mesh_and_warnings(args.mesh, comm, curved=True)
    if args.dim not in (None, mesh.topology.dim):
        raise InputError(f"{args.mesh} is a {mesh.topology.dim}D mesh; leave out --dim {args.dim}")
    return solve_on_mesh(mesh, formula.text, args.states, **options), warnings


def _parse_potential(text: str) -> "Formula":
    from fem_ks.core.formula import parse_formula
    from fem_ks.core.spelling import suggest
    from fem_ks.one_particle.potentials import NAMED_POTENTIALS

    try:
        return parse_formula(text)
    except InputError:
        if len(text) < 4 or not text.isalpha():
            raise
        cure = suggest(text, NAMED_POTENTIALS)
        raise InputError(f"{text!r} is neither a formula nor a named potential; {cure}") from None


def _parse_numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is not a charge and a position, like 1,-0.7,0,0"
        ) from None


def _summarise(record: dict[str, Any]) -> str:
    given, exact = record["input"], record.get("exact")
    domain = given["mesh"] or f"a box of {given['box']:g} bohr"
    lines = [
        f"\n{given['dim']}D, in {domain}: {record['n_cells']} cells of degree {given['degree']}, "
        f"{record['n_dofs']} unknowns, {record['timings']['total']:.1f} s."
        + ("" if record["converged"] else " NOT CONVERGED."),
        f"\nstate{'Ha':>19}{'eV':>17}{'estimated error':>17}"
        + (f"{'exact':>19}{'error':>10}{'relative':>10}" if exact else ""),
    ]
    for index, energy in enumerate(record["eigenvalues"]):
        estimate = record["error_estimates"][index]
        line = f"{index + 1:<5}{energy:#19.11g}{energy * EV_PER_HARTREE:#17.9g}{estimate:17.1e}"
        if exact:
            error = energy - exact[index]
            line += f"{exact[index]:#19.11g}{error:10.1e}{abs(error / exact[index]):10.1e}"
        lines.append(line)
    return "\n".join(lines)
