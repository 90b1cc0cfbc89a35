"""``fem-ks info``: versions, MPI, BLAS, compiler, and what is wrong with this installation."""

from argparse import ArgumentParser, Namespace
from typing import Any

from fem_ks.cli.outcome import BAD_INPUT, DONE, Outcome


def add_arguments(parser: ArgumentParser) -> None:
    """Add nothing: the command has no options of its own."""


def run(args: Namespace) -> Outcome:
    """Try each part of the installation. The status is 2 if a calculation could not run."""
    from fem_ks.cli.probes import PROBES, run_probe
    from fem_ks.io.results import create_record

    facts: dict[str, Any] = {}
    problems: list[str] = []
    warnings: list[str] = []
    for name, probe in PROBES.items():
        found, error = run_probe(name)
        facts |= found
        if error:
            (problems if probe.is_essential else warnings).append(f"{name}: {error}")
    loaded_versions = facts.pop("versions", {})
    record = create_record({**facts, "problems": problems}, {}, warnings)
    record["versions"] |= loaded_versions

    lines = [f"{name:<12}{value}" for name, value in record["versions"].items()] + [""]
    for name, value in facts.items():
        items = value if isinstance(value, list) else [value]
        lines += [f"{name if i == 0 else '':<12}{item}" for i, item in enumerate(items)]
    lines += ["", *(f"Problem with {problem}" for problem in problems)]
    if not problems:
        lines.append("This installation can run calculations.")
    return Outcome(record, "\n".join(lines), BAD_INPUT if problems else DONE)
