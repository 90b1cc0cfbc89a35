"""``fem-ks pseudo``: generate a norm-conserving pseudopotential, or check one."""

import logging
import os
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_ks import __version__
from fem_ks.cli.outcome import DONE, NOT_CONVERGED, Outcome
from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE, HARTREE_PER_RYDBERG

if TYPE_CHECKING:
    from fem_ks.pseudo.generator.check import PseudoReport
    from fem_ks.pseudo.generator.compare import Comparison

logger = logging.getLogger(__name__)

_RELATIVITIES = ("none", "scalar", "dirac")
_GENERATOR_OPTIONS = (
    *("symbol", "xc", "relativity", "configuration", "valence", "local", "projectors"),
    *("core_correction", "core_radius"),
)


def add_arguments(parser: ArgumentParser) -> None:
    """Add the two actions and their options."""
    actions = parser.add_subparsers(dest="action", required=True)
    _add_generate(actions.add_parser("generate", help="make a Troullier-Martins pseudopotential"))
    _add_check(actions.add_parser("check", help="look for ghosts, and measure transferability"))


def _add_generate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("symbol", metavar="SYMBOL", help="chemical symbol, such as Si")
    add("-o", "--output", type=Path, metavar="FILE.upf", help="default: SYMBOL.upf")
    add("--xc", default="pbe", metavar="NAME", help="pbe (default), lda, or libxc names")
    add(
        "--relativity",
        default="scalar",
        metavar="KIND",
        help="scalar (default), none, or dirac for spin-orbit coupling",
    )
    add("--configuration", metavar="TEXT", help='of the reference atom, such as "[Ar] 3d7 4s1"')
    add("--valence", metavar="SHELLS", help='such as "3s 3p 3d 4s" (default: the outer shells)')
    add(
        "--radius",
        action="append",
        metavar="[L=]R",
        help="core radius in bohr: of all channels (1.4), or of one (p=1.4); repeatable",
    )
    add("--local", choices=tuple("spdf"), help="the local channel (default: one with no ghost)")
    add("--projectors", type=int, metavar="N", help="for each l (default: 1, or 2 where needed)")
    add(
        "--core-correction",
        action=BooleanOptionalAction,
        help="add a model core (default: yes, but for B to Ne and Al to Ar)",
    )
    add("--core-radius", type=float, metavar="R", help="of the model core, in bohr")


def _add_check(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="a file or a table (gth-pbe); FILE:q9 picks a valence",
    )
    add("--element", metavar="SYMBOL", help="which one, in a table of many")
    add("--xc", metavar="NAME", help="default: the file's own")
    add("--relativity", choices=_RELATIVITIES, help="of the true atom (default: the file's own)")
    add(
        "--configuration",
        action="append",
        metavar="TEXT",
        help='a valence configuration to excite to, such as "2s1 2p3"; repeatable',
    )
    add("-o", "--output", type=Path, metavar="DIR", help="folder for result.json and a plot")


def run(args: Namespace) -> Outcome:
    """Generate or check. The status is 3 if the check fails: a result is there, but is not good."""
    return _generate(args) if args.action == "generate" else _check(args)


def _generate(args: Namespace) -> Outcome:
    from fem_ks.io import results
    from fem_ks.io.pseudo_files import write_upf
    from fem_ks.pseudo.formats.functionals import spell_for_espresso
    from fem_ks.pseudo.generator.check import check_pseudopotential
    from fem_ks.pseudo.generator.generate import generate_pseudopotential
    from fem_ks.radial.configuration import find_atomic_number

    find_atomic_number(args.symbol)  # It may become a file name.
    path = args.output or Path(f"{args.symbol.capitalize()}.upf")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is not a plain file; give -o the name of one, such as Si.upf")
    results.prepare_output(path.parent)
    options = {name: getattr(args, name) for name in _GENERATOR_OPTIONS}
    made = generate_pseudopotential(**options, radii=_parse_radii(args.radius or []))
    pseudo = made.pseudopotential
    report = check_pseudopotential(pseudo)

    settings = [f"{name}: {_format_setting(value)}" for name, value in made.settings.items()]
    title = f"Troullier-Martins pseudopotential, made by fem-ks {__version__}"
    _keep_earlier_file(path)
    write_upf(path, pseudo, "\n".join([title, *settings]), made.cutoff)
    warnings = list(report.warnings)
    if not spell_for_espresso(report.xc):
        warnings.append(f"pw.x will not know the functional {report.xc} by that name")
    values = {"file": path, "z_valence": pseudo.z_valence, "cutoff": made.cutoff}
    record = results.create_record(values | _describe(report), made.settings, warnings)
    cutoff = f"plane-wave cutoff: about {made.cutoff / HARTREE_PER_RYDBERG:.0f} Ry"
    lines = ["", *settings, cutoff, *_summarise(report), f"Wrote {path}"]
    return Outcome(record, "\n".join(lines), DONE if report.passed else NOT_CONVERGED)


def _parse_radii(texts: Sequence[str]) -> float | dict[str, float] | None:
    from fem_ks.core.text import located, parse_number

    radii: dict[str, float] = {}
    for text in texts:
        for word in text.split(","):
            letter, _, number = word.strip().rpartition("=")
            with located(f"--radius {text}"):
                if letter in radii or (radii and "" in (letter, *radii)):
                    raise InputError("give one radius for all channels, or one each: s=1.3,p=1.4")
                radii[letter] = parse_number(number)
    return radii.get("", radii or None)


