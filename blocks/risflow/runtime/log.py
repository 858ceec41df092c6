"""Lines for the user, on standard error."""

import contextlib
import sys


def tell(text: str) -> None:
    """One write, so that the lines of several processes do not mix. A closed terminal does not stop a run."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(f"risflow: {text}\n")
        sys.stderr.flush()
