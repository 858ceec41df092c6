"""How risflow fails and warns on purpose. Commands print all three as one line, without a traceback."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MAX_REMEMBERED = 1000

_subject: ContextVar[str] = ContextVar("subject", default="")
_hushed: ContextVar[bool] = ContextVar("hushed", default=False)
told: set[str] = set()
"""The warnings of this process so far."""


class InputError(ValueError):
    """Bad input or usage (exit status 2). The message names the file, the key and the cause."""


class RunError(RuntimeError):
    """A failure while running (exit status 1)."""


class InputWarning(UserWarning):
    """Input that could be meant but probably is not, or something that had to be assumed."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Warnings from inside start with the name of this file or block."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def hushed() -> Iterator[None]:
    """No warnings from inside, where the input is not the user's or where they would say nothing new."""
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)


def warn(text: str) -> None:
    """An `InputWarning`, once for each subject. Without a subject, only if it has not been said of any."""
    whole = f"{subject}: {text}" if (subject := _subject.get()) else text
    if whole not in told and not _hushed.get():
        if len(told) > _MAX_REMEMBERED:
            told.clear()
        told.update((text, whole))
        warnings.warn(whole, InputWarning, stacklevel=2)
