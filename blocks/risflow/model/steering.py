"""The beams of a steered subframe, and the link set-up that they make."""

import copy
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.model.link import LinkSetup


class Beams(NamedTuple):
    """Precoder and combiners have unit norm, and the pattern unit modulus."""

    precoder: np.ndarray  # (N_BS,)
    pattern: np.ndarray  # (N_R,)
    combiners: np.ndarray  # (vehicles, N_MS)


def steered_link(link: LinkSetup, beams: Beams, vehicle: int) -> LinkSetup:
    """The set-up of a steered subframe: the beams on the first stream, and one pattern in every half slot."""
    first, steered = np.eye(1, link.streams), copy.copy(link)  # the checks of a new set-up would take too long
    for name, matrix in (
        ("precoder", beams.precoder[:, None] * first),
        ("combiner", beams.combiners[vehicle, :, None] * first),
        ("ris_patterns", np.repeat(beams.pattern[:, None], link.half_slots, axis=1)),
    ):
        if matrix.shape != getattr(link, name).shape or not np.isfinite(matrix).all():
            raise InputError(f"steering: expected finite beams that fit the link, got {name} of shape {matrix.shape}")
        object.__setattr__(steered, name, matrix.astype(complex, copy=False))
    return steered
