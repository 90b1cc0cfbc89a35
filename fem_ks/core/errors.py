"""The errors that fem-ks raises on purpose. Any other exception is a bug."""


class InputError(ValueError):
    """Bad input or installation. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """An iteration gave up, and left nothing that could be returned."""
