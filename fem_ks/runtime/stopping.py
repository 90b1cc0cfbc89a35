"""Stopping in good order when a batch system asks, or before its time runs out."""

import re
import signal
import time

from fem_ks.core.errors import InputError

_MARGIN = 2.0  # the next step may take this many times as long as the last


class StopRequest:
    """Tells a loop, once in each step, whether to stop. Nothing here communicates.

    Args:
        time_limit: In seconds from now.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self._deadline = None if time_limit is None else time.monotonic() + time_limit
        self._last_check: float | None = None
        self._signal: str | None = None

    def catch_signals(self) -> None:
        """From now on SIGTERM, SIGUSR1 and a first Ctrl-C ask for a stop, and kill nothing."""

        def note(number: int, _: object) -> None:
            self._signal = signal.Signals(number).name
            signal.signal(signal.SIGINT, signal.default_int_handler)

        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
            signal.signal(number, note)

    def find_reason(self) -> str | None:
        """Give the reason to stop now, if there is one."""
        now = time.monotonic()
        step, self._last_check = now - (self._last_check or now), now
        if self._deadline is not None and now + _MARGIN * step >= self._deadline:
            return self._signal or "the time limit"
        return self._signal


def parse_duration(text: str) -> float:
    """Read seconds (``90``), ``HH:MM:SS``, or a number with ``s``, ``m`` or ``h``."""
    if match := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text.strip()):
        return 3600 * float(match[1]) + 60 * int(match[2]) + int(match[3])
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smh]?)", text.strip()):
        return float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600}[match[2]]
    raise InputError(f"the time limit {text!r} is not in seconds, HH:MM:SS, or like 30m or 2h")
