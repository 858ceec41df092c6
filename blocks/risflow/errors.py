"""How risflow fails and warns on purpose. Commands print all three as one line, without a traceback."""

import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_MAX_REMEMBERED = 1000
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}  # controls, marks of direction, undecoded bytes, line breaks

_subject: ContextVar[str] = ContextVar("subject", default="")
_taker: ContextVar[Callable[[str], object] | None] = ContextVar("taker", default=None)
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
def diverted(take: Callable[[str], object]) -> Iterator[None]:
    """Warnings from inside go to `take`, repeats included, so that a worker can leave them to its parent to `warn`."""
    token = _taker.set(take)
    try:
        yield
    finally:
        _taker.reset(token)


def hushed() -> AbstractContextManager[None]:
    """No warnings from inside, where the input is not the user's or where they would say nothing new."""
    return diverted(lambda text: None)


def warn(text: str) -> None:
    """An `InputWarning`, once for each subject. Without a subject, only if it has not been said of any."""
    whole = f"{subject}: {text}" if (subject := _subject.get()) else text
    if (take := _taker.get()) is not None:
        take(whole)
    elif whole not in told:
        if len(told) > _MAX_REMEMBERED:
            told.clear()
        told.update((text, whole))
        warnings.warn(printable(whole), InputWarning, stacklevel=2)


def printable(text: str) -> str:
    """One line that a terminal shows as it is: what it would obey is spelt out, as in ``\\x1b``."""
    return "".join(ascii(each)[1:-1] if unicodedata.category(each) in _UNPRINTABLE else each for each in text)
