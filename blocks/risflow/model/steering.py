"""The pattern to load; the beams of a steered subframe, and the link set-up that they make."""

from typing import NamedTuple

import msgspec
import numpy as np

from risflow.errors import InputError

PATTERN_VERSION = 1
MOST_BITS = 8


def even_states(bits: int) -> np.ndarray:
    """State s has the phase 2π·s / 2**bits."""
    return np.exp(2j * np.pi * np.arange(2**bits) / 2**bits).round(15) + 0.0


class Pattern(msgspec.Struct, kw_only=True, eq=False):
    """The RIS's pattern to load, with the beams at both ends, which are as strong as the measured ones on average."""

    version: int = PATTERN_VERSION
    subframe: int = 0  # of the channel that it was chosen for
    pattern: np.ndarray  # (N_R,): complex weights, as a column of Ξ
    states: np.ndarray  # (N_R,): each weight's place in the table of states; for any phase, that phase in degrees
    precoder: np.ndarray  # (N_BS,)
    combiner: np.ndarray  # (N_MS,)
    expected_gain_db: float  # the received power over the band, against its mean in the measurement
    index: int | None = None  # of the chosen column of a codebook, from 0


class Beams(NamedTuple):
    """Precoder and combiners have unit norm, and the pattern unit modulus."""

    precoder: np.ndarray  # (N_BS,)
    pattern: np.ndarray  # (N_R,)
    combiners: np.ndarray  # (vehicles, N_MS)


def check_vehicle(beams: Beams, vehicle: int) -> None:
    """Refuse one that the controller does not serve."""
    if vehicle >= len(beams.combiners):
        raise InputError(f"vehicle: the controller serves only vehicle 0, not {vehicle}; connect its input `near`")
