"""The two ways in which risflow fails on purpose. Commands print them without a traceback."""


class InputError(ValueError):
    """Bad input or usage (exit status 2). The message names the file, the key and the cause."""


class RunError(RuntimeError):
    """A failure while running (exit status 1)."""
