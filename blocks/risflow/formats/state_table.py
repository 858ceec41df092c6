"""The complex reflection of each state of a cell, as it is typed or as a CSV file with one row a state."""

import os
import re

import numpy as np

from risflow.errors import InputError
from risflow.formats.complex_columns import complex_values, role_of
from risflow.formats.number_table import complex_in, parse_number_table, read_text_of
from risflow.formats.stored import blaming
from risflow.model.steering import MOST_BITS, even_states


def states_of_bits(bits: int) -> np.ndarray:
    """State n turns the phase by n / 2^bits of a circle."""
    if not 1 <= bits <= MOST_BITS:
        raise InputError(f"--bits: expected 1 to {MOST_BITS}, got {bits}")
    return even_states(bits)


def read_states(given: str) -> np.ndarray:
    """The states from 0 up, in the file of this name, or in a list such as `1,-0.87+0.23j` or `1@0,0.9@165`."""
    if os.path.exists(os.path.expanduser(given)) or re.search(r"\.(csv|txt|tsv)$", given, re.IGNORECASE):
        text = read_text_of(given)
        with blaming(given):
            return _checked(_in_table(text))
    try:
        cells = given.strip("[] ").split(";" if ";" in given else ",")
        return _checked(np.array([complex_in(cell.strip(), {"."}) for cell in cells], complex))
    except InputError as error:
        raise InputError(f"--states: {error}; give a CSV file, or a list such as 1,-0.9+0.2j or 1@0,0.9@165") from None


def _in_table(text: str) -> np.ndarray:
    columns = parse_number_table(text).columns
    numbers = next((each for each in columns if each.is_counter or each.name in ("state", "code")), None)
    if len(columns) > 1 and numbers is not None:
        columns = [each for each in columns if each is not numbers]
    else:
        numbers = None
    if [role_of(each) for each in columns] in (["deg"], ["rad"]):
        states = np.exp(1j * columns[0].values * (np.pi / 180 if role_of(columns[0]) == "deg" else 1))
    else:
        values, _ = complex_values(columns)
        is_plain = np.iscomplexobj(values) or (role_of(columns[0]) is None and not (np.abs(values) > 2).any())
        if values.shape[1] > 1 or not is_plain:
            raise InputError(
                "expected one row a state, with one complex number, or under a header of re and im, of magnitude (or "
                "dB) and phase_deg, or of phase_deg alone"
            )
        states = values[:, 0].astype(complex)
    if numbers is None:
        return states
    if not np.array_equal(np.sort(numbers.values), np.arange(len(states))):
        raise InputError(f"{numbers.title}: expected each of the numbers 0 to {len(states) - 1} once")
    return states[np.argsort(numbers.values)]


def _checked(states: np.ndarray) -> np.ndarray:
    if not np.isfinite(states).all() or len(set(states.tolist())) < 2:
        raise InputError("expected two or more different states, each a finite number")
    return states
