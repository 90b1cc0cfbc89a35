"""What goes to standard output and standard error. Only rank 0 has a console."""

import logging
import os
import sys
from contextlib import suppress
from typing import TextIO

from fem_ks.cli.outcome import Outcome
from fem_ks.core.errors import InputError
from fem_ks.io.results import format_record


class Console(logging.Handler):
    """Shows the library's log as it happens, and then the outcome.

    With ``as_json``, the process's standard output is pointed at standard error from here on, so
    that nothing but the result reaches it, not even what a C library prints.
    """

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._warnings_shown: set[str] = set()
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]  # a locale may lack Å
        self._results = divert_stdout() if as_json else sys.stdout
        logger = logging.getLogger("fem_ks")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        logger.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._warn(record.getMessage())
        else:
            with suppress(OSError):  # a lost log is no reason to lose the calculation
                _print_line(record.getMessage(), sys.stdout)

    def show(self, outcome: Outcome) -> None:
        """Print the result, and those of its warnings that the log has not shown."""
        try:
            text = format_record(outcome.result) if self._as_json else outcome.summary
            _print_line(text, self._results)
        except BrokenPipeError:  # `fem-ks ... | head` has seen enough
            _discard(self._results)
        except OSError as error:
            _discard(self._results)
            raise InputError(f"cannot write to standard output: {error.strerror}") from error
        for warning in outcome.result.get("warnings", ()):
            self._warn(warning)

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings_shown:
            self._warnings_shown.add(warning)
            print_message(f"fem-ks: warning: {warning}")


def divert_stdout() -> TextIO:
    """Point standard output at standard error, and give a stream to where it went before."""
    sys.stdout.flush()
    original = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    return original


def silence_log() -> None:
    """Drop the library's log, warnings too: rank 0 shows the same."""
    logger = logging.getLogger("fem_ks")
    logger.addHandler(logging.NullHandler())
    logger.propagate = False


def print_message(message: str) -> None:
    """Print an error or a warning."""
    with suppress(OSError):
        _print_line(message, sys.stderr)


def _print_line(text: str, stream: TextIO) -> None:
    stream.write(text + "\n")  # One write keeps the line in one piece.
    stream.flush()


def _discard(stream: TextIO) -> None:
    """Keep the interpreter from failing again on what is left in the stream's buffer."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
