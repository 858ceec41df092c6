"""The states that a RIS's cells can take."""

import numpy as np
from numpy.typing import ArrayLike

from risflow.errors import InputError
from risflow.model.steering import MOST_BITS, even_states
from risflow.steering.optimiser import ANY_PHASE

WHOLE_DEGREES = np.exp(1j * np.radians(np.arange(360)))
"""Cells of any phase are set to these, which loses a ten-thousandth of a dB."""

_MOST_LISTED = 8
_SAME = 1e-4  # of the largest weight: a file may hold few digits


def given_states(bits: int | None, states: ArrayLike | None) -> np.ndarray | None:
    """The table that a user asks for, if any. With 0 bits a cell takes any phase."""
    if bits is not None and states is not None:
        raise InputError("bits, states: give one of them")
    if bits is not None:
        if isinstance(bits, bool) or not isinstance(bits, int | np.integer) or not 0 <= bits <= MOST_BITS:
            raise InputError(f"bits: expected 1 to {MOST_BITS}, or 0 for any phase; got {bits!r}")
        return even_states(bits) if bits else ANY_PHASE
    if states is None:
        return None
    table = np.asarray(states)
    if table.dtype.kind not in "iufc" or table.ndim != 1 or not np.isfinite(table).all() or len(set(table)) < 2:
        raise InputError(f"states: expected a list of two or more different finite numbers, got {states!r}")
    return table.astype(complex)


def states_in(patterns: np.ndarray) -> np.ndarray:
    """Those that these patterns use, by rising phase from 0; any phase if they are too many to be a table."""
    values = patterns.ravel()
    steps = (values / (_SAME * (np.abs(values).max() or 1.0))).round()
    table = values[np.unique(steps, return_index=True)[1]]
    if not 2 <= len(table) <= min(2**MOST_BITS, max(values.size // 2, 2)):
        return ANY_PHASE
    turns = ((np.angle(table) / (2 * np.pi)).round(6) % 1) * (np.abs(table) > 0)
    return np.asarray(table[np.lexsort([np.abs(table), turns])], complex)


def described(table: np.ndarray) -> str:
    """What the numbers of the states stand for, as `--states` takes it."""
    listed = [
        f"{number} is {abs(state):.3g}@{np.degrees(np.angle(state)) % 360:.4g}" for number, state in enumerate(table)
    ]
    return ", ".join(listed[:_MOST_LISTED] + ["…"] * (len(listed) > _MOST_LISTED)) or "each cell's phase in degrees"


def numbers_of(pattern: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each weight's place in the table; for any phase, that phase in whole degrees."""
    if not len(table):
        return np.degrees(np.angle(pattern)).round().astype(np.int64) % len(WHOLE_DEGREES)
    return np.asarray(np.abs(pattern[:, None] - table).argmin(axis=1))