def _format_setting(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{letter}={radius:g}" for letter, radius in value.items())
    return {"True": "yes", "False": "no", "None": "none"}.get(str(value), str(value))


def _keep_earlier_file(path: Path) -> None:
    """Rename a file that is in the way; --pseudo FOLDER passes over names that end in a tilde."""
    if os.path.exists(path):
        backup = path.with_name(path.name + "~")
        try:
            path.replace(backup)
        except OSError as error:
            raise InputError(f"cannot replace {path}: {error.strerror}") from None
        logger.info("the earlier %s is now %s", path, backup)


def _check(args: Namespace) -> Outcome:
    from fem_ks.core.text import parse_element
    from fem_ks.io import results
    from fem_ks.io.pseudo_files import plot_log_derivatives
    from fem_ks.pseudo.choice.built_in import is_table, load_gth
    from fem_ks.pseudo.formats.read import read_pseudopotential
    from fem_ks.pseudo.generator.check import check_pseudopotential
    from fem_ks.xc.functional import create_functional

    symbol = args.element and parse_element(args.element)
    xc = args.xc and create_functional(args.xc).name
    if not is_table(args.file.name) or os.path.exists(args.file):
        pseudo = read_pseudopotential(args.file, symbol, xc)
    elif symbol:
        pseudo = load_gth(symbol, args.file.name)
    else:
        raise InputError(f"{args.file.name} is a table of many; choose with --element SYMBOL")
    with results.claim_folder(args.output):
        report = check_pseudopotential(
            pseudo, xc=xc, relativity=args.relativity, configurations=args.configuration
        )
        title = f"{pseudo.symbol} ({pseudo.source}), {report.xc}, relativity {report.relativity}"
        inputs = {"file": args.file, "element": pseudo.symbol, "xc": report.xc}
        inputs |= {"relativity": report.relativity, "configuration": args.configuration}
        values = {"z_valence": pseudo.z_valence, **_describe(report, with_curves=True)}
        record = results.create_record(values, inputs, report.warnings)
        if args.output:
            results.keep_earlier_result(args.output)
            plot_log_derivatives(args.output / "log_derivatives.png", report.log_derivatives, title)
            if report.spin_orbit:
                curves = report.spin_orbit.log_derivatives
                plot_log_derivatives(args.output / "log_derivatives_j.png", curves, title)
            results.write_result(args.output, record)
    summary = "\n".join(["", title, *_summarise(report)])
    return Outcome(record, summary, DONE if report.passed else NOT_CONVERGED)


def _describe(report: "PseudoReport", with_curves: bool = False) -> dict[str, Any]:
    def list_rows(rows: Sequence["Comparison"]) -> list[dict[str, Any]]:
        return [asdict(row) | {"error": row.error} for row in rows]

    values: dict[str, Any] = {
        "passed": report.passed,
        "converged": report.converged,
        "configuration": report.configuration,
        "total_energy": report.total_energy,
        "eigenvalues": list_rows(report.eigenvalues),
        "excitations": list_rows(report.excitations),
        "ghosts": [asdict(ghost) for ghost in report.ghosts],
    }
    if with_curves:
        values["log_derivatives"] = asdict(report.log_derivatives)
    if each_j := report.spin_orbit:
        splittings = {"splittings": list_rows(each_j.splittings)}
        values["spin_orbit"] = _describe(each_j, with_curves) | splittings
    return values


def _summarise(report: "PseudoReport") -> list[str]:
    lines = _tabulate(report)
    if report.spin_orbit:
        lines = ["", "Averaged over j, as scf uses it:", *lines]
        lines += ["", "For each j, against the Dirac atom:", *_tabulate(report.spin_orbit)]
    return [*lines, "Check passed" if report.passed else "Check FAILED; see the warnings"]


def _tabulate(report: "PseudoReport") -> list[str]:
    def tabulate(heading: str, rows: Sequence["Comparison"]) -> list[str]:
        columns = f"{'All-electron':>14}{'Pseudo':>14}{'Error':>11}{'(eV)':>10}{'Limit':>9}"
        lines = ["", f"{heading:<28}{columns}"]
        lines += [
            f"{row.label:<28}{row.all_electron:14.6f}{row.pseudo:14.6f}{row.error:11.1e}"
            f"{row.error * EV_PER_HARTREE:10.4f}{row.limit:9.3f}"
            for row in rows
        ]
        return lines if rows else []

    ghosts = ", ".join(
        f"l = {g.l}{f' (j = {g.j:g})' if g.j else ''} at {g.energy:.4f} Ha" for g in report.ghosts
    )
    energy = report.total_energy
    return [
        *tabulate("Eigenvalue (Ha)", report.eigenvalues),
        *tabulate("Spin-orbit splitting (Ha)", report.splittings),
        *tabulate("Excitation energy (Ha)", report.excitations),
        "",
        f"Pseudo-atom {report.configuration}: {energy:.6f} Ha ({energy * EV_PER_HARTREE:.4f} eV)",
        f"Ghost states: {ghosts or 'none'}",
    ]
