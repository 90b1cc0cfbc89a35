"""The ``fem-ks`` command."""

import argparse
import json
import logging
import os
import sys
from importlib import import_module

from fem_ks.cli.outcome import BAD_INPUT, NOT_CONVERGED
from fem_ks.core.errors import ConvergenceError, InputError

COMMANDS = ("scf", "relax", "atom", "pseudo", "schroedinger", "plot", "info")


def main() -> None:
    """Run the command in ``sys.argv``, and exit with its status."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    chooser = argparse.ArgumentParser(prog="fem-ks")
    chooser.add_argument("command", choices=COMMANDS)
    name = chooser.parse_args(sys.argv[1:2]).command
    command = import_module(f"fem_ks.cli.{name}")
    parser = argparse.ArgumentParser(prog=f"fem-ks {name}")
    command.add_arguments(parser)
    args = parser.parse_args([word for word in sys.argv[2:] if word != "--json"])
    args.json = "--json" in sys.argv
    is_root = os.environ.get("PMI_RANK", "0") == "0"
    if is_root:
        logger = logging.getLogger("fem_ks")
        logger.addHandler(logging.StreamHandler(sys.stderr if args.json else sys.stdout))
        logger.setLevel(logging.INFO)
    try:
        outcome = command.run(args)
    except (InputError, ConvergenceError) as error:
        if is_root:
            print(f"fem-ks: error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED)
    if is_root:
        print(json.dumps(outcome.result) if args.json else outcome.summary)
        for warning in outcome.result.get("warnings", ()):
            print(f"warning: {warning}", file=sys.stderr)
    sys.exit(outcome.status)
