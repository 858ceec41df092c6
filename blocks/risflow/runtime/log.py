"""Lines for the user, on standard error."""

import contextlib
import os
import sys

from risflow.errors import printable


def tell(*lines: str) -> None:
    """One write, so that the lines of several processes do not mix. A closed terminal does not stop a run."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.stderr.write("risflow: " + "\n  ".join(map(printable, lines)) + "\n")
        sys.stderr.flush()


def abandon_output() -> None:
    """Standard output takes no more, so send the rest nowhere. Otherwise the flush at exit fails too."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
