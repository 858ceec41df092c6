"""Errors and warnings that say which file or key they are about."""

from collections.abc import Iterator
from contextlib import contextmanager

from risflow.errors import InputError, about


@contextmanager
def prefixed(name: str) -> Iterator[None]:
    """An InputError from inside starts with this name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@contextmanager
def naming(name: str) -> Iterator[None]:
    """So do the warnings."""
    with prefixed(name), about(name):
        yield
