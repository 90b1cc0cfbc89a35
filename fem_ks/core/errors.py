"""The errors that fem-ks raises on purpose. Any other exception is a bug."""

ECHO = "First raised on rank"  # starts the note on an error that a rank only repeats


class InputError(ValueError):
    """Bad input or installation. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """An iteration gave up, and left nothing that could be returned."""
